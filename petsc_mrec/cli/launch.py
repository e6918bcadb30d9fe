"""Start PETSc with the options of the command line, and run the command that it names."""

import importlib
import json
import signal
import sys

from ..startup import start_petsc
from .arguments import parse


def _refuse(words: list[str], message: str) -> int:
    if "--json" in words:
        print(json.dumps({"error": message, "status": 2}, indent=2))
    return 2


def main(words: list[str]) -> int:
    try:
        arguments, options = parse(words)
    except SystemExit as stop:
        return _refuse(words, str(stop.__cause__)) if stop.code else 0
    running = "petsc4py.PETSc" in sys.modules
    try:
        start_petsc(["petsc-mrec", *(word for pair in options.items() for word in pair if word is not None)])
    except RuntimeError as error:
        message = f"PETSc could not start with these options ({error})"
        print(f"petsc-mrec: {message}", file=sys.stderr)
        return _refuse(words, message)
    if not running:  # PETSc takes a closed pipe, as after `| head`, for a crash
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    from ..pc.registry import register_builtin_types
    from . import guard

    register_builtin_types()
    command = importlib.import_module(f".{arguments.command}", __package__)
    with guard.passed_options(options, insert=running):
        return guard.exit_status(lambda: command.run(arguments), list(options), arguments.json)
