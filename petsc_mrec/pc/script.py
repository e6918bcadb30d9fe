"""``python -m petsc_mrec.pc.script SCRIPT | -m MODULE | -c CODE``: run a program with our PC types registered.

Python has imported the package, and so started PETSc from the command line, before it gets here.
"""

import os
import runpy
import sys


def run(words: list[str]) -> None:
    if words[0] == "-m":
        sys.argv = words[1:]
        runpy.run_module(words[1], run_name="__main__", alter_sys=True)
    elif words[0] == "-c":
        sys.argv = ["-c", *words[2:]]
        exec(words[1], {"__name__": "__main__"})
    else:
        sys.argv = words
        sys.path[0] = os.path.dirname(os.path.realpath(words[0]))
        runpy.run_path(words[0], run_name="__main__")


if __name__ == "__main__":
    run(sys.argv[1:])
