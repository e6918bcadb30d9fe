"""How many cores this rank may use: by its binding, the other ranks of its node, and a container's quota."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import permutations, product
from pathlib import Path

# Ranks on this node, as Open MPI and MPICH announce it.
_LOCAL_RANKS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")
# Only a rank and its wrappers have one of these in their environment.
_OF_A_RANK = (b"OMPI_COMM_WORLD_RANK=", b"PMI_RANK=", b"PMIX_RANK=", b"SLURM_STEP_ID=")
_THREAD_LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")


def _integers(names: tuple[str, ...]) -> list[int]:
    return [int(text) for name in names if (text := os.environ.get(name, "")).isdigit() and int(text)]


def _slurm_ranks() -> list[int]:
    """On this node. Slurm lists those of all a step's nodes, as in ``4(x15),3``."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, times in runs for _ in range(int(times or 1))]
    node = (_integers(("SLURM_NODEID",)) or [0])[0]
    return counts[node : node + 1] or counts[:1] or _integers(("SLURM_NTASKS_PER_NODE",))


def local_ranks(world_size: int) -> int:
    return (_integers(_LOCAL_RANKS) or _slurm_ranks() or [world_size])[0] or 1


def _mask(process: int) -> int:
    return len(os.sched_getaffinity(process)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _launchers_cores() -> int:
    """Those that the launcher has to give out. It is the first ancestor that is not itself a rank; else 0."""
    with suppress(OSError):
        process = os.getppid()
        while process > 1:
            folder = Path("/proc", str(process))
            with suppress(PermissionError):  # a daemon that belongs to another user
                if any(line.startswith(_OF_A_RANK) for line in (folder / "environ").read_bytes().split(b"\0")):
                    process = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
                    continue
            break
        return _mask(process)
    return 0


def quota(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """In cores: the least of this process's control group and those above it, in either version."""

    def limits() -> Iterator[float]:
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            group, names = Path(name.lstrip("/")), controllers.split(",")
            if controllers and "cpu" not in names:
                continue
            # Version 1 may mount its controllers in another order than it lists them, or each by itself.
            mounts = {*map(",".join, permutations(names[:4])), controllers, "cpu"} if controllers else {""}
            for mount, folder in product(mounts, (group, *group.parents)):
                with suppress(OSError, ValueError):  # there is none, or it reads "max"
                    time, period = " ".join((root / mount / folder / file).read_text() for file in files).split()
                    yield int(time) / int(period) if int(time) > 0 else math.inf

    with suppress(OSError, ValueError):
        return min(limits(), default=math.inf)
    return math.inf


def share(own: int, launcher: int, allowed: float, ranks: int) -> int:
    """A rank that is bound to `own` cores shares them only as far as the launcher has too few for all its ranks."""
    return max(1, int(min(own, max(own, launcher) / ranks, allowed / ranks)))


def own_cores() -> int:
    """Of a process that is alone, whatever limits are set on its threads."""
    return share(_mask(0), 0, quota(), 1)


def usable_cores(world_size: int) -> int:
    ranks = local_ranks(world_size)
    return min([share(_mask(0), _launchers_cores() if ranks > 1 else 0, quota(), ranks), *_integers(_THREAD_LIMITS)])
