"""Counted block products and entry access, over every type of input."""

from .base import BudgetSpent, FunctionOperator, Operator, Tally
from .dense import DenseOperator
from .sparse import SparseOperator
from .wrap import as_operator

__all__ = ["BudgetSpent", "DenseOperator", "FunctionOperator", "Operator", "SparseOperator", "Tally", "as_operator"]
