"""Lists with two vertices, or a row and a column, and perhaps a value on each line."""

import re
import unicodedata
from array import array
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .columns import Columns, columns
from .contents import Contents, Numerals, Request, graph_matrix, mirrored, require_capacity
from .table import Table
from .text import at_line, is_comment, is_number, label, number, whole_numbers


def _vertices(table: Table, found: Columns) -> tuple[np.ndarray, Sequence[str]]:
    """The two vertices of each row, and the names of all: sorted as numbers if they are, and otherwise as text."""
    # An integer stands for itself, which spares a string; any other name gets a negative code.
    codes, texts, spellings, merged = array("q"), dict[str, int](), dict[str, str](), ""
    (a, b), last = found.ends, max(*found.ends, found.value or 0)
    for k in range(found.start, len(table)):
        cells = table[k]
        if not last < len(cells) <= found.width or not cells[a] or not cells[b]:
            raise table.uneven(k, found.width)
        for cell in cells[a], cells[b]:
            if cell.isdecimal() and cell.isascii() and len(cell) < 19 and (cell[0] != "0" or cell == "0"):
                codes.append(int(cell))
            else:
                codes.append(texts.setdefault(name := label(cell, table.lines[k]), -1 - len(texts)))
                if not cell.isascii() and spellings.setdefault(unicodedata.normalize("NFC", cell), cell) != cell:
                    merged = name
    if merged:
        found.notes.append(f"the spellings of {merged!r} differ only by Unicode composition, and are one vertex")
    distinct = np.unique(np.frombuffer(codes, np.int64))
    ends = np.searchsorted(distinct, np.frombuffer(codes, np.int64)).astype(np.int32).reshape(-1, 2)
    if not texts:
        return ends, Numerals(distinct)
    spelled = [*reversed(texts), *map(str, distinct[len(texts) :])]
    del codes, texts, spellings
    names, places = np.unique(np.array(whole_numbers(spelled), object), return_inverse=True)
    if all(is_number(name) and "," not in name for name in names):
        values = [int(name) if name.removeprefix("-").isdecimal() else number(name, 0) for name in names]
        order = np.argsort(np.array(values, object), kind="stable")
        names, places = names[order], np.argsort(order)[places]
    return places.astype(np.int32)[ends], names.tolist()


def _look_alikes(names: list[str]) -> list[str]:
    """A note on labels that differ only in how they are written. A mark between digits tells numbers apart."""
    seen, pairs = dict[int, str](), list[tuple[str, str]]()
    for name in names:
        plain = re.sub(r"(?<!\d)[\W_]+|[\W_]+(?![\W_\d])", "", unicodedata.normalize("NFKC", name).casefold())
        if plain and (first := seen.setdefault(hash(re.sub(r"[\W_]+", ".", plain)), name)) != name:
            pairs.append((first, name))
    more = f", as do {len(pairs) - 1} more pairs" * (len(pairs) > 1)
    text = (
        "the labels {!r} and {!r} differ only by case, spacing, punctuation or Unicode width{}, "
        "and are taken for different vertices"
    )
    return [text.format(*pairs[0], more)] if pairs else []


def _commented_edges(table: Table, found: Columns, marked: set[str]) -> dict[int, str]:
    """The comments that would be edges if their first label could start with that mark, by line."""
    below = table.lines[found.start - 1] if found.start else 0
    edges = {}
    for line, row in table.comments():
        cells = table.split(row.replace('"', ""))
        if line <= below or len(cells) != found.width or not cells[0].strip("#%!/`") or len(cells[0].split()) > 1:
            continue
        if cells[0] in marked or found.value is None or is_number(cells[found.value]):
            edges[line] = cells[0][0]
    return edges


