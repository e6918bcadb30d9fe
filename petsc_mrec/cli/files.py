"""What ``solve`` and ``recover`` share: checking their outputs first, and reading their matrix."""

import os
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..compat import MPI
from ..errors import InputError, rows_named
from ..io.contents import Request
from ..io.inputs import MatrixFile, read_matrix
from ..io.outputs import check_output
from ..io.ranks import on_first
from .plots import check_picture
from .progress import Progress
from .report import Facts


def request(arguments: Namespace) -> Request:
    resistances = getattr(arguments, "resistances", False)
    stated = {name: getattr(arguments, name) for name in ("format", "encoding", "decimal", "weight")}
    return Request(resistances=resistances, **stated)


def _check_outputs(arguments: Namespace, suffixes: Sequence[str]) -> None:
    inputs = [os.path.realpath(path) for path in (arguments.matrix, getattr(arguments, "rhs", None)) if path]
    if arguments.output is not None:
        check_output(arguments.output, suffixes)
        if os.path.realpath(arguments.output) in inputs:
            raise InputError(f"cannot write {arguments.output}: it is one of the inputs")
    if arguments.plot is not None:
        check_picture(arguments.plot)


def _require_diagonal(path: str, source: MatrixFile) -> None:
    diagonal = source.mat.getDiagonal()
    hollow = diagonal.norm() == 0 < source.mat.norm()
    diagonal.destroy()
    if hollow:
        raise InputError(
            f"{path}: its diagonal is zero, so it is indefinite. If it holds a graph's weights, --format edges (for "
            "dense text, --format adjacency) reads its Laplacian; for resistances, use recover --resistances"
        )


@contextmanager
def opened(arguments: Namespace, suffixes: Sequence[str], progress: Progress) -> Iterator[tuple[MatrixFile, Facts]]:
    """The matrix, and the start of the report. The output's name must end in one of `suffixes`."""
    comm = MPI.COMM_WORLD
    on_first(comm, "checking the outputs", lambda: _check_outputs(arguments, suffixes))
    progress(f"reading {arguments.matrix}")
    started = time.perf_counter()
    source = read_matrix(arguments.matrix, comm, request(arguments))
    facts = {
        "matrix": arguments.matrix,
        "read_as": source.description,
        "read_notes": source.notes,
        "storage": "dense" if source.mat.getType().endswith("dense") else "sparse",
        "size": source.layout.n,
        "ranks": comm.size,
        "seconds": {"read": time.perf_counter() - started},
        "output": None,
        "plot": arguments.plot,
    }
    try:
        if not request(arguments).resistances:
            _require_diagonal(arguments.matrix, source)
        with rows_named(source.first, source.labels):
            yield source, facts
    finally:
        source.mat.destroy()
