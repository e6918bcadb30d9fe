"""Delimited text as rows of cells, whatever its delimiter, quoting, comments and padding."""

import csv
import re
from array import array
from collections import Counter
from collections.abc import Iterator, Set

import numpy as np

from ..errors import InputError
from .text import at_line, decimal_mark, is_comment, is_number, number, numbered_lines

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.I)
_QUOTED = re.compile(r'"[^"]*"')
_REMARK = re.compile(r"\s#(\s.*)?$")
_FILLER = ' \t,;|"\f\v'
# The delimiter is judged from this many lines, spread over the file.
_SAMPLED_LINES = 15


def _delimiter_of(line: str, decimal: str | None) -> str:
    bare = _QUOTED.sub("q", line).strip()
    for delimiter in ";\t|":
        if delimiter in bare:
            return " " if delimiter == "\t" and " " in bare and all(map(is_number, bare.split())) else delimiter
    words = bare.split()
    decimal_commas = len(words) > 1 and is_number(words[-1]) and not any("," in (w[0], w[-1]) for w in words)
    decimal_commas = decimal_commas and all(is_number(word) for word in words if "," in word)
    return "," if "," in bare and decimal != "comma" and not decimal_commas else " "


class Table:
    """The lines that hold anything, split on demand so that a large matrix is never held as strings."""

    def __init__(self, text: str, decimal: str | None = None, data_lines: Set[int] = frozenset()) -> None:
        """The `data_lines` are rows even if they start as comments do."""
        self.lines = array("I")
        """The number in the file of each row."""
        self.preamble: list[str] = []
        """The comments above the first row."""
        self._text, self._starts, self._comments = text, array("q"), array("q")
        self._decimal, self._data_lines, declared = decimal, data_lines, None
        for line, start, row in numbered_lines(text):
            if not self.lines and (found := _DECLARED.fullmatch(row.strip(" "))):
                declared = found[1]
            elif is_comment(row) and line not in data_lines:
                self._comments.extend((line, start))
                self.preamble += [] if self.lines else [row]
            elif row.strip(_FILLER):
                self.lines.append(line)
                self._starts.append(start)
        sample = np.unique(np.linspace(len(self) - 1, 0, min(len(self), _SAMPLED_LINES)).astype(int))[::-1]
        votes = Counter(_delimiter_of(self.row(k), decimal) for k in sample)
        self.delimiter = declared or max(votes, key=lambda mark: votes[mark] * (1 if mark == " " else 3), default=" ")
        self._margin = self._leader = 0
        self._hidden: Set[int] = frozenset()
        while self.delimiter != " " and self.lines and not any(self[k][0] for k in range(len(self))):
            self._margin += 1
        widths = Counter(len(self[k]) for k in sample)
        self.width = max(widths, key=lambda width: (widths[width], width * (len(sample) > 2)), default=0)
        """The usual number of cells in a row."""

    def __len__(self) -> int:
        return len(self.lines)

    def _from(self, start: int) -> str:
        end = self._text.find("\n", start)
        row = self._text[start : None if end < 0 else end]
        return _REMARK.sub("", row) if "#" in row and '"' not in row else row

    def row(self, k: int) -> str:
        return self._from(self._starts[k])

    def comments(self) -> Iterator[tuple[int, str]]:
        return zip(self._comments[::2], map(self._from, self._comments[1::2]), strict=True)

    def with_lines(self, lines: Set[int]) -> "Table":
        """A table in which these comments are rows too."""
        return Table(self._text, self._decimal, self._data_lines | lines)

    def clear(self) -> None:
        self._text, self._starts, self.lines = "", array("q"), array("I")

    def __getitem__(self, k: int) -> list[str]:
        return self.split(self.row(k), self.lines[k])

    def split(self, row: str, line: int = 0) -> list[str]:
        """The cells of a row, trimmed, without the empty ones at its end."""
        if '"' in row:
            row = row.replace("\t", " ").strip() if self.delimiter == " " else row
            try:
                cells = next(csv.reader([row], delimiter=self.delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise at_line(line, str(error)) from None
        else:
            cells = row.split(None if self.delimiter == " " else self.delimiter)
        cells = list(map(str.strip, cells[self._margin :]))
        if self._hidden:
            cells = [cell for place, cell in enumerate(cells) if place not in self._hidden]
        if 0 < self._leader < len(cells):
            cells.insert(0, cells.pop(self._leader))
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
        return cells or [""]

    def hide(self, places: Set[int], width: int) -> None:
        """These columns, which leaves so many."""
        self._hidden, self.width = places, width

    def lead_with_labels(self) -> None:
        """If the last rows have text in just one column, put that column first."""
        texts = [[p for p, cell in enumerate(self[k]) if cell and not is_number(cell)] for k in range(len(self))[-2:]]
        if not self._leader and len(texts) == 2 and texts[0] == texts[1] and len(texts[0]) == 1:
            self._leader = texts[0][0]

    def lead_with(self, place: int) -> None:
        """Put this column first, in the rows that have it."""
        self._leader = place

    def _cells(self, rows: range, columns: slice) -> Iterator[tuple[int, str]]:
        return ((self.lines[k], cell) for k in rows for cell in self[k][columns])

    def uneven(self, k: int, width: int) -> InputError:
        found = len(self[k]) if len(self[k]) != width else sum(map(bool, self[k]))
        return at_line(self.lines[k], f"expected {width} cells, as in the other rows, but found {found}")

    def require_width(self, rows: range, width: int) -> None:
        for k in rows:
            if len(self[k]) != width:
                raise self.uneven(k, width)

    def numbers(self, rows: range, columns: slice) -> np.ndarray:
        """The values in these columns, which all the rows have."""
        usual = "comma" if self.delimiter == ";" else "point"
        plain = usual == "point" and not any(('"' if self.delimiter == "," else ",") in self.row(k) for k in rows)
        decimal = decimal_mark(() if plain else self._cells(rows, columns), self._decimal, usual)
        values = np.empty((len(rows), len(self[rows[0]][columns])))
        for place, k in enumerate(rows):
            cells, line = self[k], self.lines[k]
            try:
                if decimal != "point" or "_" in "".join(cells[columns]):
                    raise ValueError
                values[place] = list(map(float, cells[columns]))
            except ValueError:
                values[place] = [number(cell, line, decimal) for cell in cells[columns]]
        if (undefined := np.isnan(values).any(axis=1)).any():
            raise at_line(self.lines[rows[undefined.argmax()]], "a value is NaN")
        return values
