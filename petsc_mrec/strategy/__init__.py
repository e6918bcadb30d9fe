"""Which route to take to a preconditioner: see `plan`."""

from . import general
from .inner import Host, precondition
from .ledger import Experience
from .outcome import Outcome, recovered, settled
from .plan import Plan
from .request import Request

__all__ = ["Experience", "Host", "Outcome", "Plan", "Request", "general", "precondition", "recovered", "settled"]
