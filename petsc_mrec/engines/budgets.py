"""How many products each engine for a matrix-free operator may take, and how many are kept back to judge its result."""

PROBING = 120
"""What decoding or inverse probing usually takes, with a second round. Landmarks take about as many."""
EXACT = 240
"""The most for finding every entry, where A may be exactly a graph."""
COLUMNS = 1_000
"""Up to this order a shell whose entries are asked for has its columns read, if its rows are long."""
# Kept back for judging a graph.
CHECK_GRAPH = 14
# Kept back for judging a factor.
CHECK_FACTOR = 6
