"""Multigrid for a graph, by contracting groups of its vertices. That gives a graph again, with no fill."""

from .solver import Contraction, SignedContraction

__all__ = ["Contraction", "SignedContraction"]
