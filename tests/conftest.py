"""Starting PETSc, and running other programs from a test."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import petsc4py
import pytest
from mpi4py import MPI  # before PETSc starts: one from a wheel finds its MPI through this

petsc4py.init(sys.argv[:1])  # pytest's options are not PETSc's

# What a launcher or a started MPI puts in the environment would make a child think that it is a rank of this job.
_OF_THIS_JOB = re.compile(r"PMI|ORTE_|OMPI_(?!ALLOW_RUN|MCA_(rmaps|mpi_yield|pml$|ess_singleton))|HYDRA_")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Under ``-x`` a failure on any rank ends the job with its report, as the others may be waiting for that rank."""
    report, world = (yield), MPI.COMM_WORLD
    if report.failed and world.size > 1 and item.config.getoption("maxfail") == 1:
        text = f"\n{report.longreprtext}\n{report.capstderr}\nFAILED on rank {world.rank}: {item.nodeid}\n"
        print(text, end="", file=sys.stderr, flush=True)
        world.Abort(1)
    return report


@pytest.fixture(scope="session")
def launch(tmp_path_factory):
    """A function that runs a command on `ranks` ranks, checks its status (None: any failure) and returns its output."""
    folder = tmp_path_factory.mktemp("launch")
    environment = {name: value for name, value in os.environ.items() if not _OF_THIS_JOB.match(name)}
    environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), environment["PATH"]])
    environment["PETSC_MREC_CACHE"] = str(folder / "cache")

    def run(*command, ranks=None, status=0, **variables):
        done = subprocess.run(
            [*(["mpiexec", "-n", str(ranks)] if ranks else []), *map(str, command)],
            env=environment | {name: str(value) for name, value in variables.items()},
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=300,
        )
        as_expected = done.returncode != 0 if status is None else done.returncode == status
        assert as_expected, done.stdout[-4000:]
        return done.stdout

    return run


@pytest.fixture(scope="session")
def lacking():
    """A function that skips a test for want of something, or fails it if PETSC_MREC_REQUIRE names that thing."""

    def give_up(what, why):
        (pytest.fail if what in os.environ.get("PETSC_MREC_REQUIRE", "").split(",") else pytest.skip)(why)

    return give_up


@pytest.fixture(scope="session")
def compiled(launch, lacking, tmp_path_factory):
    """A function from an example's name, or a source's path, to its executable, linked to the PETSc of petsc4py."""
    folder, config = tmp_path_factory.mktemp("hosts"), petsc4py.get_config()
    description = Path(config["PETSC_DIR"], config["PETSC_ARCH"], "lib/pkgconfig/PETSc.pc")

    def build(name):
        compiler = ["mpicc"] if name.endswith(".c") else ["mpif90", "-ffree-line-length-none"]
        if not (description.exists() and shutil.which(compiler[0]) and shutil.which("pkg-config")):
            lacking("compilers", f"this needs {compiler[0]}, pkg-config and PETSc's headers")
        if not name.endswith(".c") and not any(description.parents[2].rglob("petsc*.mod")):
            lacking("compilers", "this PETSc has no Fortran bindings")
        program = folder / "_".join(Path(name).with_suffix("").parts[-3:])
        if not program.exists():
            flags = launch("pkg-config", "--cflags", "--libs", description).split()
            rpath = f"-Wl,-rpath,{description.parents[1]}"
            launch(*compiler, Path(__file__).parents[1] / "examples" / name, "-o", program, *flags, rpath, "-lm")
        return program

    return build


@pytest.fixture(autouse=True)
def fixed_product_cost(request, monkeypatch):
    """Routes must not depend on the machine, so a shell's product is not timed, unless a test is marked ``timed``."""
    if not request.node.get_closest_marker("timed"):
        monkeypatch.setattr("petsc_mrec.measures.traits.timed_entries", lambda A: 64)
