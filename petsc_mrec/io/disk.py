"""Helpers for every file format: errors that name the file, a check of free memory, and atomic writes."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError

FilePath = str | os.PathLike[str]

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Turn whatever a reader raises into an `InputError` that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # the libraries' readers have no common exception for a damaged file
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        if isinstance(error, MemoryError):
            raise InputError(f"{path}: it needs more memory than is free") from error
        raise InputError(f"{path}: the file is truncated or damaged ({error or type(error).__name__})") from error


def _memory() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min(limits)


def require_memory(size: int, what: str) -> None:
    """Refuse `size` bytes before they are allocated, if they exceed this machine's memory."""
    if size > (limit := _memory()):
        raise InputError(f"{what} needs {size / 1e9:.3g} GB, more than the {limit / 1e9:.3g} GB of memory here")


def require_writable(path: FilePath) -> None:
    """Fail now, rather than after the work whose result goes to `path`."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError(f"cannot write {path}: it is a directory")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: its directory does not exist")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise InputError(f"cannot write {path}: permission denied")


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a temporary name, which becomes `path` if the block succeeds and is removed otherwise."""
    require_writable(path)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".mrec-{uuid.uuid4().hex}.part")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)
