"""The PETSc front door: PC classes, their options, and their registration by name."""
