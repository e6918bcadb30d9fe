"""``python -m petsc_mrec`` is the command ``petsc-mrec``."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
