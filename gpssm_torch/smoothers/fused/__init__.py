"""Numba kernels that run a whole sweep on the CPU without returning to Python."""
