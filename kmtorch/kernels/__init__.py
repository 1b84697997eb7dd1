"""Fused kernels for the hottest loops. Each has a torch twin, and ``core.backend`` chooses between them."""
