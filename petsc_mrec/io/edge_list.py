"""Edge lists: two vertices and perhaps a weight on each line."""

import re

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .contents import Contents, Request, graph_matrix, require_room
from .table import Table
from .text import at_line, is_number, label

HEADER = ("source", "target", "weight")
_END = re.compile(
    r"(source|target|src|dst|dest|destination|from|to|tail|head|start|end|node|vertex|bus)(node|vertex|bus|id)?[12ab]?"
)
_LETTERS = (["u", "v"], ["i", "j"], ["row", "col"], ["row", "column"])
_WEIGHT = re.compile(r"weight|w$|value|conductance|resistance")
_INTEGER = re.compile(r"-?\d+")
# A header, or the first edge, is looked for among this many rows.
_TOP = 30


def _words(cells: list[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", cell).lower() for cell in cells]


def _is_linked(table: Table, k: int) -> bool:
    """Whether one of a row's first two cells is a vertex of another row."""
    ends = set(table[k][:2])
    return any(ends.intersection(table[row][:2]) for row in range(len(table)) if row != k)


def _header(table: Table) -> tuple[int, list[int]] | None:
    """The row that names the columns, and the places of the two ends and of the weight, if there is one."""
    for k in range(min(len(table), _TOP)):
        words = _words(table[k])
        ends = [place for place, word in enumerate(words) if _END.fullmatch(word)]
        if words[:2] in _LETTERS and len(words) == 3 and _WEIGHT.match(words[2]):
            return k, [0, 1, 2]
        if words in _LETTERS and not _is_linked(table, k):
            return k, [0, 1]
        if len(ends) == 2 and words[ends[0]] != words[ends[1]] and not any(map(is_number, table[k])):
            others = [place for place, word in enumerate(words) if word and place not in ends]
            if others or not _is_linked(table, k):
                weights = [place for place in others if _WEIGHT.match(words[place])] or others
                return k, ends + weights[:1] if len(weights) < 2 else [*ends, -1]
    return None


def looks_like_edges(table: Table) -> bool:
    """Whether a header or labels in the second column show it. Bare numbers could be a matrix."""
    if _header(table) is not None:
        return not (len(table) - 1 <= table.width and _is_square(table))
    last = [table[k] for k in range(max(len(table) - 2, 0), len(table))]
    return table.width in (2, 3) and all(len(c) > 1 and not any(map(is_number, c[:2])) for c in last)


def _is_square(table: Table) -> bool:
    """Whether the rows after the first are a symmetric matrix, whose labels happen to be words like ``bus1``."""
    rows = [table[k][1 - len(table) :] for k in range(1, len(table))]
    return (
        len(rows) > 1 and all(map(is_number, rows[0])) and rows == [list(column) for column in zip(*rows, strict=False)]
    )


def _columns(table: Table) -> tuple[int, list[int], int]:
    """The first row of edges, the places of its ends and weight, and the cells in a row."""
    if (header := _header(table)) is not None:
        k, places = header
        if places[-1] < 0:
            raise at_line(table.lines[k], "several columns could be the weight; name one of them 'weight'")
        return k + 1, places, len(table[k])
    width = table.width
    if width not in (2, 3):
        raise InputError(f"an edge is two vertices and perhaps a weight, but most lines have {width} cells")
    numbered = all(map(is_number, table[len(table) - 1][:2]))
    for k in range(min(len(table), _TOP)):
        cells = table[k]
        if numbered:
            is_edge = all(map(is_number, cells[:2])) or (len(cells) == width > 2 and is_number(cells[2]))
        else:
            is_edge = len(cells) == width and (width == 2 or is_number(cells[2]))
        # Without a header, nothing else tells a title or a heading from an edge, or from a damaged one.
        linked = len(cells) in (2, 3) and _is_linked(table, k)
        if (linked and not is_edge) or (is_edge and not linked and width == 2 and not numbered and len(table) > 1):
            raise at_line(
                table.lines[k],
                f"is {' '.join(cells)!r} an edge or a heading? Put the header '{' '.join(HEADER[:width])}' "
                "just above the first edge",
            )
        if is_edge:
            return k, list(range(width)), width
    raise InputError(f"it has no edge in its first {_TOP} rows")


def _distinct(lines: list[int], i: np.ndarray, j: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The edges to keep. One that is given in both directions with one weight counts once."""
    low, high = np.minimum(i, j), np.maximum(i, j)
    order = np.lexsort((i, high, low))
    first, second = order[:-1], order[1:]
    repeated = (low[first] == low[second]) & (high[first] == high[second])
    clash = repeated & ((i[first] == i[second]) | (weights[first] != weights[second]))
    if clash.any():
        earlier, later = sorted(lines[edge[clash.argmax()]] for edge in (first, second))
        raise at_line(later, f"this edge is also on line {earlier}; give each edge once, with its total weight")
    return np.delete(np.arange(len(i)), second[repeated])


def read_edges(table: Table, request: Request) -> Contents:
    """The vertices are those that are named: sorted as numbers if all are integers, and otherwise as text."""
    start, places, width = _columns(table)
    rows, lines = range(start, len(table)), table.lines[start:]
    if not rows:
        raise InputError("it has no edges")
    ends: list[str] = []
    for k, line in zip(rows, lines, strict=True):
        cells = table[k]
        if not max(places) < len(cells) <= width or not cells[places[0]] or not cells[places[1]]:
            raise table.uneven(k, width)
        ends += label(cells[places[0]], line), label(cells[places[1]], line)
    weights = np.ones(len(rows))
    if len(places) == 3:
        weights = table.numbers(rows, slice(places[2], places[2] + 1))[:, 0]
    if not request.resistances and np.isinf(weights).any():
        raise at_line(lines[np.isinf(weights).argmax()], "the weight is infinite")
    names = sorted(set(ends))
    if all(_INTEGER.fullmatch(name) for name in names):
        names.sort(key=int)
    index, n = {name: k for k, name in enumerate(names)}, len(names)
    i, j = np.array([index[name] for name in ends]).reshape(-1, 2).T
    keep = _distinct(lines, i, j, weights)
    require_room(n, n, 2 * len(keep))
    half = sp.csr_matrix((weights[keep], (i[keep], j[keep])), shape=(n, n))
    adjacency = half + (sp.triu(half, 1) + sp.tril(half, -1)).T
    if request.resistances:
        return Contents(adjacency, "a list of pairs", names)
    return Contents(graph_matrix(adjacency), "the Laplacian of an edge list", names)
