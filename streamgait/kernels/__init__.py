"""Numba kernels: incremental, with constant work a sample, and no allocation."""
