"""All the entries of a sparse operator from its products, with no pattern, mesh or symmetry given."""

from .engine import Decoded, NotSparse, copied, followed

__all__ = ["Decoded", "NotSparse", "copied", "followed"]
