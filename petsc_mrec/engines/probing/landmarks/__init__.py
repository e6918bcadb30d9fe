"""The graph of a matrix-free operator with wide, decaying or noisy rows, in time and memory linear in n.

White probes hold the large entries of every row (`estimate`), but testing all pairs of rows for them is quadratic. So a
few sparse probes first sort the rows into clusters of near neighbours (`clusters`). Pairs are tested (`matching`)
within those, and then onward from what has been found (`search`). The result is a graph (`weights`).
Heuristic.
"""

from .engine import Landmarks, estimate_of, refitted, refitting_cost

__all__ = ["Landmarks", "estimate_of", "refitted", "refitting_cost"]
