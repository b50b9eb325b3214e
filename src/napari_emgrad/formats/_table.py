"""Reads and writes tables that people edit, in any separator and with either decimal mark.

`read_table` is for tables that are small enough to read whole. A reader of long ones can use its
parts, `split_header` and `Numbers`.
"""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from math import nan
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import EmgradError, reading
from .._units import format_bytes
from ._text import decode

Column = Sequence[str] | np.ndarray
"""Cells as text, or as an array if they are numbers already."""
Row = dict[str, Any]

FORMULA_STARTS = ("=", "+", "-", "@", "#", "\t", "\r")
"""A spreadsheet would run a cell that starts so, or our readers would take it for a comment."""
LARGEST_TABLE_BYTES = 20_000_000
"""The limit of `read_table`."""

_ESCAPED_STARTS = tuple("'" + start for start in FORMULA_STARTS)
_SEPARATORS = ",;\t|"
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
_MOST_LINES_BEFORE_HEADER = 100

# In 1,234 and 1.234, the mark may be decimal or may separate thousands.
_AMBIGUOUS_COMMA = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_AMBIGUOUS_POINT = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
# These two search a whole column, with a cell on each line.
_LINE_WITH_AMBIGUOUS_POINT = re.compile(rf"^\s*{_AMBIGUOUS_POINT.pattern}\s*$", re.MULTILINE)
_LINE_WITH_DECIMAL_COMMA = re.compile(
    rf"^(?!\s*{_AMBIGUOUS_COMMA.pattern}\s*$)[^,.\n]*,\d+\s*$", re.MULTILINE
)
# In 1,234.5 and 1,234,567, the mark can only separate thousands.
_CLEARLY_GROUPED_BY = {
    ",": re.compile(r"[-+]?\d{1,3}((,\d{3})+\.\d*|(,\d{3}){2,})"),
    ".": re.compile(r"[-+]?\d{1,3}((\.\d{3})+,\d*|(\.\d{3}){2,})"),
}
_GROUPING_SPACE = re.compile(r"(?<=\d)[ \xa0\u202f'\u2019](?=\d{3}\b)")


def column_name(cell: str) -> str:
    """Return a cell of a header as it is compared, such as "pixel_size" for "# Pixel Size"."""
    words = cell.replace("\ufeff", "").strip().lstrip("#").replace("-", " ").split()
    return "_".join(words).casefold()


def split_header(line: str, required: Sequence[str]) -> tuple[str, list[str]]:
    """Return the separator that gives the most of the required columns, and the columns' names."""
    names = {separator: _column_names(line, separator) for separator in _SEPARATORS}
    best = max(_SEPARATORS, key=lambda separator: len(set(required) & set(names[separator])))
    return best, names[best]


