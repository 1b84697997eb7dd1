"""Fused, threaded, cached Numba kernels for the CPU. Each has a torch twin, and ``backend`` chooses between them."""
