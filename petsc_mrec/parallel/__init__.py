"""Rows over ranks and kernels over threads: layouts, exchanges, communicators, compilation and random numbers."""
