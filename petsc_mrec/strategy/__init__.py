"""Choose a preconditioner for an operator, and decide how long to keep it. Start at `plan`, and then `reuse`."""

from .choice import recovered
from .outcome import built, precondition
from .plan import Plan
from .request import Host, Request
from .reuse import Keeper
from .usage import Usage

__all__ = ["Host", "Keeper", "Plan", "Request", "Usage", "built", "precondition", "recovered"]
