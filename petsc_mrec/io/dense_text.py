"""A dense matrix or a vector in CSV or text, with or without a title, column labels and row labels."""

from collections import Counter

from ..errors import InputError
from .contents import Contents, Request, require_capacity
from .table import Table
from .text import MISSING, at_line, is_number, label, number


def is_numbering(labels: list[str]) -> bool:
    """Whether the labels just count, from 0 or from 1."""
    return labels[0] in ("0", "1") and all(name == str(k) for k, name in enumerate(labels, int(labels[0])))


def _first_data_row(table: Table) -> int:
    """Titles and headers come before the first row that is mostly numbers."""
    for k in range(len(table)):
        cells = table[k]
        numeric = [is_number(cell) or (table.width <= 2 and bool(MISSING.fullmatch(cell))) for cell in cells]
        if all(numeric) or (len(cells) >= table.width and 2 * sum(numeric[1:]) >= max(len(cells) - 1, 1)):
            return k
    raise at_line(table.lines[-1], "expected numbers, with at most one column of labels, by this last line")


def _labels(table: Table, cells: list[tuple[int, str]]) -> list[str]:
    names = [label(cell, table.lines[k]) for k, cell in cells]
    counts = Counter(names)
    for (k, _), name in zip(cells[::-1], names[::-1], strict=True):
        if counts[name] > 1 or not name:
            raise at_line(table.lines[k], f"the label {name!r} is used twice" if name else "a label is missing")
    return names


def _has_text(column: list[str]) -> bool:
    """Whether a column holds labels. One word among numbers is a mistake instead."""
    return 2 * sum(not is_number(cell) for cell in column) > len(column)


def _meanings(cells: list[str]) -> list[str | float]:
    """A spreadsheet may spell a label that is a number in one way along the top, and in another down the side."""
    return [number(cell, 0) if is_number(cell) and "," not in cell else cell for cell in cells]


def drop_remarks(table: Table) -> list[str]:
    """Hide the columns of text beside a matrix that has its labels in the first. Returns the note."""
    values = [place for place, cell in enumerate(table[len(table) - 1]) if place and is_number(cell)]
    top = len(table) - len(values)
    if len(values) < 2 or top < 0:
        return []
    above, labels, others = table[top - 1] if top else [], list[str](), dict[int, list[str]]()
    for k in range(top, len(table)):
        labels.append((cells := table[k])[0])
        for place in set(range(1, len(cells))).difference(values):
            others.setdefault(place, []).append(cells[place])
    is_headed = set(labels) <= set(above)
    if not is_headed and (not _has_text(labels) or any(map(is_number, above[1:]))):
        return []
    places = {*others, *(range(values[-1] + 1, len(above)) if is_headed else ())}
    if not places or not all(_has_text(column) for column in others.values()):
        return []
    names = [above[place] if is_headed and place < len(above) else f"number {place + 1}" for place in sorted(places)]
    table.hide(places, 1 + len(values))
    return [f"the column {name!r} is taken for remarks, and ignored" for name in names]


def lead_with_last_labels(table: Table) -> None:
    """If a square matrix has its row labels in one more column at its end, put that column first.

    Labels are all different, and are mostly text, or count the rows, or are the cells of the line above.
    """
    n = table.width - 1
    if not 1 < n <= len(table) or len(table[len(table) - 1]) != n + 1:
        return
    top = len(table) - n
    first, last = zip(*((cells[0], cells[-1]) for cells in map(table.__getitem__, range(top, len(table)))), strict=True)
    line_above = table[top - 1] if top else []
    if len(line_above) == n + 1 and all(map(is_number, line_above)):  # it is one more row of a larger matrix
        return
    above = set(_meanings(line_above))

    def are_labels(column: list[str]) -> bool:
        is_marked = _has_text(column) or is_numbering(column) or set(_meanings(column)) <= above
        return is_marked and len(set(column)) == n

    # Only words count here: in a symmetric matrix, the numbers of a column are those of a row too.
    words_are_above = set(last) <= above
    if are_labels(list(last)) and not are_labels(list(first)) and (words_are_above or all(map(is_number, first))):
        table.lead_with(n)


