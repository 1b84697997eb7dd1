"""The Kolmogorov model: learning it, using it, reading it and storing it."""
