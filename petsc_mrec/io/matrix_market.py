"""Matrix Market. SciPy reads it, once it is tidy: that reader takes ``1,5`` for 1 and ``1D3`` for 1."""

import io
import re

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..errors import InputError
from .contents import Contents, Request, as_graph, mirrored, require_capacity
from .text import at_line, decimal_mark, is_comment, number

BANNER = re.compile(r"^[ \t]*%+[ \t]*MatrixMarket[ \t]+(matrix|vector)\b(.*)$", re.I | re.M)
_VALUE = r"-?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_LINE = re.compile(r"^.*$", re.M)


def _cells(row: str) -> list[str]:
    return [] if is_comment(row) else re.split("[%#!]", row)[0].split()


def _tidy(body: str, first_line: int, indices: int, valued: bool, decimal: str | None) -> str:
    """The entries in the standard spelling, a line for each line of `body`."""
    entry = r"[ \t]+".join([r"\d+"] * indices + [_VALUE] * valued)
    if not re.search(rf"^(?![ \t]*(?:{entry}[ \t]*)?$)", body, re.M | re.A):
        return body
    rows = [(line, _cells(row)) for line, row in enumerate(body.split("\n"), first_line)]
    decimal = decimal_mark(((line, cell) for line, cells in rows for cell in cells[indices:]), decimal)
    tidy = []
    for line, cells in rows:
        if cells and indices and len(cells) != indices + valued:
            raise at_line(line, f"expected {indices + valued} numbers but found {len(cells)}; is the file truncated?")
        if not all(cell.isascii() and cell.isdigit() for cell in cells[:indices]):
            raise at_line(line, f"the row and column must be positive integers, not {' '.join(cells[:indices])!r}")
        values = [number(cell, line, decimal) for cell in cells[indices:]]
        if np.isnan(values).any():
            raise at_line(line, "a value is NaN")
        tidy.append(" ".join([*cells[:indices], *map(repr, values)]))
    return "\n".join(tidy)


def _sizes(text: str, start: int, count: int, least: int) -> tuple[list[int], int, int]:
    """The numbers on the first line from `start` that is no comment, that line's number, and where it ends."""
    for row in _LINE.finditer(text, start):
        if cells := _cells(row[0]):
            line = text.count("\n", 0, row.start()) + 1
            if not least <= len(cells) <= count or not all(cell.isdecimal() for cell in cells):
                raise at_line(line, f"expected the matrix's {count} sizes but found {row[0].strip()!r}")
            return list(map(int, cells)), line, row.end()
    raise InputError("the file is truncated: it ends before the line with the sizes")


def read_matrix_market(text: str, request: Request) -> Contents:
    banner = BANNER.search(text)
    if banner is None:
        raise InputError("it has no line such as '%%MatrixMarket matrix coordinate real general'")
    storage, field, symmetry = (banner[2].lower().split() + [""] * 3)[:3]
    if field == "complex":
        raise InputError("the matrix must have real entries, not complex ones")
    signs = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
    fields = ("real", "double", "integer", "unsigned-integer", "pattern" if storage == "coordinate" else "real")
    if storage not in ("coordinate", "array") or field not in fields or symmetry not in signs:
        raise InputError(f"the header {banner[0].strip()!r} is not one of Matrix Market's")
    coordinate, valued, sign = storage == "coordinate", field != "pattern", signs[symmetry]
    sizes, line, end = _sizes(text, banner.end(), 2 + coordinate, 2 + coordinate - (banner[1].lower() == "vector"))
    if is_vector := len(sizes) < 2 + coordinate:  # it has no columns, and nor have its entries
        sizes.insert(1, 1)
    rows, columns = sizes[:2]
    if not rows or not columns or (sign and rows != columns):
        raise at_line(line, f"the matrix is {'not square' if rows and columns else 'empty'}: it is {rows} x {columns}")
    require_capacity(*sizes)
    body = _tidy(text[end + 1 :], line + 1, (2 - is_vector) * coordinate, valued, request.decimal)
    if is_vector and coordinate:
        body = re.sub(r"^[ \t]*\d+", r"\g<0> 1", body, flags=re.M)
    promised = sizes[2] if coordinate else rows * (rows + sign) // 2 if sign else rows * columns
    found = sum(1 for _ in re.finditer(r"^[ \t]*\S" if coordinate else r"\S+", body, re.M))
    if found != promised:
        fault = "the file is truncated" if found < promised else "the header is wrong"
        raise InputError(f"{fault}: line {line} promises {promised} entries, but {found} follow")
    kind = f"{storage} {'real' if valued else field} {'general' if coordinate or not sign else symmetry}"
    head = f"%%MatrixMarket matrix {kind}\n" + "%\n" * (line - 2) + " ".join(map(str, sizes))  # keeps the line numbers
    try:
        values = scipy.io.mmread(io.BytesIO(f"{head}\n{body if coordinate else body.replace(' ', chr(10))}\n".encode()))
    except (ValueError, OverflowError) as error:
        raise InputError(f"{error} (rows and columns count from 1 to the sizes on line {line})") from error
    if coordinate and sign:
        values = mirrored(values, sign)
    if valued or request.vector or rows != columns:
        return Contents(values, "Matrix Market", first=1)
    return as_graph(Contents(sp.csr_matrix(values).sign(), "a Matrix Market pattern", first=1))
