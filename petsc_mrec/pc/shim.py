"""Build and cache ``shim.c``, the library that gives a compiled program our PC types."""

import fcntl
import hashlib
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

from ..errors import MrecError
from . import libraries
from .names import BUILTIN_TYPES, ENTRY_POINT_GROUP, SHIM_FILE

_SOURCE = Path(__file__).with_name("shim.c")
_VARIABLES = ("PETSC_DIR", "PETSC_ARCH", "LD_LIBRARY_PATH", "LD_PRELOAD", "DYLD_LIBRARY_PATH")


def cache_folder() -> Path:
    caches = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("PETSC_MREC_CACHE") or caches / "petsc_mrec").absolute()


def compiler() -> list[str] | None:
    """The command in CC, or else a C compiler on PATH."""
    commands = [os.environ["CC"]] if os.environ.get("CC", "").strip() else ["cc", "gcc", "clang", "mpicc"]
    return next((words for words in map(shlex.split, commands) if shutil.which(words[0])), None)


def _petsc4py() -> Path:
    spec = find_spec("petsc4py")
    return Path(spec.origin).resolve().parent if spec and spec.origin else Path(os.devnull)


def _installation() -> list[object]:
    """All that decides which libpetsc and libpython are used. Loading petsc4py to ask would add 0.2 s to every run."""
    files = [(str(file), file.stat().st_mtime_ns) for file in sorted(_petsc4py().glob("lib/**/PETSc*.so"))]
    return [files, sys.executable, sys.version, platform.machine(), *map(os.environ.get, _VARIABLES)]


def _definitions(types: list[str]) -> list[str]:
    strings = {
        "LIBPETSC": [libraries.provider(libraries.petsc_extension(), "PCRegister")],
        "LIBPYTHON": [libraries.libpython() or f"libpython{'.'.join(platform.python_version_tuple()[:2])}.so"],
        "PETSC4PY": [str(_petsc4py().parent)],  # one that was built with PETSc is on no path of Python's
        "TYPES": types,
    }
    return [f"-D{name}={json.dumps(values, ensure_ascii=False)[1:-1]}" for name, values in strings.items()]


def _compile(definitions: list[str], target: Path) -> None:
    command = compiler()
    if command is None:
        raise MrecError("there is no C compiler; install one, or name it in CC")
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        built = Path(folder, SHIM_FILE)
        arguments = ["-shared", "-fPIC", *definitions, str(_SOURCE), "-o", str(built), "-ldl"]
        done = subprocess.run([*command, *arguments], capture_output=True, text=True)
        if done.returncode:
            raise MrecError(f"{command[0]} could not compile {_SOURCE}: {done.stderr.strip()}")
        built.replace(target)


def library() -> Path:
    """The library for this Python and PETSc. Any number of processes may ask at once."""
    types = [*BUILTIN_TYPES, *sorted(offer.name for offer in entry_points(group=ENTRY_POINT_GROUP))]
    key = hashlib.sha256(repr((types, _installation())).encode() + _SOURCE.read_bytes()).hexdigest()[:16]
    target = cache_folder() / key / SHIM_FILE
    if target.exists():
        return target
    definitions = _definitions(types)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(target.with_name("lock"), "w") as lock:
            # The lock only saves work. Where a file system has none, the atomic rename still keeps readers safe.
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            if not target.exists():
                _compile(definitions, target)
    except OSError as error:
        raise MrecError(f"cannot write in {cache_folder()} ({error.strerror}); set PETSC_MREC_CACHE") from None
    return target
