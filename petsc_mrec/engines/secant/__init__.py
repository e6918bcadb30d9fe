"""Fits that keep every product, and fit a graph or a dictionary to them all: see `steps`. `Descent` is their engine."""

from . import inverse, reweight
from .rounds import Effort, OverEdges, over_dictionary

__all__ = ["Effort", "OverEdges", "inverse", "over_dictionary", "reweight"]
