"""The engines that keep every product, and fit a graph or a dictionary to them all: see `steps`."""

from .engines import Refitted, Reweighted
from .inverse import NearlyInverse
from .rounds import Effort, OverEdges, over_dictionary

__all__ = ["Effort", "NearlyInverse", "OverEdges", "Refitted", "Reweighted", "over_dictionary"]
