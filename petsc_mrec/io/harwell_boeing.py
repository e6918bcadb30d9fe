"""Harwell-Boeing and Rutherford-Boeing: a header of four or five lines, then compressed columns in Fortran's fields.

SciPy's `hb_read` takes only unsymmetric real matrices whose fields do not touch, which leaves out the ones we solve.
"""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .contents import Contents, Request, as_graph, mirrored, require_capacity
from .text import at_line, number, numbered_lines

HEADER = re.compile(r".*\n([ \d]+)\n *([RPIC][SUHZR][AE])((?: +\d+){3,4}) *\n *(\(.*)\n", re.I)
_FIELD = re.compile(
    r"\((?:(?P<scale>-?\d+)P,?)?(?:(?P<groups>\d*)\()?(?:(?P<gap>\d+)X,?)?(?:(?P<inner>-?\d+)P,?)?"
    r"(?P<count>\d*)(?P<kind>E[SN]|[IEDFG])(?P<width>\d+)",
    re.I,
)
_HAS_EXPONENT = re.compile(r"[\d.][-+EDQ]", re.I)


def _block(lines: Iterator[tuple[int, int, str]], count: int, layout: re.Match[str]) -> np.ndarray:
    """The next `count` numbers, which start on a new line. A P factor scales the reals that have no exponent."""
    each, width = int(layout["groups"] or 1) * int(layout["count"] or 1), int(layout["width"]) + int(layout["gap"] or 0)
    scale = 0 if layout["kind"] in "Ii" else int(layout["inner"] or layout["scale"] or 0)
    values, filled = np.empty(count), 0
    for line, _, row in islice(lines, -(-count // each)):
        wanted, cells = min(each, count - filled), row.split()
        if len(cells) != wanted:
            cells = [row[at : at + width].replace(" ", "") for at in range(0, len(row.rstrip()), width)][:wanted]
        if len(cells) != wanted:
            raise at_line(line, f"expected {wanted} numbers but found {len(cells)}; is the file truncated?")
        values[filled : filled + wanted] = [number(cell, line) for cell in cells]
        if scale:
            values[filled : filled + wanted] /= [1 if _HAS_EXPONENT.search(cell) else 10.0**scale for cell in cells]
        filled += wanted
    if filled < count:
        raise InputError("the file is truncated: it has fewer numbers than line 3 promises")
    return values


def read_harwell_boeing(text: str, header: re.Match[str], request: Request) -> Contents:
    kind, (rows, columns, entries) = header[2].upper(), map(int, header[3].split()[:3])
    if kind[0] == "C" or kind[2] == "E":
        raise at_line(3, f"the type {kind} is {'complex' if kind[0] == 'C' else 'a list of unassembled elements'}")
    valued, layouts = kind[0] != "P", list(_FIELD.finditer(header[4].replace(" ", "")))
    if len(layouts) < 2 + valued:
        raise at_line(4, f"expected {2 + valued} Fortran formats such as (16I5)")
    require_capacity(rows, columns, entries)
    has_vectors = any(map(int, header[1].split()[4:]))
    lines = islice(numbered_lines(text), 4 + has_vectors, None)
    starts, indices = (
        _block(lines, count, layout).astype(np.int64) - 1
        for count, layout in zip((columns + 1, entries), layouts, strict=False)
    )
    if starts[-1] != entries:
        raise InputError(f"its column pointers do not end at the {entries} entries that line 3 promises")
    values = _block(lines, entries, layouts[2]) if valued else np.ones(entries)
    matrix = sp.csc_matrix((values, indices, starts), shape=(rows, columns))
    matrix.check_format(full_check=True)
    if kind[1] in "SHZ":
        matrix = mirrored(matrix, -1 if kind[1] == "Z" else 1)
    contents = Contents(matrix, "Harwell-Boeing" if valued else "a Harwell-Boeing pattern", first=1)
    return contents if valued or request.vector else as_graph(contents)
