"""The interface to PETSc: PC classes, their options, and their registration by name."""
