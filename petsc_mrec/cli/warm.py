"""``petsc-mrec warm``."""

import argparse

from ..startup import start_petsc


def main(argv: list[str]) -> int:
    description = "Compile all the kernels into Numba's cache, so that no later set-up waits for that."
    argparse.ArgumentParser(prog="petsc-mrec warm", description=description).parse_args(argv)
    start_petsc(["petsc-mrec"])
    from .. import warm

    warm.main()
    return 0
