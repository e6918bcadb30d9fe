"""What ``-ksp_view`` shows of a PC that has been set up."""

from ..compat import PETSc
from ..engines import stock
from ..recovery import INVERSE_STRUCTURES, KEPT_NOTE, description
from ..solvers.base import say
from ..strategy import Keeper

_TARGETS = {"graph": "the recovered matrix", "jacobi": "a diagonal", "none": "a diagonal"}


def view(keeper: Keeper, viewer: PETSc.Viewer, is_timed: bool) -> None:
    outcome = keeper.outcome
    assert outcome is not None
    recovery, route, A = outcome.recovery, outcome.choice.route, outcome.given
    say(viewer, f"route: {route}: {outcome.choice.reason}")
    say(viewer, "set-ups: " + ", ".join(f"{keeper.counts[how]} {how}" for how in ("kept", "refreshed", "rebuilt")))
    if keeper.plan and not A.stored:
        price = f"{keeper.plan.product / A.layout.n:g} entries a row, as {'timed' if is_timed else 'given'}"
        say(viewer, f"a product is priced at {price} (-pc_mrec_product_cost)")
    is_stock = recovery.method == stock.METHOD
    for line in [f"spent on choosing it: {recovery.products} products"] if is_stock else description(recovery):
        say(viewer, line)
    if keeper.is_of_earlier_operator:
        say(viewer, f"note: {KEPT_NOTE}")
    if recovery.structure not in INVERSE_STRUCTURES:
        say(viewer, f"inner PC on {_TARGETS.get(route, 'the operator')}:")
    outcome.preconditioner.inverse.view(viewer)
