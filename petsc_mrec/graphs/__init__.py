"""Distributed sparse matrices, graphs and factors, and the searches that find edges. None knows of recovery."""
