"""Dictionaries of positive semidefinite matrices: the protocol, and those that are built in."""

from .check import check_dictionary
from .combination import Combination
from .edges import AllEdges, Diagonal, Edges, PatternEdges, WithConstants
from .matrices import Matrices
from .protocol import Dictionary

__all__ = [
    "AllEdges",
    "Combination",
    "Diagonal",
    "Dictionary",
    "Edges",
    "Matrices",
    "PatternEdges",
    "WithConstants",
    "check_dictionary",
]
