"""The kernel cache, what is loaded, and the threads of a rank."""

import math
import re
import sys

import pytest

from petsc_mrec.parallel import cores

NOTICE = "compiling kernels"
ONE_KERNEL = """
import os, sys
import numpy as np, numba.core.caching as caching, numba.core.dispatcher as dispatcher
from petsc_mrec.parallel.random import unit

def full(*_):
    raise OSError(28, "No space left on device")

if "full" in sys.argv:
    caching.IndexDataCacheFile._save_data = full
plain = dispatcher._FunctionCompiler.compile
say = lambda self: os.write(1, f"<{self.py_func.__name__}>".encode())
dispatcher._FunctionCompiler.compile = lambda self, *given: say(self) and plain(self, *given)
assert 0 <= unit(1, 2) < 1
"""


def test_one_rank_compiles_and_the_first_says_so_once(launch, tmp_path):
    cold, warm = (launch(sys.executable, "-c", ONE_KERNEL, ranks=2, NUMBA_CACHE_DIR=tmp_path) for _ in range(2))
    assert cold.count("<unit>") == 1 and cold.count(NOTICE) <= 1 and "<unit>" not in warm and NOTICE not in warm
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:40])
    assert launch(sys.executable, "-c", ONE_KERNEL, NUMBA_CACHE_DIR=tmp_path).count(NOTICE) == 1


def test_a_full_disk_costs_only_time(launch, tmp_path):
    output = launch(sys.executable, "-c", ONE_KERNEL, "full", ranks=2, NUMBA_CACHE_DIR=tmp_path)
    assert output.count("<unit>") == 2 and output.count(NOTICE) == 1


def test_a_small_solve_loads_only_what_it_needs(launch):
    code = """import sys, numpy as np, scipy.sparse as sp, petsc_mrec
petsc_mrec.solve(sp.diags([-1.0, 2.1, -1], [-1, 0, 1], (400, 400), format="csr"), np.ones(400))
heavy = ("scipy.linalg", "scipy.sparse.linalg", "scipy.optimize", "scipy.spatial", "numba.np.random.distributions")
print("loaded", [name for name in heavy if name in sys.modules])"""
    launch(sys.executable, "-c", code)  # which may compile
    assert "loaded []" in launch(sys.executable, "-c", code)


@pytest.mark.parametrize(
    ("own", "launcher", "allowed", "ranks", "threads"),
    [
        (64, 64, math.inf, 8, 8),  # not bound
        (8, 64, math.inf, 8, 8),  # bound to its share
        (32, 64, math.inf, 8, 8),  # bound to a socket
        (1, 64, math.inf, 8, 1),
        (8, 0, math.inf, 4, 2),  # the launcher is not known
        (64, 64, 4.0, 2, 2),  # in a container
        (64, 0, 0.5, 1, 1),
    ],
)
def test_a_ranks_share_of_the_cores(own, launcher, allowed, ranks, threads):
    assert cores.share(own, launcher, allowed, ranks) == threads


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/job/step", {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 2.5),
        ("0::/elsewhere", {"cpu.max": "400000 100000"}, 4),
        (
            "3:cpu,cpuacct:/\n2:memory:/",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50", "cpu,cpuacct/cpu.cfs_period_us": "25"},
            2,
        ),
        ("3:cpuacct,cpu:/", {"cpu,cpuacct/cpu.cfs_quota_us": "75", "cpu,cpuacct/cpu.cfs_period_us": "25"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
        ("0::/", {}, math.inf),
    ],
)
def test_the_quota_of_a_control_group(membership, files, expected, tmp_path):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.quota(tmp_path, tmp_path / "membership") == expected


@pytest.mark.parametrize(("listed", "node", "ranks"), [("4(x16)", "0", 4), ("4(x15),3", "15", 3), ("2,5(x2)", "1", 5)])
def test_the_ranks_of_a_node_under_slurm(listed, node, ranks, monkeypatch):
    for name in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", listed)
    monkeypatch.setenv("SLURM_NODEID", node)
    assert cores.local_ranks(64) == ranks


UNWARMED = """
import gc, importlib, pkgutil, petsc_mrec
from petsc_mrec.warm import warm
from petsc_mrec.parallel import jit

warm()
for module in pkgutil.walk_packages(petsc_mrec.__path__, "petsc_mrec."):
    if not module.name.startswith(("petsc_mrec.cli", "petsc_mrec.__main__")):
        importlib.import_module(module.name)
kernels = [each for each in gc.get_objects() if type(each) is jit._Kernel]
cold = [each.__name__ for each in kernels if not each._dispatcher._cache._cache_file._load_index()]
reached = {each for each in kernels if each._dispatcher.signatures}
calls = lambda caller, each: each.__name__ in caller.__wrapped__.__code__.co_names
while more := {each for each in kernels for caller in reached if calls(caller, each)} - reached:
    reached |= more
print(len(kernels), "kernels; unreached", [each.__name__ for each in kernels if each not in reached], "uncached", cold)
"""


def test_warming_compiles_every_kernel(launch):
    output = launch(sys.executable, "-c", UNWARMED)
    assert int(re.search(r"(\d+) kernels;", output)[1]) > 100 and "unreached [] uncached []" in output
