"""``petsc-mrec exec``: run an unmodified PETSc program so that it knows ``-pc_type mrec``."""

import argparse
import os
import re
import shlex
import sys
from importlib.util import find_spec

from ..errors import MrecError
from ..pc import shim

_WITHOUT_LIBRARY = "-python -pc_type python -pc_python_type petsc_mrec.AutoPC"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="petsc-mrec exec",
        description="Run an unmodified C, Fortran or Python PETSc program so that it knows -pc_type mrec.",
        epilog="example: mpiexec -n 2 petsc-mrec exec ./app -ksp_type cg -pc_type mrec",
    )
    parser.add_argument("--print-env", action="store_true", help="print the environment as shell commands instead")
    parser.add_argument("command", nargs=argparse.REMAINDER, metavar="PROGRAM [ARGUMENT ...]")
    return parser


def _path() -> str:
    """An embedded Python takes its packages from the first interpreter on PATH."""
    ours, others = os.path.dirname(sys.executable), os.environ.get("PATH", os.defpath).split(os.pathsep)
    return os.pathsep.join(others if others[0] == ours else [ours, *others])


def _petsc_dir() -> dict[str, str]:
    """A PETSc from PyPI knows its own place only from this variable, and cannot start Python without it."""
    package = find_spec("petsc")
    if package is None or package.origin is None or os.environ.get("PETSC_DIR"):
        return {}
    return {"PETSC_DIR": os.path.dirname(package.origin)}


def _petsc_options() -> str:
    """PETSC_OPTIONS with our library in ``-dll_append``, which PETSc reads only once."""
    options, library = os.environ.get("PETSC_OPTIONS", ""), str(shim.library())
    if library in options:
        return options
    if found := re.search(r'-dll_append\s+("[^"]*"|\S+)', options):
        options, library = options.replace(found[0], ""), found[1].strip('"') + "," + library
    return f'{options} -dll_append "{library}"'.strip()


def _python_command(command: list[str]) -> list[str] | None:
    """A Python program's command with our registration in front, which needs no compiler."""
    if command[0].endswith(".py"):
        command = [sys.executable, *command]
    if not re.fullmatch(r"python[\d.]*", os.path.basename(command[0])):
        return None
    at = 1
    while at < len(command) and command[at].startswith("-") and command[at] not in ("-m", "-c"):
        at += 2 if command[at] in ("-W", "-X") else 1
    return [*command[:at], "-m", "petsc_mrec.pc.script", *command[at:]] if at < len(command) else None


def _complain(message: str) -> None:
    print(f"petsc-mrec exec: {message}", file=sys.stderr, flush=True)


def main(argv: list[str]) -> int:
    """Replace this process by the program; return only if that fails, or after ``--print-env``."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    command = arguments.command[1:] if arguments.command[:1] == ["--"] else arguments.command
    if bool(command) == arguments.print_env:
        parser.error("give either a program or --print-env")
    environment = {"PATH": _path()} | _petsc_dir()
    if command and (python := _python_command(command)):
        command = python
    else:
        try:
            environment["PETSC_OPTIONS"] = _petsc_options()
        except MrecError as error:
            _complain(f"-pc_type mrec is not available: {error}. This works without it: {_WITHOUT_LIBRARY}")
        except (ImportError, ValueError) as error:
            _complain(f"petsc4py does not load ({error}); run petsc-mrec doctor")
            return 2
    if arguments.print_env:
        print(*(f"export {name}={shlex.quote(value)}" for name, value in environment.items()), sep="\n")
        return 0
    try:
        os.execvpe(command[0], command, os.environ | environment)
    except OSError as error:
        _complain(f"cannot run {command[0]}: {error.strerror}")
        return 127 if isinstance(error, FileNotFoundError) else 126
