"""The command line: our options have two dashes, and PETSc's have one."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from .. import __version__
from ..settings import STRUCTURES

_OPTION = re.compile(r"--?[A-Za-z]")
_PETSC_OPTION = re.compile(r"-[A-Za-z][\w-]+")
_PASSED_ON = (
    "Options with one dash go to PETSc, and come after the files: for example -pc_mrec_eps 0.1, -pc_mrec_method "
    "descent, -pc_mrec_monitor, -mrec_pc_type gamg, -ksp_monitor, -ksp_view, -log_view."
)
_FORMATS = "Matrix Market, Harwell-Boeing, PETSc binary, .npy, .npz, .mat, METIS, an edge list, CSV or text"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Exit as argparse does, with the message as the cause."""
        try:
            super().error(message)
        except SystemExit as stop:
            raise stop from ValueError(message)


def _bounded(kind: Callable[[str], Any], high: float, expected: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if 0 < (value := kind(text)) < high:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {expected}, not {text!r}")

    return parse


def _add_file_options(command: argparse.ArgumentParser, output: str) -> None:
    command.add_argument("-o", "--output", metavar="FILE", help=output)
    command.add_argument("--structure", choices=STRUCTURES, default="auto", help="what A is (default: detect it)")
    command.add_argument(
        "--plot", nargs="?", const="petsc-mrec.png", metavar="FILE", help="draw a picture (default: petsc-mrec.png)"
    )
    files = command.add_argument_group("where a file is ambiguous")
    kinds = ("dense", "triplets", "edges", "adjacency", "metis")
    files.add_argument("--format", choices=kinds, help="what A's file holds; the last three are graphs")
    files.add_argument("--weight", metavar="COLUMN", help="an edge list's weights: a heading, a number, or none")
    files.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark")
    files.add_argument("--encoding", help="the encoding, if it is neither UTF-8 nor UTF-16; for example cp1252")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="petsc-mrec",
        description="Recover the sparse graph hidden in a matrix, and solve with it. Runs under mpiexec too.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str, epilog: str = _PASSED_ON) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, epilog=epilog, allow_abbrev=False)
        command.add_argument("--json", action="store_true", help="print the report as JSON")
        return command

    solve = add("solve", "solve A x = b by preconditioned CG")
    solve.add_argument("matrix", metavar="A", help=f"a symmetric positive (semi)definite matrix: {_FORMATS}")
    solve.add_argument("rhs", metavar="b", nargs="?", help="the right-hand side (default: A times a random vector)")
    fraction, count = _bounded(float, 1, "between 0 and 1, exclusive"), _bounded(int, 2**31, "a positive integer")
    solve.add_argument("--rtol", type=fraction, default=1e-8, help="the true relative residual (default: 1e-8)")
    solve.add_argument("--max-it", type=count, default=10_000, metavar="N", help="most iterations (default: 10000)")
    solve.add_argument("--compare", action="store_true", help="also run PETSc's own solvers, and name the fastest")
    _add_file_options(solve, "write x, as .mtx, .npy, .npz, .petsc, .csv or .txt")

    recover = add("recover", "find the graph that is close to A, to its inverse or to its pseudoinverse")
    recover.add_argument("matrix", metavar="A", help=f"the matrix: {_FORMATS}")
    recover.add_argument("--resistances", action="store_true", help="A holds all pairwise effective resistances")
    _add_file_options(recover, "write edges (.csv, .edges), the matrix (.mtx, .npz, .npy, .petsc) or all (.mrec)")

    demo = add("demo", "solve two generated problems beside other solvers", "Options with one dash go to PETSc.")
    positive = _bounded(float, math.inf, "a positive number")
    demo.add_argument("--scale", type=positive, default=1.0, help="multiply the numbers of unknowns by this")
    commands.add_parser("exec", help="run a C, Fortran or Python program with -pc_type mrec available")
    commands.add_parser("doctor", help="check the installation")
    commands.add_parser("warm", help="compile the kernels ahead of the first solve")
    return parser


def parse(words: list[str]) -> tuple[argparse.Namespace, dict[str, str | None]]:
    """Our arguments, and PETSc's options with their values. Raises SystemExit as argparse does."""
    ours: list[str] = []
    petsc: dict[str, str | None] = {}
    name = None
    for word in words:
        if _PETSC_OPTION.fullmatch(word) and ours:
            petsc[name := word] = None
        elif name is not None and not _OPTION.match(word):
            petsc[name], name = word, None
        else:
            ours.append(word)
            name = None
    return _parser().parse_args(ours or ["--help"]), petsc
