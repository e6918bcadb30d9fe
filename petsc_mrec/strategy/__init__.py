"""Which route to take to a preconditioner: see `plan`."""

from .inner import Host, precondition
from .ledger import Experience
from .outcome import Outcome, recovered, settled
from .plan import Plan
from .request import Request

__all__ = ["Experience", "Host", "Outcome", "Plan", "Request", "precondition", "recovered", "settled"]
