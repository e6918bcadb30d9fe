"""What the columns of an edge list or of a list of entries mean. Every guess leaves a note for the report."""

import io
import re
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from .contents import Request
from .table import Table
from .text import at_line, is_number, numbered_lines

HEADER = ("source", "target", "weight")
_END = re.compile(
    r"(source|target|src|dst|dest|destination|from|to|tail|head|start|end|node|vertex|bus)(node|vertex|bus)?(id)?[12ab]?"
)
_INDEX = re.compile(r"(row|col|column)(s|id|idx|ind|index)?")
_LETTERS = (["u", "v"], ["i", "j"])
_WEIGHT = re.compile(r"(edge)?weight|w$|conductance")
_RESISTANCE = re.compile(r"resist|r?ohms?$|r$")
_ENTRY = re.compile(r"(values?|val|entry|data|x|v|a|aij)$")
_SPARE = re.compile(r".*(time|timestamp|date|year)|(edge|link|line)?(id|index|key|name|label|type)|ts|unnamed\d+")
_ATTRIBUTES = re.compile(r"([ \t,;|])\{('.*)?\}[ \t]*$", re.M)
# A header, or the first edge, is looked for among this many rows.
_HEADER_SEARCH_ROWS = 30


@dataclass
class Columns:
    start: int
    """The first row of data."""
    width: int
    ends: list[int]
    value: int | None = None
    meaning: str = "weight"
    """Of the value: ``weight``, ``resistance`` or ``entry``."""
    notes: list[str] = field(default_factory=list)


