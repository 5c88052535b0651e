"""Vector instructions and threads for the numba kernels."""