def _distinct(lines: array, ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Which edges to keep. One that is given in both directions with one weight counts once."""
    keys = ends.min(axis=1).astype(np.int64) << 32
    keys += ends.max(axis=1).astype(np.int64) << 1
    keys += ends[:, 0] > ends[:, 1]
    order = np.argsort(keys, kind="stable")
    keys.sort()
    keys >>= 1
    repeated = np.flatnonzero(keys[:-1] == keys[1:])
    first, second = order[repeated], order[repeated + 1]
    clash = (ends[first, 0] == ends[second, 0]) | (weights[first] != weights[second])
    if clash.any():
        earlier, later = sorted(lines[edge[clash.argmax()]] for edge in (first, second))
        raise at_line(later, f"this edge is also on line {earlier}; give each edge once, with its total weight")
    keep = np.ones(len(ends), bool)
    keep[second] = False
    return keep


def _entries(ends: np.ndarray, values: np.ndarray, names: Sequence[str], notes: list[str]) -> Contents:
    """Repeated entries add up, and one triangle stands for both."""
    n, first, labels = len(names), 0, None
    if all(name.isdecimal() for name in names):
        numbers = np.array(list(map(int, names)))
        first = int(numbers[0] > 0)
        ends, n = numbers[ends] - first, int(numbers[-1]) + 1 - first
        notes.append(f"rows and columns count from {first}")
    else:
        labels = names
    require_capacity(n, n, len(values))
    matrix = sp.csr_matrix((values, tuple(ends.T)), shape=(n, n))
    if (ends[:, 0] < ends[:, 1]).any() != (ends[:, 0] > ends[:, 1]).any():
        matrix = mirrored(matrix, 1)
        notes.append("only one triangle is given, and the other is taken to mirror it")
    return Contents(matrix, "a list of entries", labels, first, notes)


def read_list(table: Table, request: Request, attributes: bool = False) -> Contents:
    """A graph's Laplacian, or the matrix whose entries are listed. The table is emptied, to make room."""
    found = columns(table, request, attributes)
    if found.start >= len(table):
        raise InputError("it has no edges")
    ends, names = _vertices(table, found)
    texts = [] if isinstance(names, Numerals) else [name for name in names if not is_number(name)]
    if texts and 2 * len(texts) < len(names):
        if found.meaning == "entry":
            raise InputError(f"{texts[0]!r} is not the number of a row or column")
        found.notes.append(f"most vertices are numbers, but {texts[0]!r} is taken for one too")
    found.notes += _look_alikes(texts)
    if doubtful := _commented_edges(table, found, marked := set(filter(is_comment, texts))):
        marks = {name[0] for name in marked}
        if restored := {line for line, mark in doubtful.items() if mark in marks}:
            contents = read_list(table.with_lines(restored), request, attributes)
            contents.notes.append(f"line {min(restored)} and its like are edges, as labels start with the same mark")
            return contents
        found.notes.append(
            f"line {min(doubtful)} and its like ({len(doubtful)} in all) are skipped as comments, but look like edges; "
            "put such a label in quotes to keep it"
        )
    lines, values = table.lines[found.start :], np.ones(len(ends))
    if found.value is not None:
        values = table.numbers(range(found.start, len(table)), slice(found.value, found.value + 1))[:, 0]
    table.clear()
    if found.meaning == "resistance":
        if (values <= 0).any():
            raise at_line(lines[(values <= 0).argmax()], "a resistance must be positive")
        values = 1 / values
    if not request.resistances and np.isinf(values).any():
        raise at_line(lines[np.isinf(values).argmax()], "the weight is infinite")
    if found.meaning == "entry":
        return _entries(ends, values, names, found.notes)
    keep, n = _distinct(lines, ends, values), len(names)
    twice, links = np.count_nonzero(~keep), np.count_nonzero(ends[:, 0] != ends[:, 1])
    if 0 < 2 * twice < links:
        found.notes.append(f"directions are ignored: {twice} of the edges are given both ways, and count once")
    require_capacity(n, n, 2 * len(keep))
    matrix = sp.csr_matrix((values[keep], tuple(ends[keep].T)), shape=(n, n))
    del lines, ends, values
    matrix = matrix + (matrix - sp.diags(matrix.diagonal())).T
    if request.resistances:
        return Contents(matrix, "a list of pairs", names, 0, found.notes)
    matrix = graph_matrix(matrix)
    return Contents(matrix, "the Laplacian of an edge list", names, 0, found.notes, is_graph=True)
