"""Numba kernels on float64 NumPy arrays. They check no bounds: callers validate shapes."""
