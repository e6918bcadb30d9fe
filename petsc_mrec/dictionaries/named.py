"""From whatever the user passed as a dictionary to one."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..operators import Operator
from ..settings import DICTIONARIES, check_choice
from .edges import AllEdges, Diagonal, PatternEdges
from .matrices import Matrices
from .protocol import Dictionary


def as_dictionary(given: Any, A: Operator, pattern: sp.csr_matrix | None) -> Dictionary | AllEdges:
    """A dictionary for A from its name, a list of matrices, or itself."""
    layout = A.layout
    if isinstance(given, str):
        check_choice("dictionary", given, DICTIONARIES)
        if given != "pattern":
            return Diagonal(layout) if given == "diagonal" else AllEdges(signed=given == "signed")
        if pattern is not None:
            return PatternEdges(layout, pattern)
        if (stored := A.sparse or A.dense) is None:
            raise InputError("the dictionary 'pattern' needs a pattern, or an operator whose entries can be read")
        return PatternEdges(layout, stored.rows())
    if isinstance(given, (list, tuple, np.ndarray)):
        return Matrices(layout, given)  # type: ignore[arg-type]
    if not isinstance(given, (Dictionary, AllEdges)):
        raise InputError(f"a dictionary is a Dictionary, a list of matrices or a name, not a {type(given).__name__}")
    if isinstance(given, Dictionary) and not np.array_equal(given.layout.ranges, layout.ranges):
        raise InputError(f"the dictionary, of order {given.layout.n}, does not have the operator's size and layout")
    return given
