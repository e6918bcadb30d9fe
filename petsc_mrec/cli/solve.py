"""``petsc-mrec solve A [b]``."""

from argparse import Namespace
from contextlib import ExitStack

from ..compat import PETSc
from ..errors import ConvergenceError
from ..io.inputs import read_vector
from ..io.outputs import VECTOR_SUFFIXES, write_vector
from . import files, peers, plots, report
from .progress import Progress

# In a comparison another solver is stopped once it has taken this many times as long as ours, and this many seconds.
_PATIENCE, _LEAST_SECONDS = 20, 10


def _runs(arguments: Namespace, A: PETSc.Mat, b: PETSc.Vec, progress: Progress) -> list[peers.Run]:
    if arguments.compare:
        progress("loading the kernels")
        peers.warm(A.comm)
    chosen = {} if arguments.structure == "auto" else {"pc_type": f"mrec_{arguments.structure}"}
    ours = peers.run("mrec", A, b, arguments.rtol, arguments.max_it, options=chosen, watcher=progress)
    rtol, limit = PETSc.Options().getReal("ksp_rtol", arguments.rtol), max(_LEAST_SECONDS, _PATIENCE * ours.total)
    others = peers.applicable(A)[1:] if arguments.compare else ["none"] if arguments.plot else []
    return [
        ours,
        *(peers.run(name, A, b, rtol, arguments.max_it, time_limit=limit, watcher=progress) for name in others),
    ]


def run(arguments: Namespace) -> None:
    with ExitStack() as stack:
        progress = stack.enter_context(Progress())
        source, facts = stack.enter_context(files.opened(arguments, VECTOR_SUFFIXES, progress))
        if arguments.rhs is None:
            b = peers.random_rhs(source.mat, in_range=True)
        else:
            b = read_vector(arguments.rhs, source, files.request(arguments))
        stack.callback(b.destroy)
        runs = _runs(arguments, source.mat, b, progress)
        ours = runs[0]
        if arguments.output is not None and ours.converged:
            progress(f"writing {arguments.output}")
            write_vector(arguments.output, ours.x, source)
            facts["output"] = arguments.output
        if arguments.plot is not None:
            progress(f"drawing {arguments.plot}")
            plots.draw(arguments.plot, arguments.matrix, ours.graph, {r.name: r.history for r in runs}, source.labels)
    facts |= {"rhs": arguments.rhs, "ksp_type": ours.types[0], "pc_type": ours.types[1]}
    if ours.recovery is not None:
        facts |= ours.route | report.recovery_facts(ours.recovery, ours.condition)
    facts |= {"iterations": ours.iterations, "residual": ours.residual, "converged": ours.converged}
    facts["seconds"] |= {"setup": ours.setup, "solve": ours.solve}
    if arguments.json:
        report.show_json(facts | ({"comparison": [found.facts() for found in runs]} if arguments.compare else {}))
    else:
        report.show(facts)
        if arguments.compare:
            report.say(f"\n{peers.table(runs)}")
    if not ours.converged:
        unwritten = f"; {arguments.output} was not written" if arguments.output else ""
        raise ConvergenceError(
            f"not converged ({ours.failure}): the true relative residual is {ours.residual:.1e} after "
            f"{ours.iterations} iterations{unwritten}"
        )
