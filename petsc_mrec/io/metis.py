"""METIS graphs: a header ``n m [fmt [ncon]]``, then a line of neighbours for each vertex, counted from 1."""

from array import array
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .contents import Contents, Request, graph_matrix, require_capacity
from .text import at_line, decimal_mark, is_comment, number, numbered_lines


def _header(line: int, cells: list[str]) -> tuple[int, int, int, bool]:
    """The vertices, the edges, the numbers before a vertex's neighbours, and whether edges have weights."""
    flags = cells[2].zfill(3) if len(cells) > 2 else "000"
    if not 2 <= len(cells) <= 4 or not all(map(str.isdecimal, cells)) or len(flags) > 3 or flags.strip("01"):
        raise at_line(line, f"expected a METIS header, 'vertices edges [format]', but found {' '.join(cells)!r}")
    skipped = int(flags[0]) + int(flags[1]) * (int(cells[3]) if len(cells) > 3 else 1)
    return int(cells[0]), int(cells[1]), skipped, flags[2] == "1"


def _rows(text: str, after: int = 0) -> Iterator[tuple[int, list[str]]]:
    return ((line, row.split()) for line, _, row in numbered_lines(text) if line > after and not is_comment(row))


def _vertex_rows(text: str, top: int, n: int) -> Iterator[tuple[int, list[str]]]:
    """A blank line is an isolated vertex, unless there are enough lines without the blank ones."""
    filled = array("I", (line for line, cells in _rows(text, top) if cells))
    if len(filled) > n:
        raise at_line(filled[n], f"the header promises {n} vertices, but more follow")
    if len(filled) == n:
        return (row for row in _rows(text, top) if row[1])
    if extra := next((line for line, cells in islice(_rows(text, top), n, None) if cells), None):
        raise at_line(extra, f"with blank lines as isolated vertices, there are more than the header's {n}")
    return islice(_rows(text, top), n)


def read_metis(text: str, request: Request) -> Contents:
    top, cells = next((row for row in _rows(text) if row[1]), (0, []))
    if not cells:
        raise InputError("it has nothing but comments")
    n, m, skipped, weighted = _header(top, cells)
    require_capacity(n, n, 2 * m)
    # In METIS the format 100 puts a size before each vertex. In DIMACS 10 it allows loops and repeated edges instead.
    listed = sum(len(row) for _, row in _rows(text, top)) if cells[2:] == ["100"] else -1
    is_multigraph = listed in (m, 2 * m)
    skipped, promised = (0, listed) if is_multigraph else (skipped, 2 * m)
    weight_cells = ((line, cell) for line, cells in _rows(text, top) for cell in cells[skipped + 1 :: 2])
    decimal = decimal_mark(weight_cells if weighted else (), request.decimal)
    lines, starts, j, weights = array("I"), array("q", [0]), array("i"), array("d")
    for vertex, (line, cells) in enumerate(_vertex_rows(text, top, n)):
        if weighted and len(cells[skipped:]) % 2:
            raise at_line(line, "a neighbour has no weight; is the file truncated?")
        for cell in cells[skipped :: 1 + weighted]:
            if not cell.isdecimal() or not 1 <= int(cell) <= n or (int(cell) == vertex + 1 and not is_multigraph):
                raise at_line(line, f"{cell!r} is not another of the vertices 1 to {n}")
            j.append(int(cell) - 1)
        if weighted:
            weights.extend(number(cell, line, decimal) for cell in cells[skipped + 1 :: 2])
        lines.append(line)
        starts.append(len(j))
    starts.extend([len(j)] * (n - len(lines)))
    if len(j) != promised:
        fault = "the file is truncated" if len(j) < 2 * m else "the header is wrong"
        raise InputError(f"{fault}: {m} edges are promised, so {2 * m} neighbours, but {len(j)} are listed")
    adjacency = sp.csr_matrix((np.asarray(weights) if weighted else np.ones(len(j)), j, starts), shape=(n, n))
    del j, weights, starts
    adjacency.sum_duplicates()
    lopsided = sp.coo_matrix(adjacency > adjacency.T)
    if lopsided.nnz:
        a, b = lopsided.row[0], lopsided.col[0]
        raise at_line(lines[a], f"vertex {a + 1} lists {b + 1}, which does not list it with the same weight")
    del lines
    notes = ["it is taken for a DIMACS multigraph: repeated edges add up, and loops are ignored"] * is_multigraph
    if is_multigraph:
        adjacency -= sp.diags(adjacency.diagonal())
    return Contents(graph_matrix(adjacency), "the Laplacian of a METIS graph", first=1, notes=notes, is_graph=True)
