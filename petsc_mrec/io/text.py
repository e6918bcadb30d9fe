"""From the bytes of a text file to its lines and numbers, as people, spreadsheets and Fortran write them."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path

from ..errors import InputError
from .disk import FilePath, require_memory

COMMENTS = ("#", "%", "!", "//", "```")
MISSING = re.compile(r"n/?a|null|none|#N/A|#[A-Z/0]+[!?]", re.I)
"""What programs write in place of a number."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Parsing takes up to about this many times the size of the text.
_MEMORY_OVER_FILE_SIZE = 4
_WHOLE = re.compile(r"-?\d+(?:\.\d*(?:[eE][+-]\d\d?)?)?")
_INVISIBLE = str.maketrans({"\ufeff": None, "\u200b": None, "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u3000": " "})
_UNDECODED = re.compile("[\udc80-\udcff]")
# Fortran writes D for E, and drops the letter when an exponent has three digits.
_EXPONENT = re.compile(r"(?<=[\d.,])(?:[dD]|(?=[+-]\d{3}$))(?=[+-]?\d+$)")
_SPELLINGS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.I
    )
    for decimal, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
_SPECIAL = re.compile(r"[+-]?(?:nan|inf|infinity)", re.I)
_TO_PYTHON = {"point": str.maketrans("", "", ", '’"), "comma": str.maketrans(",", ".", ". '’")}


def _encoding(data: bytes, stated: str | None) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even, odd = (data[start:400:2].count(0) for start in (0, 1))
    if stated is None and max(even, odd) > len(data[:400]) / 4 > 4 * min(even, odd):  # ASCII in UTF-16, unmarked
        return "utf-16-le" if odd > even else "utf-16-be"
    return stated or "utf-8"


def read_text(path: FilePath, encoding: str | None = None) -> str:
    """The text, with ``\\n`` ending its lines. Bytes that do not decode matter only inside a `label`."""
    require_memory(_MEMORY_OVER_FILE_SIZE * Path(path).stat().st_size, "reading it as text")
    data = Path(path).read_bytes()
    try:
        text = data.decode(_encoding(data, encoding), "surrogateescape")
    except LookupError:
        raise InputError(f"{encoding!r} is not the name of an encoding") from None
    if "\0" in text:
        raise InputError("it is not text, nor one of the binary formats: PETSc, .npy, .npz and .mat")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if not text.isascii():
        text = text.translate(_INVISIBLE)
    if not text or text.isspace():
        raise InputError("the file is empty")
    return text


def numbered_lines(text: str) -> Iterator[tuple[int, int, str]]:
    """Each line with its number and its offset, without a list of them all."""
    line = start = 0
    while start <= len(text):
        end = text.find("\n", start)
        line, end = line + 1, len(text) if end < 0 else end
        yield line, start, text[start:end]
        start = end + 1


def whole_numbers(names: Sequence[str]) -> list[str]:
    """If all the labels are integers, those written as floats, ``2.0`` or ``2.0e+00``, become plain ones."""
    if not all(_WHOLE.fullmatch(name) and ("." not in name or float(name).is_integer()) for name in names):
        return list(names)
    return [str(int(Decimal(name))) if "." in name else name for name in names]


def is_comment(row: str) -> bool:
    """A spreadsheet's ``#DIV/0!`` is not one."""
    row = row.lstrip()
    return row.startswith(COMMENTS) and not (row.startswith("#") and row[:4].isupper() and MISSING.match(row))


def at_line(line: int, fault: str) -> InputError:
    return InputError(f"line {line}: {fault}")


def label(cell: str, line: int) -> str:
    """A vertex's name, without the ``="…"`` that keeps it as text in a spreadsheet."""
    if not cell.isascii() and _UNDECODED.search(cell):
        shown = _UNDECODED.sub("?", cell)
        raise at_line(line, f"the label {shown!r} is not UTF-8; name the file's encoding, as in --encoding cp1252")
    if len(cell) > 2 and cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1].replace('""', '"')
    return unicodedata.normalize("NFC", cell)


def _value(cell: str, decimal: str) -> float | None:
    plain = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    plain = _EXPONENT.sub("e", plain)
    if _SPELLINGS[decimal].fullmatch(plain) or _SPECIAL.fullmatch(plain):
        return float(plain.translate(_TO_PYTHON[decimal]))
    return None


def is_number(cell: str) -> bool:
    return _value(cell, "point") is not None or _value(cell, "comma") is not None


def number(cell: str, line: int, decimal: str = "point") -> float:
    value = _value(cell, decimal)
    if value is not None:
        return value
    if is_number(cell):
        raise at_line(line, f"{cell!r} does not have the decimal {decimal} that the other numbers have")
    raise at_line(line, f"{cell!r} is not a number" if cell else "a cell is empty; write 0 for a zero")


def decimal_mark(cells: Iterable[tuple[int, str]], stated: str | None, usual: str = "point") -> str:
    """``point`` or ``comma``, from the first of these numbered cells that can be read in only one way.

    Failing that, a cell such as ``1,234`` has the `usual` mark of its kind of file, or else is ambiguous.
    """
    if stated is not None:
        return stated
    doubt = None
    for line, cell in cells:
        if "," in cell or "." in cell:
            readings = [decimal for decimal in _SPELLINGS if _value(cell, decimal) is not None]
            if len(readings) == 1:
                return readings[0]
            if readings and ("," if usual == "point" else ".") in cell:
                doubt = doubt or at_line(
                    line, f"{cell!r} could have decimals or thousands; say which with --decimal point or comma"
                )
    if doubt:
        raise doubt
    return usual
