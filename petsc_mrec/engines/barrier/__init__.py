"""The algorithms of arXiv 1812.06295 as stated: the engine with a proof, and the reference for the others.

From the bottom: `potential`; the `identity` case, `exact` or by `sketch`; `packing` SDPs; the one-sided `oracle`;
the `two_sided` loop; and the `engine` that a homotopy calls. `run` and `perturbed` are the applications.
"""

from .run import Proved

__all__ = ["Proved"]
