"""Which structure an operator has, which engine to run on it, and whether the result is good enough."""

from .plan import find_recovery

__all__ = ["find_recovery"]
