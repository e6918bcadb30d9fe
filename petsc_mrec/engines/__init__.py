"""One method a module: an operator and a dictionary in, weights out."""
