from ..operators import SparseOperator
from ..operators.columns import read_columns
from . import stored


def first_graph(task, structure, start):
    return stored.first_graph(task.about(SparseOperator(task.layout, read_columns(task.A))), structure)
