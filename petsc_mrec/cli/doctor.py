"""``petsc-mrec doctor``: report the installation, and name the cure for what is wrong with it.

The libraries are examined before MPI starts, because a mismatch among them crashes the process that starts it.
"""

import argparse
import importlib.util
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .. import __version__
from ..errors import MrecError
from ..pc import libraries, shim

_PACKAGE = Path(__file__).resolve().parents[1]
_REBUILD_MPI4PY = "MPICC=/the/mpicc/of/PETSc pip install --force-reinstall --no-cache-dir --no-binary mpi4py mpi4py"
_ABI_SIGNS = ("numpy.dtype size changed", "multiarray failed to import", "_ARRAY_API", "compiled using NumPy")


class Finding(NamedTuple):
    topic: str
    text: str
    cure: str = ""
    """Set if this is a problem."""


def _load_failure(name: str, error: Exception, otherwise: str) -> Finding:
    cure = otherwise
    if any(sign in str(error) for sign in _ABI_SIGNS):
        cure = f"{name} was compiled for another NumPy's ABI. pip install 'numpy<2', or rebuild it against this NumPy"
    return Finding(name, f"does not load: {error}", cure)


def _libraries() -> Iterator[Finding]:
    try:
        mpi = libraries.mpi_extension()
    except (ImportError, RuntimeError) as error:
        yield _load_failure("mpi4py", error, _REBUILD_MPI4PY)
        return
    try:
        petsc = libraries.petsc_extension()
    except (ImportError, ValueError, AttributeError) as error:
        yield _load_failure("petsc4py", error, "install petsc4py for this Python, or set PETSC_DIR and PETSC_ARCH")
        return
    yield Finding("libpetsc", libraries.provider(petsc, "PCRegister"))
    try:
        of_petsc = libraries.provider(petsc, "MPI_Init")
    except AttributeError:
        yield Finding("libmpi", "PETSc was built without MPI", "use a PETSc that was built with the MPI of mpi4py")
        return
    of_mpi4py = libraries.provider(mpi, "MPI_Init")
    if of_petsc == of_mpi4py:
        yield Finding("libmpi", f"{of_petsc}, for both PETSc and mpi4py")
    else:
        yield Finding("libmpi", f"different MPIs: PETSc uses {of_petsc}, mpi4py uses {of_mpi4py}", _REBUILD_MPI4PY)


def _launcher(vendor: str) -> Finding:
    path = shutil.which("mpiexec")
    if path is None:
        return Finding("mpiexec", "not on PATH")
    banner = subprocess.run([path, "--version"], capture_output=True, text=True, errors="replace").stdout.lower()
    is_open_mpi = any(sign in banner for sign in ("open mpi", "open-mpi", "openrte"))
    if "hydra" in banner if vendor == "Open MPI" else is_open_mpi and vendor == "MPICH":
        cure = f"put the mpiexec of {vendor} first on PATH; this one starts separate one-rank copies"
        return Finding("mpiexec", f"{path} belongs to another MPI", cure)
    return Finding("mpiexec", path)


def _petsc() -> Iterator[Finding]:
    import numpy as np

    from ..compat import MPI, VERSION, PETSc, has_package, require_real_scalars

    text = f"{'.'.join(map(str, VERSION))}, {np.dtype(PETSc.ScalarType).name} scalars"
    text += f", {8 * np.dtype(PETSc.IntType).itemsize}-bit indices"
    try:
        require_real_scalars()
        yield Finding("PETSc", text, "" if VERSION >= (3, 18) else "use PETSc 3.18 or later")
    except MrecError as error:
        yield Finding("PETSc", text, f"{error}: point PETSC_DIR and PETSC_ARCH at one")
    vendor, version = MPI.get_vendor()
    yield Finding("MPI", f"{vendor} {'.'.join(map(str, version))}, {MPI.COMM_WORLD.size} rank(s)")
    yield _launcher(vendor)
    multigrid = "contraction, GAMG" + ", hypre BoomerAMG" * has_package("hypre")
    direct = [name for name, package in (("CHOLMOD", "suitesparse"), ("MUMPS", "mumps")) if has_package(package)]
    optional = "; approx-chol" * bool(importlib.util.find_spec("approx_chol"))
    solvers = f"multigrid: {multigrid}; direct: {', '.join(direct) or 'PETSc, on one rank'}{optional}"
    yield Finding("inner solvers", solvers)


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _kernel_cache() -> Finding:
    """Numba takes the first folder that it can write, of these three."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")
    cure = "set NUMBA_CACHE_DIR to a writable folder, then run petsc-mrec warm"
    if chosen and not _writable(Path(chosen)):
        return Finding("kernel cache", f"NUMBA_CACHE_DIR is {chosen}, which is not writable", cure)
    folder = Path(chosen) if chosen else _PACKAGE if _writable(_PACKAGE / "__pycache__") else user
    if not _writable(folder / "__pycache__" if folder == _PACKAGE else folder):
        return Finding("kernel cache", f"neither {_PACKAGE} nor {user} is writable: every run compiles anew", cure)
    count = sum(1 for _ in folder.rglob(f"*.py{''.join(platform.python_version_tuple()[:2])}.nbi"))
    return Finding("kernel cache", f"{folder}, {count} kernels" + "; fill it by petsc-mrec warm" * (not count))


def _kernels() -> Iterator[Finding]:
    try:
        import numba
        import numpy
        import scipy

        from ..parallel.threads import thread_count
    except (ImportError, ValueError) as error:
        yield _load_failure("Numba or SciPy", error, "pip install --upgrade numba scipy, for this NumPy")
        return
    yield Finding("NumPy", f"{numpy.__version__}, with SciPy {scipy.__version__} and Numba {numba.__version__}")
    yield Finding("threads", f"{thread_count()} a rank, on a node of {os.cpu_count()} cores")
    yield _kernel_cache()


def _compiled_hosts() -> Finding:
    """Python programs need none of this, so only an unwritable cache counts as a problem."""
    if not _writable(shim.cache_folder()):
        return Finding("C and Fortran", f"{shim.cache_folder()} is not writable", "set PETSC_MREC_CACHE to a folder")
    if libraries.libpython() is None:
        return Finding("C and Fortran", "not available: they need a Python that was built with --enable-shared")
    try:
        return Finding("C and Fortran", str(shim.library()))
    except MrecError as error:
        return Finding("C and Fortran", f"only by -python -pc_type python -pc_python_type petsc_mrec.AutoPC: {error}")


def main(argv: list[str]) -> int:
    """Print the report. The status is 1 if it has a problem."""
    description = "Report PETSc, MPI, the inner solvers, threads and caches, with the cure for any mismatch."
    argparse.ArgumentParser(prog="petsc-mrec doctor", description=description).parse_args(argv)
    findings = [Finding("petsc_mrec", f"{__version__}, on Python {platform.python_version()}"), *_libraries()]
    rank = 0
    if not any(finding.cure for finding in findings):
        findings += [*_petsc(), *_kernels(), _compiled_hosts()]
        rank = libraries.mpi_extension().COMM_WORLD.rank
    problems = sum(bool(finding.cure) for finding in findings)
    if rank == 0:
        for topic, text, cure in findings:
            print(f"{topic:<15}{text}" + (f"\n{'  PROBLEM':<15}cure: {cure}" if cure else ""))
        print(f"{problems} problem(s) found" if problems else "no problems found")
    return int(problems > 0)