def read_matrix(table: Table) -> Contents:
    start, width = _first_data_row(table), table.width
    top = table[start]
    column = [table[k][0] for k in range(start, len(table))]
    # Labels that are numbers show by the shape, by counting, or by being the same along both sides.
    below, tall = column[1:], len(column) > 1
    could_label = len(set(below)) == len(below) and not MISSING.fullmatch(top[0])
    cornered = could_label and not is_number(top[0]) and _meanings(top[1:]) == _meanings(below)
    if tall and (cornered or (top == below and len(top) < width) or (len(below) == len(top) and is_numbering(top))):
        start, column = start + 1, below
        width = len(table[start]) if len(column) < 3 else width
    n, above = len(column), table[start - 1] if start else []
    counted = is_numbering(column) and (width > 3 or bool(above))  # three bare columns may be edges
    labelled = width == n + 1 and (_has_text(column) or counted or above[-n:] == column or "" in above[:1])
    rows = range(start, len(table))
    table.require_width(rows, width)
    if n != width - labelled:
        table.numbers(rows, slice(int(_has_text(column)), None))  # a stray word is the likelier cause
        advice = "; for an edge list, pass --format edges" if width <= 3 else ""
        raise InputError(
            f"the matrix is not square: it has {n} rows of {width - _has_text(column)} numbers from line "
            f"{table.lines[start]} on{advice}"
        )
    require_capacity(n, n)
    values = table.numbers(rows, slice(int(labelled), None))
    headed = len(above) in (n, width) and all(above[-n:])
    names = _labels(table, list(zip(rows, column, strict=True))) if labelled else None
    heads = _labels(table, [(start - 1, cell) for cell in above[-n:]]) if headed else None
    if names and heads and names != heads and set(names) == set(heads):
        place = {name: k for k, name in enumerate(heads)}
        values = values[:, [place[name] for name in names]]
    return Contents(values, "dense text", heads if heads and (not names or is_numbering(names)) else names)


def read_vector(table: Table, request: Request) -> Contents:
    """One column, one row, or labels and a column."""
    start, width = _first_data_row(table), table.width
    if table[start] in (["0"], ["", "0"]) and len(table[len(table) - 1]) == 2:  # pandas's name for a Series
        start += 1
    rows = range(start, len(table))
    top = table[start]
    if len(rows) == 1 and all(map(is_number, top)):
        heads = table[start - 1] if start else []
        names = _labels(table, [(start - 1, cell) for cell in heads]) if len(heads) == len(top) > 1 else None
        return Contents(table.numbers(rows, slice(None))[0], "text", names)
    if width == 1:
        table.require_width(rows, 1)
        values = table.numbers(rows, slice(None))[:, 0]
        if top == ["0"] and len(values) - 1 == request.rows:
            return Contents(
                values[1:], "text", notes=["its first line, '0', is taken for a heading, as pandas writes one"]
            )
        doubt = top == ["0"] and len(rows) > 1 and all("." in table[k][0] for k in rows[1:])
        return Contents(values, "text", notes=["its first line, '0', is taken for a value, not a heading"] * doubt)
    column = [table[k][0] for k in rows]
    indexed = start > 0 and not table[start - 1][0]
    if width > 2 or (not indexed and not _has_text(column) and any("." in cell for cell in column)):
        raise at_line(table.lines[start], f"a vector has one column of numbers, but this has {width} columns")
    headed = start and len(table[start - 1]) == 2
    unsettled = table.delimiter == "," and not (headed or request.decimal or _has_text(column))
    if unsettled and all(table[k][-1][:1].isdigit() and "." not in table[k][-1] for k in rows):
        raise at_line(
            table.lines[start],
            f"{','.join(top)!r} could be one number, or a label and a number; say --decimal comma or point",
        )
    table.require_width(rows, 2)
    values = table.numbers(rows, slice(1, None))[:, 0]
    return Contents(values, "text", _labels(table, list(zip(rows, column, strict=True))))