def _words(cells: list[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", cell).lower() for cell in cells]


def _is_linked(table: Table, k: int) -> bool:
    """Whether one of a row's first two cells is a vertex of another row."""
    ends = set(table[k][:2])
    return any(ends.intersection(table[row][:2]) for row in range(len(table)) if row != k)


def _ends(cells: list[str]) -> list[int] | None:
    """The places of the two headings that name an edge's ends, or an entry's row and column."""
    words = _words(cells)
    for heading in (_END, _INDEX):
        ends = [place for place, word in enumerate(words) if heading.fullmatch(word)]
        if len(ends) == 2 and words[ends[0]] != words[ends[1]] and not any(map(is_number, cells)):
            return ends[::-1] if words[ends[0]].startswith("col") else ends
    first = int(not words[0])
    if words[first : first + 2] in _LETTERS and not any(map(is_number, cells)):
        return [first, first + 1]
    return None


def _header(table: Table) -> tuple[int, list[str], list[int]] | None:
    """The first row below a header that names the ends, its headings, and the places of the ends."""
    for k in range(min(len(table), _HEADER_SEARCH_ROWS)):
        cells = table[k]
        if (ends := _ends(cells)) and (len(cells) > 2 or not _is_linked(table, k)):
            return k + 1, cells, ends
    for text in [text for row in table.preamble if (text := row.strip("#%!/ \t"))][-1:]:  # as SNAP and NumPy write it
        cells = max(table.split(text), text.split(), key=len)
        if len(cells) == table.width and (ends := _ends(cells)):
            return 0, cells, ends
    return None


def _is_square(table: Table, start: int) -> bool:
    """Whether the rows from `start` on are a symmetric matrix, whose labels happen to be words like ``bus1``."""
    rows = [table[k][start - len(table) :] for k in range(start, len(table))]
    if len(rows) < 2 or not all(len(row) == len(rows) and all(map(is_number, row)) for row in rows):
        return False
    try:
        values = np.array(rows, float)
    except ValueError:  # a spelling that only the matrix's reader knows
        return rows == [list(column) for column in zip(*rows, strict=True)]
    return bool(np.allclose(values, values.T, rtol=1e-3, atol=1e-6 * np.abs(values).max()))


def looks_like_list(table: Table) -> bool:
    """Whether a header or labels in the second column show it. Bare numbers could be a matrix."""
    if (header := _header(table)) is not None:
        return not (len(table) - header[0] <= table.width and _is_square(table, header[0]))
    last = [table[k] for k in range(max(len(table) - 2, 0), len(table))]
    return table.width in (2, 3) and all(len(c) > 1 and not any(map(is_number, c[:2])) for c in last)


def without_attributes(text: str, request: Request) -> tuple[str, list[str]] | None:
    """NetworkX's ``a b {'weight': 2.0}`` as ``a b 2.0``, with notes; or None if the text is not of that kind."""
    if not _ATTRIBUTES.search(text[:4096]):
        return None
    key, plain, others, used = request.weight or "weight", io.StringIO(), set(), False
    wanted = re.compile(rf"'{re.escape(key)}': (?:np\.\w+\()?([^,)]+)")
    for _, _, row in numbered_lines(text):
        if found := _ATTRIBUTES.search(row):
            value = wanted.search(found[2] or "")
            others.update(re.findall(r"'([^']*)':", found[2] or ""))
            row, used = row[: found.end(1)] + (value[1] if value else "1"), used or bool(value)
        plain.write(row + "\n")
    if request.weight not in (None, "none") and not used:
        raise InputError(f"no edge has the attribute {key!r}")
    ignored = ", ".join(sorted(others - {key})) if request.weight is None else ""
    return plain.getvalue(), [f"edge attributes ignored: {ignored}; --weight NAME makes one the weight"] * bool(ignored)


def _first_edge(table: Table, request: Request) -> int:
    """The first row of data, where no header names the ends."""
    width = table.width
    if width < 2 or (width > 3 and request.weight is None):
        advice = "; name the weight's column, as in --weight 3, or say --weight none" * (width > 3)
        raise InputError(f"an edge is two vertices and perhaps a weight, but most lines have {width} cells{advice}")
    numbered = all(map(is_number, table[len(table) - 1][:2]))
    for k in range(min(len(table), _HEADER_SEARCH_ROWS)):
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
            return k
    raise InputError(f"it has no edge in its first {_HEADER_SEARCH_ROWS} rows")


def _has_row_names(table: Table, k: int) -> bool:
    """Whether row k heads columns that follow one of row names: by an empty cell, or as R does, by having none."""
    if not 0 <= k < len(table) - 1 or table.width < 3:
        return False
    cells = table[k]
    if len(cells) == table.width:
        return not cells[0] and all(cells[1:]) and bool(table[k + 1][0])
    return len(cells) == table.width - 1 and all(table.row(row).startswith('"') for row in (k, k + 1))


def _by_position(table: Table, request: Request) -> tuple[Columns, list[str]]:
    """The ends are the first two columns after any row names. Also returns the headings, if there are some."""
    width = table.width
    for k in range(min(len(table), _HEADER_SEARCH_ROWS)):
        if _has_row_names(table, k) and (k == 0 or len(table[k - 1]) < width - 1):
            note = "the first column is taken for row names"
            return Columns(k + 1, width, [1, 2], notes=[note]), ["", *table[k][1 - width :]]
    start = _first_edge(table, request)
    found, top, rest = Columns(start, width, [0, 1]), table[start], range(start + 1, len(table))
    if start and len(table[start - 1]) == width:
        return found, table[start - 1]
    if rest and top == list(map(str, range(width))):  # pandas's headings for columns without names
        alone = not _is_linked(table, start)
        is_header = alone and not any(table[k][-1].isdecimal() and table[k][0].isdecimal() for k in rest)
        found.start += is_header
        if alone or table.delimiter != " ":
            found.notes.append(
                f"line {table.lines[start]}, {table.row(start)!r}, is taken for "
                f"{'a header' if is_header else 'an edge, but could be a header'}; the header "
                f"'{' '.join(HEADER[:width])}' just above the first edge settles it"
            )
    return found, []


def _named(headings: list[str], found: Columns, name: str) -> int | None:
    """The column that ``--weight`` names."""
    if name == "none":
        return None
    places = [place for place, heading in enumerate(headings) if heading.lower() == name.lower()]
    place = places[0] if places else int(name) - 1 if name.isdecimal() else -1
    if not 0 <= place < found.width or place in found.ends:
        raise InputError(f"--weight {name} is not the heading or the number of a column beside the two vertices")
    return place


def _value(table: Table, headings: list[str], found: Columns) -> int | None:
    """The column whose heading says that it is the value; or else the only one whose heading does not deny it."""
    if not headings:
        return 2 if found.width == 3 else None
    words = _words(headings)
    others = [place for place, word in enumerate(words) if word and place not in found.ends]
    known = ([p for p in others if heading.match(words[p])] for heading in (_WEIGHT, _RESISTANCE, _ENTRY))
    stated = next(filter(None, known), [])
    top = [table[k] for k in range(found.start, min(len(table), found.start + _HEADER_SEARCH_ROWS))]
    numeric = [place for place in others if any(place < len(cells) and is_number(cells[place]) for cells in top)]
    possible = stated or [place for place in numeric if not _SPARE.fullmatch(words[place])]
    if len(possible) > 1:
        raise at_line(
            table.lines[max(found.start - 1, 0)],
            "several columns could be the weight; name one of them 'weight', or pass --weight NAME or --weight none",
        )
    if possible and not stated:
        found.notes.append(f"the column {headings[possible[0]]!r} is taken for the weight; --weight none ignores it")
    if others and not possible:
        found.notes.append(
            f"every weight is 1, and the column {headings[others[0]]!r} is ignored; --weight NAME makes one the weight"
        )
    return possible[0] if possible else None


def columns(table: Table, request: Request, attributes: bool = False) -> Columns:
    """With `attributes` the table came from `without_attributes`, which has chosen the weight."""
    if attributes:
        found, headings = Columns(0, 3, [0, 1], 2), [*HEADER[:2], request.weight or HEADER[2]]
    else:
        if (header := _header(table)) is not None:
            start, headings, ends = header
            shift = int(len(headings) < table.width and _has_row_names(table, start - 1))
            headings = [""] * shift + headings
            found = Columns(start, len(headings), [place + shift for place in ends])
        else:
            found, headings = _by_position(table, request)
        found.value = _named(headings, found, request.weight) if request.weight else _value(table, headings, found)
    words = _words(headings) or [""] * found.width
    first, value = words[found.ends[0]], "" if found.value is None else words[found.value]
    if request.resistances:
        return found
    if request.format == "triplets":
        found.meaning = "entry"
    elif _RESISTANCE.match(value):
        found.meaning = "resistance"
        found.notes.append("each weight is 1 / resistance; for effective resistances, use recover --resistances")
    elif request.format is None and value and (_INDEX.fullmatch(first) or first == "i"):
        if _WEIGHT.match(value) or (first == "i" and not _ENTRY.match(value)):
            found.notes.append("the lines are taken for edges; --format triplets reads them as entries of the matrix")
        else:
            found.meaning = "entry"
            found.notes = ["the lines are taken for entries of the matrix; --format edges reads them as a graph"]
    if found.meaning == "entry" and found.value is None:
        raise InputError("an entry is a row, a column and a value, but there is no column of values")
    return found