def _column_names(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return list(map(column_name, cells))


class Numbers:
    """Parses the numbers of one table, and refuses a value that could be read in two ways.

    Show it every column with `learn` first, so that it knows the table's decimal mark.
    """

    def __init__(self, separator: str) -> None:
        self.seen_comma = False
        """Whether any cell has had a comma that can only be decimal."""
        self._seen_point = False
        self._has_semicolons = separator == ";"

    def learn(self, cells: Column) -> None:
        """Take note of the decimal marks in a column."""
        if isinstance(cells, np.ndarray):
            self._seen_point |= bool((cells % 1).any())
            return
        text = "\n".join(cells)
        self._seen_point |= "." in text
        self.seen_comma |= "," in text and _LINE_WITH_DECIMAL_COMMA.search(text) is not None

    def parse(self, cells: Column, default: float | None) -> tuple[np.ndarray, dict[int, str]]:
        """Return a column's values, and by index what is wrong with each cell that has none.

        An empty cell stands for `default`, and is a fault if that is None.
        """
        if isinstance(cells, np.ndarray):
            return cells, {}
        values = self._parse_all_at_once(cells)
        if values is not None and np.isfinite(values).all():
            return values, {}

        values = np.full(len(cells), nan)
        faults = {}
        for index, cell in enumerate(map(str.strip, cells)):
            if not cell and default is not None:
                values[index] = default
                continue
            try:
                values[index] = self._parse_cell(cell)
            except ValueError as error:
                faults[index] = str(error)
        return values, faults

    def _parse_all_at_once(self, cells: Sequence[str]) -> np.ndarray | None:
        """Parse a column the quick way, or return None if any cell needs a closer look."""
        if self.seen_comma:
            text = "\n".join(cells)
            a_cell_has_a_line_break = text.count("\n") >= len(cells)
            if a_cell_has_a_line_break or ("." in text and _LINE_WITH_AMBIGUOUS_POINT.search(text)):
                return None
            cells = text.replace(",", ".").split("\n")
        with suppress(ValueError):
            return np.fromiter(map(float, cells), float, len(cells))
        return None

    def _parse_cell(self, cell: str) -> float:
        """Return a cell's value, or raise a ValueError whose text follows the column's name."""
        text = _GROUPING_SPACE.sub("", cell.replace("\N{MINUS SIGN}", "-"))
        if self._is_ambiguous(text):
            raise ValueError(
                f"is {cell!r}, which is ambiguous: the mark may be decimal or separate thousands. "
                "Use one decimal mark throughout, and no thousands separators"
            )
        for mark, grouped in _CLEARLY_GROUPED_BY.items():
            if grouped.fullmatch(text):
                text = text.replace(mark, "")
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = nan
        if not np.isfinite(value):
            shown = repr(cell[:40]) if cell else "empty"
            raise ValueError(f"is {shown}. Give a finite number")
        return value

    def _is_ambiguous(self, text: str) -> bool:
        if _AMBIGUOUS_COMMA.fullmatch(text):
            comma_is_decimal = self.seen_comma or (self._has_semicolons and not self._seen_point)
            return not comma_is_decimal
        return self.seen_comma and _AMBIGUOUS_POINT.fullmatch(text) is not None


class _Header(NamedTuple):
    """A table's header, with the number of its line, counted from 1."""

    line: int
    separator: str
    names: list[str]


def read_table(
    path: Path, required: Sequence[str], numbers: Sequence[str], skip: Callable[[Row], bool]
) -> list[tuple[int, Row]]:
    """Return the line number and the cells, by column name, of each row of a small table.

    The table must have the `required` columns. Cells are text, except in the columns `numbers`.
    Rows for which `skip` is true are left out before their numbers are parsed.
    """
    with reading(path):
        if path.stat().st_size > LARGEST_TABLE_BYTES:
            raise EmgradError(f"{path}: is past the limit of {format_bytes(LARGEST_TABLE_BYTES)}.")
        lines = io.StringIO(decode(path.read_bytes()), newline="").readlines()
        header = _find_header(path, lines, required)
        rows = [(line, row) for line, row in _rows_as_text(path, lines, header) if not skip(row)]

    parser = Numbers(header.separator)
    parser.learn([row[name] for _, row in rows for name in numbers])
    for name in numbers:
        values, faults = parser.parse([row[name] for _, row in rows], default=None)
        if faults:
            first = min(faults)
            line, _ = rows[first]
            raise EmgradError(f"{path}, line {line}: {name} {faults[first]}.")
        for (_, row), value in zip(rows, values.tolist(), strict=True):
            row[name] = value
    return rows


def _find_header(path: Path, lines: list[str], required: Sequence[str]) -> _Header:
    fewest_lacking = list(required)
    for number, line in enumerate(lines[:_MOST_LINES_BEFORE_HEADER], 1):
        separator, names = split_header(line, required)
        lacking = [name for name in required if name not in names]
        if not lacking:
            if repeated := [name for name in required if names.count(name) > 1]:
                raise EmgradError(f"{path}: has two columns named {repeated[0]}. Remove one.")
            return _Header(number, separator, names)
        fewest_lacking = min(fewest_lacking, lacking, key=len)
    raise EmgradError(
        f"{path}: has no column named {' or '.join(fewest_lacking)}. "
        f"Start it with the header line {','.join(required)}."
    )


def is_comment(first_cell: str) -> bool:
    """A spreadsheet's error value starts like a comment, but stands for a value that was lost."""
    return first_cell.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(first_cell.strip())


def _rows_as_text(path: Path, lines: list[str], header: _Header) -> Iterator[tuple[int, Row]]:
    """Yield the rows below the header, without blank ones, comments and repeated headers."""
    names = header.names
    reader = csv.reader(lines[header.line :], delimiter=header.separator, skipinitialspace=True)
    for cells in reader:
        line = header.line + reader.line_num
        is_blank = not "".join(cells).strip()
        if is_blank or is_comment(cells[0]) or list(map(column_name, cells)) == names:
            continue
        if "".join(cells[len(names) :]).strip():
            raise EmgradError(
                f"{path}, line {line}: has {len(cells)} values for {len(names)} columns. "
                f"Put quotation marks round values that hold a {header.separator!r}."
            )
        row: Row = dict.fromkeys(names, "")
        row.update(zip(names, map(unescape_cell, cells), strict=False))
        yield line, row


def encode_table(names: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """Return a CSV file that is safe to open in a spreadsheet, and that `read_table` reads back."""
    buffer = io.StringIO()
    table = csv.writer(buffer, lineterminator="\n")
    table.writerow(names)
    table.writerows(map(escape_cell, row) for row in rows)
    text = buffer.getvalue()
    # With a byte order mark only if a spreadsheet needs one to show the text.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "surrogateescape")


def escape_cell(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run."""
    if isinstance(cell, str) and cell.startswith(FORMULA_STARTS):
        return "'" + cell
    return cell


def unescape_cell(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell.startswith(_ESCAPED_STARTS) else cell
