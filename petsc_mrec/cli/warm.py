"""``petsc-mrec warm``. Numba compiles on one thread, so several processes share the steps."""

import argparse
import os
import subprocess
import sys
import tempfile
import time

from ..parallel.cores import own_cores

# More would mostly wait for the kernels that the steps have in common.
_MOST_PROCESSES = 4
# A child that had these would try to join its parent's MPI job.
_OF_A_JOB = ("OMPI_", "PMI_", "PMIX_", "ORTE_", "PRTE_", "SLURM_", "HYDRA_")


def main(argv: list[str]) -> int:
    description = "Compile all the kernels into Numba's cache, so that no later set-up waits for that."
    argparse.ArgumentParser(prog="petsc-mrec warm", description=description).parse_args(argv)
    started, count = time.perf_counter(), min(own_cores(), _MOST_PROCESSES)
    is_rank = any(name in os.environ for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK"))
    environment = {name: value for name, value in os.environ.items() if not (is_rank and name.startswith(_OF_A_JOB))}
    environment |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as claims:
        command = [sys.executable, "-m", "petsc_mrec.warm", claims]
        workers = [subprocess.Popen(command, env=environment) for _ in range(count)]
        if sum(worker.wait() != 0 for worker in workers):
            print("petsc_mrec: compiling the kernels has failed; try petsc-mrec doctor", file=sys.stderr)
            return 1
    print(f"petsc_mrec: the kernels are ready, after {time.perf_counter() - started:.0f} s")
    return 0
