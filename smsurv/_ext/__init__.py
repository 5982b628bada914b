"""Cython kernels over plain arrays. Private."""
