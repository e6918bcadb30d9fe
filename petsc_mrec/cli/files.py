"""What ``solve`` and ``recover`` share: checking their outputs first, and reading their matrix."""

import os
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..compat import MPI
from ..errors import InputError
from ..io.contents import Request
from ..io.inputs import MatrixFile, read_matrix
from ..io.outputs import check_output
from ..io.ranks import on_first
from .plots import check_picture
from .progress import Progress
from .report import Facts


def request(arguments: Namespace) -> Request:
    resistances = getattr(arguments, "resistances", False)
    return Request(
        format=arguments.format, encoding=arguments.encoding, decimal=arguments.decimal, resistances=resistances
    )


def _check_outputs(arguments: Namespace, suffixes: Sequence[str]) -> None:
    inputs = [os.path.realpath(path) for path in (arguments.matrix, getattr(arguments, "rhs", None)) if path]
    if arguments.output is not None:
        check_output(arguments.output, suffixes)
        if os.path.realpath(arguments.output) in inputs:
            raise InputError(f"cannot write {arguments.output}: it is one of the inputs")
    if arguments.plot is not None:
        check_picture(arguments.plot)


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
        "storage": "dense" if source.mat.getType().endswith("dense") else "sparse",
        "size": source.layout.n,
        "ranks": comm.size,
        "seconds": {"read": time.perf_counter() - started},
        "output": None,
        "plot": arguments.plot,
    }
    try:
        yield source, facts
    finally:
        source.mat.destroy()
