"""Headers and numbers of a table, in any separator and with either decimal mark."""

import csv
import re
from collections.abc import Sequence
from math import nan

import numpy as np

Cells = Sequence[str] | np.ndarray

_SEPARATORS = ",;\t|"
_MAYBE_THOUSANDS = r"[-+]?[1-9]\d{{0,2}}{mark}\d{{3}}"
_DOUBTFUL_COMMA = re.compile(_MAYBE_THOUSANDS.format(mark=","))
_DOUBTFUL_POINT = re.compile(_MAYBE_THOUSANDS.format(mark=r"\."))
_ANY_DOUBTFUL_POINT = re.compile(rf"^\s*{_DOUBTFUL_POINT.pattern}\s*$", re.MULTILINE)
_CLEAR_COMMA = re.compile(rf"^(?!\s*{_DOUBTFUL_COMMA.pattern}\s*$)[^,.\n]*,\d+\s*$", re.MULTILINE)
_GROUPED = {
    ".": re.compile(r"[-+]?\d{1,3}((,\d{3})+\.\d*|(,\d{3}){2,})"),
    ",": re.compile(r"[-+]?\d{1,3}((\.\d{3})+,\d*|(\.\d{3}){2,})"),
}
_GROUPING_SPACE = re.compile(r"(?<=\d)[ \xa0\u202f'\u2019](?=\d{3}\b)")


def column_name(cell: str) -> str:
    return cell.replace("\ufeff", "").strip().lstrip("#").strip().casefold()


def split_header(line: str, required: Sequence[str]) -> tuple[str, list[str]]:
    """The separator that gives the most of the required columns, and the columns' names."""
    splits = []
    for separator in _SEPARATORS:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = []
        splits.append((separator, list(map(column_name, cells))))
    return max(splits, key=lambda split: len(set(required) & set(split[1])))


class Numbers:
    """Learns the decimal mark from the table, and refuses a value that could be read both ways."""

    def __init__(self, separator: str) -> None:
        self._semicolons = separator == ";"
        self.seen_comma = self._seen_point = False

    def learn(self, cells: Cells) -> None:
        if isinstance(cells, np.ndarray):
            self._seen_point |= bool((cells % 1).any())
            return
        text = "\n".join(cells)
        self._seen_point |= "." in text
        self.seen_comma |= "," in text and _CLEAR_COMMA.search(text) is not None

    def parse(self, cells: Cells, default: float | None) -> tuple[np.ndarray, dict[int, str]]:
        """The values, and what is wrong with each cell that has none."""
        if isinstance(cells, np.ndarray):
            return cells, {}
        try:
            values = self._parse_plain(cells)
            if np.isfinite(values).all():
                return values, {}
        except ValueError:
            pass
        values, faults = np.full(len(cells), nan), {}
        for index, cell in enumerate(map(str.strip, cells)):
            try:
                values[index] = default if default is not None and not cell else self._number(cell)
            except ValueError as error:
                faults[index] = str(error)
        return values, faults

    def _parse_plain(self, cells: Sequence[str]) -> np.ndarray:
        count = len(cells)
        if self.seen_comma:
            text = "\n".join(cells)
            if ("." in text and _ANY_DOUBTFUL_POINT.search(text)) or text.count("\n") >= count:
                raise ValueError
            cells = text.replace(",", ".").split("\n")
        return np.fromiter(map(float, cells), float, count)

    def _number(self, cell: str) -> float:
        text = _GROUPING_SPACE.sub("", cell.replace("\u2212", "-"))
        comma_is_decimal = self.seen_comma or (self._semicolons and not self._seen_point)
        if (_DOUBTFUL_COMMA.fullmatch(text) and not comma_is_decimal) or (
            _DOUBTFUL_POINT.fullmatch(text) and self.seen_comma
        ):
            raise ValueError(
                f"is {cell!r}, which is ambiguous: the mark may be decimal or separate thousands. "
                "Use one decimal mark throughout, and no thousands separators"
            )
        for decimal, pattern in _GROUPED.items():
            if pattern.fullmatch(text):
                text = text.replace("," if decimal == "." else ".", "")
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = nan
        if not np.isfinite(value):
            raise ValueError(f"is {repr(cell[:40]) if cell else 'empty'}. Give a finite number")
        return value
