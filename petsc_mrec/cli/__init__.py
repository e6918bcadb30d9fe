"""The command ``petsc-mrec``. Nothing here imports PETSc: ``exec``, ``doctor`` and ``--help`` run without MPI."""

import importlib
import sys
from collections.abc import Sequence

# These parse their own arguments, and have a `main` each.
_STANDALONE = {"exec": "execute", "doctor": "doctor", "warm": "warm"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 0, or 1 if a solve did not converge, or 2 for bad input."""
    words = list(sys.argv[1:] if argv is None else argv)
    if words and words[0] in _STANDALONE:
        return importlib.import_module(f".{_STANDALONE[words[0]]}", __name__).main(words[1:])
    return importlib.import_module(".launch", __name__).main(words)
