"""``petsc-mrec recover A``: find the graph in a file's matrix, report on it, and write it."""

import inspect
import time
from argparse import Namespace
from dataclasses import replace

from ..api import recover
from ..errors import InputError
from ..io.outputs import GRAPH_SUFFIXES, write_graph
from ..operators import as_operator
from ..pc.options import read_options
from ..resistances import recover_from_resistances
from ..strategy import Request, recovered
from . import files, plots, report
from .progress import Progress


def run(arguments: Namespace) -> None:
    keywords = read_options("")
    if foreign := [name for name in keywords if name not in inspect.signature(recover).parameters]:
        raise InputError(f"-pc_mrec_{foreign[0]} is an option of solve, not of recover")
    if arguments.resistances and arguments.structure not in ("auto", "pinv"):
        raise InputError(f"resistances have the structure pinv, not {arguments.structure}")
    if arguments.structure == "factor" and (arguments.plot or not str(arguments.output or ".mrec").endswith(".mrec")):
        raise InputError("a factor is not a graph: it cannot be drawn, and can be written only to a .mrec file")
    with Progress() as progress, files.opened(arguments, GRAPH_SUFFIXES, progress) as (source, facts):
        progress("recovering")
        keywords.setdefault("monitor", progress)
        started = time.perf_counter()
        if arguments.resistances:
            recovery, facts["resistances"] = recover_from_resistances(source.mat, **keywords), True
        else:
            request = replace(Request.of(structure=arguments.structure, **keywords), factors="never")
            recovery = recovered(as_operator(source.mat), request)
        facts["seconds"]["recover"] = time.perf_counter() - started
        progress("measuring the condition number")
        started = time.perf_counter()
        facts |= report.recovery_facts(recovery, recovery.condition)
        facts["seconds"]["measure"] = time.perf_counter() - started
        if arguments.output is not None:
            progress(f"writing {arguments.output}")
            write_graph(arguments.output, recovery, source)
            facts["output"] = arguments.output
        if arguments.plot is not None:
            progress(f"drawing {arguments.plot}")
            plots.draw(arguments.plot, arguments.matrix, recovery, {}, source.labels)
    (report.show_json if arguments.json else report.show)(facts)
