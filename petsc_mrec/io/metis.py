"""METIS graphs: a header ``n m [fmt [ncon]]``, then a line of neighbours for each vertex, counted from 1."""

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .contents import Contents, Request, graph_matrix, require_room
from .text import at_line, decimal_mark, is_comment, number

Rows = list[tuple[int, list[str]]]


def _header(line: int, cells: list[str]) -> tuple[int, int, int, bool]:
    """The vertices, the edges, the numbers before a vertex's neighbours, and whether edges have weights."""
    flags = cells[2].zfill(3) if len(cells) > 2 else "000"
    if not 2 <= len(cells) <= 4 or not all(map(str.isdecimal, cells)) or len(flags) > 3 or flags.strip("01"):
        raise at_line(line, f"expected a METIS header, 'vertices edges [format]', but found {' '.join(cells)!r}")
    skipped = int(flags[0]) + int(flags[1]) * (int(cells[3]) if len(cells) > 3 else 1)
    return int(cells[0]), int(cells[1]), skipped, flags[2] == "1"


def _vertex_rows(rows: Rows, n: int) -> Rows:
    """A blank line is an isolated vertex, unless there are enough lines without the blank ones."""
    filled = [row for row in rows if row[1]]
    if len(filled) > n:
        raise at_line(filled[n][0], f"the header promises {n} vertices, but more follow")
    if len(filled) < n and (extra := next((line for line, cells in rows[n:] if cells), None)):
        raise at_line(extra, f"with blank lines as isolated vertices, there are more than the header's {n}")
    return filled if len(filled) == n else rows[:n]


def read_metis(text: str, request: Request) -> Contents:
    numbered = enumerate(text.split("\n"), 1)
    rows = [(line, row.split()) for line, row in numbered if not is_comment(row)]
    top = next((k for k, (_, cells) in enumerate(rows) if cells), None)
    if top is None:
        raise InputError("it has nothing but comments")
    n, m, skipped, weighted = _header(*rows[top])
    require_room(n, n, 2 * m)
    rows = _vertex_rows(rows[top + 1 :], n)
    weight_cells = ((line, cell) for line, cells in rows if weighted for cell in cells[skipped + 1 :: 2])
    decimal = decimal_mark(weight_cells, request.decimal)
    i, j, weights = [], [], []
    for vertex, (line, cells) in enumerate(rows):
        neighbours = cells[skipped :: 1 + weighted]
        if weighted and len(cells[skipped:]) % 2:
            raise at_line(line, "a neighbour has no weight; is the file truncated?")
        for cell in neighbours:
            if not cell.isdecimal() or not 1 <= int(cell) <= n or int(cell) == vertex + 1:
                raise at_line(line, f"{cell!r} is not another of the vertices 1 to {n}")
        i += [vertex] * len(neighbours)
        j += [int(cell) - 1 for cell in neighbours]
        weights += [number(cell, line, decimal) for cell in cells[skipped + 1 :: 2]] if weighted else []
    if len(j) != 2 * m:
        fault = "the file is truncated" if len(j) < 2 * m else "the header is wrong"
        raise InputError(f"{fault}: {m} edges are promised, so {2 * m} neighbours, but {len(j)} are listed")
    adjacency = sp.csr_matrix((weights if weighted else np.ones(len(j)), (i, j)), shape=(n, n))
    lopsided = sp.coo_matrix(adjacency > adjacency.T)
    if lopsided.nnz:
        a, b = lopsided.row[0], lopsided.col[0]
        raise at_line(rows[a][0], f"vertex {a + 1} lists {b + 1}, which does not list it with the same weight")
    return Contents(graph_matrix(adjacency), "the Laplacian of a METIS graph", first=1)
