"""Arrays, channels, and four families of batched algorithms. A received sample is w^H H f, for H (Nr, Nt)."""
