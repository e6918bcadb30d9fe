"""Compressed files and archives, whose one wanted member is unpacked into a temporary file."""

import bz2
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from ..errors import InputError
from .arrays import ZIP_MAGIC
from .contents import Request
from .disk import FilePath, require_memory

_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_ENDING = re.compile(r"\.(gz|bz2|xz)$", re.I)
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.[^/.][^/]*$|(readme|licen[cs]e)[^/]*$)", re.I)
_CHUNK_BYTES = 1 << 24


def _kind(path: FilePath) -> Any:
    """``tar``, ``zip``, the function that opens a compressed stream, or None."""
    if not Path(path).is_file():
        return None
    with open(path, "rb") as file:
        start = file.read(16)
    if start.startswith(ZIP_MAGIC):
        with zipfile.ZipFile(path) as bundle:
            names = bundle.namelist()
        is_document = {"[Content_Types].xml", "mimetype"} & set(names)
        is_npz = Path(path).suffix == ".npz" or all(name.endswith(".npy") for name in names)
        return None if is_document or is_npz else "zip"
    opener = next((opener for magic, opener in _STREAMS.items() if re.match(magic, start)), None)
    with (opener or open)(path, "rb") as file:
        return "tar" if re.match(rb"ustar[\0 ]", file.read(263)[257:]) and tarfile.is_tarfile(path) else opener


def is_packed(path: FilePath) -> bool:
    return _kind(path) is not None


def _member(names: list[str], request: Request) -> str:
    """The one named, or the only one, or ``A`` or ``b``, or as in SuiteSparse ``x/x.mtx`` or ``x/x_b.mtx``."""
    if request.variable is not None:
        fitting = [name for name in names if request.variable in (name, PurePosixPath(name).name)]
    else:
        fitting = [name for name in names if not _CLUTTER.search(name)]
        if len(fitting) > 1:
            usual, ending = ("b", "_b") if request.vector else ("A", "")
            paths = zip(fitting, map(PurePosixPath, fitting), strict=True)
            fitting = [name for name, path in paths if path.stem in (usual, path.parent.name + ending)]
    if len(fitting) != 1:
        raise InputError(f"it holds {', '.join(names[:12]) or 'no file'}; name one as FILE:NAME")
    return fitting[0]


@contextmanager
def unpacked(path: FilePath, request: Request) -> Iterator[tuple[Path, str | None]]:
    """A temporary file with the extension of what was packed, and the member's name if `path` is an archive."""
    kind, member = _kind(path), None
    with ExitStack() as stack:
        source: Any
        if kind == "tar":
            tar = stack.enter_context(tarfile.open(path))
            member = _member([entry.name for entry in tar if entry.isfile()], request)
            while tar.fileobj.read(_CHUNK_BYTES):  # the checksum is at the end
                pass
            source = tar.extractfile(member)
        elif kind == "zip":
            bundle = stack.enter_context(zipfile.ZipFile(path))
            member = _member([entry.filename for entry in bundle.infolist() if not entry.is_dir()], request)
            source = bundle.open(member)
        else:
            source = kind(path, "rb")
        stack.enter_context(source)
        extension = PurePosixPath(member or _ENDING.sub("", str(path))).suffix
        target = Path(stack.enter_context(tempfile.TemporaryDirectory())) / f"unpacked{extension}"
        with open(target, "wb") as file:
            while chunk := source.read(_CHUNK_BYTES):
                require_memory(file.tell() + len(chunk), "unpacking it")
                file.write(chunk)
        yield target, member
