"""All the entries of a sparse operator from its products, with no mesh or symmetry given, and as a rule no pattern."""

from .engine import AllEntries, Decoded, copied, followed
from .jacobian import HostPattern, Jacobian, approximated
from .on_pattern import OnPattern

__all__ = [
    "AllEntries",
    "Decoded",
    "HostPattern",
    "Jacobian",
    "OnPattern",
    "approximated",
    "copied",
    "followed",
]
