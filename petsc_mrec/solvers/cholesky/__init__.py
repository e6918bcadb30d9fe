"""A complete sparse Cholesky factor, whose work and memory are counted before it is begun."""

from .solver import DIRECT_LIMIT, Cholesky, can_factor

__all__ = ["DIRECT_LIMIT", "Cholesky", "can_factor"]
