"""``petsc-mrec solve A [b]``: solve a system from files, alone or beside the stock solvers."""

from argparse import Namespace
from contextlib import ExitStack
from functools import partial

from ..compat import PETSc
from ..io.inputs import read_vector
from ..io.outputs import VECTOR_SUFFIXES, write_vector
from ..parallel.communicators import private
from ..parallel.jit import seconds_compiling
from . import comparison, files, peers, plots, report
from .progress import Progress

# A peer is stopped once it has taken this many times as long as ours.
_PEER_TIME_RATIO = 20
_LEAST_PEER_SECONDS = 10
# Our run is repeated if more than this share of its time went on kernels, which is paid only once.
_MOST_COMPILING_SHARE = 0.02
# What is asked of our solve is asked of all.
_SHARED = ("ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_gmres_restart")


def _runs(arguments: Namespace, A: PETSc.Mat, b: PETSc.Vec, progress: Progress) -> list[peers.Run]:
    if arguments.compare:
        progress("loading the kernels")
        peers.warm(A.comm)
    chosen = {} if arguments.structure == "auto" else {"pc_type": f"mrec_{arguments.structure}"}
    tolerances = arguments.rtol, arguments.max_it
    run_ours = partial(
        peers.run, "mrec", A, b, *tolerances, options=chosen, watcher=progress, live=not arguments.compare
    )
    before, ours = seconds_compiling(), run_ours()
    if arguments.compare and private(A.comm).allreduce(
        seconds_compiling() - before > _MOST_COMPILING_SHARE * ours.total
    ):
        ours = run_ours()
    if ours.recovery is None:
        ours.name = f"{ours.types[1]} (as given)"
    runs, limit, given = [ours], max(_LEAST_PEER_SECONDS, _PEER_TIME_RATIO * ours.total), PETSc.Options()
    shared = {name: given.getString(name) for name in _SHARED if given.hasName(name)}
    for name in peers.applicable(A)[1:] if arguments.compare else ["none"] if arguments.plot else []:
        if name == "sparse_cholesky" and not comparison.may_factor(A):
            runs.append(peers.Run(name, ours.x[:0], failure="not tried, as its factor could be too large"))
            continue
        direct = ours.types[0] == "preonly" or "ksp_type" in peers.PEERS[name]
        options = shared | ({} if direct else {"ksp_type": ours.types[0]})
        runs.append(peers.run(name, A, b, *tolerances, time_limit=limit, options=options, watcher=progress))
    return runs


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
    if not ours.converged:
        unwritten = f"; {arguments.output} was not written" if arguments.output else ""
        facts["error"] = (
            f"not converged ({ours.failure}): the true relative residual is {ours.residual:.1e} after "
            f"{ours.iterations} iterations{unwritten}"
        )
    if arguments.compare:
        facts |= {"comparison": [found.facts() for found in runs], "fastest": comparison.verdict(runs)}
    (report.show_json if arguments.json else report.show)(facts)
    if arguments.compare and not arguments.json:
        report.say(f"\n{comparison.table(runs)}\n\n{comparison.verdict_line(runs)}")
    if not ours.converged:
        raise report.Reported(facts["error"])
