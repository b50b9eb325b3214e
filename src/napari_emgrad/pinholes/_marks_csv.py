"""Reads tables of seeds, and writes ``marks.csv``: the log of marks, which reads as seeds again."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

from ..formats import Numbers, encode_table, read_table, spellings
from ._alignment import Alignment
from ._records import CLICKED

MARKS_NAME = "marks.csv"
_SEED_COLUMNS = ("file", "mark", "y", "x")
_LOG_COLUMNS = (*_SEED_COLUMNS, "status", "confidence", "reason", "section_status", "face_down")
_ROUNDING = 0.01


@dataclass(frozen=True)
class Seed:
    """A point that a person has given in or near a hole."""

    where: str
    """The file and line that it comes from, for messages."""
    file: str
    mark: str
    y: float
    x: float
    status: str = ""
    """Given only in a log, as "seed" or "manual". A manual position is taken as it is."""


def read_seeds(path: Path) -> list[Seed]:
    """Read a table of seeds. In a log, the rows that tracking has written are passed over."""
    rows = read_table(
        path,
        _SEED_COLUMNS,
        numbers=("y", "x"),
        skip=lambda row: row.get("status", "").casefold() in ("found", "rejected"),
    )
    seeds = []
    for line, row in rows:
        status = row.get("status", "").casefold()
        seed = Seed(
            where=f"{path}, line {line}",
            file=row["file"],
            mark=spellings(row["mark"])[0],
            y=row["y"],
            x=row["x"],
            status=status if status in CLICKED else "",
        )
        seeds.append(seed)
    return seeds


def known_spelling(name: str, alignment: Alignment) -> str:
    """Return a hole's name as it was first given, if a person or a spreadsheet has respelt it."""
    if name in alignment.seeds:
        return name
    return next((known for known in alignment.seeds if _plain(known) == _plain(name)), name)


def _plain(name: str) -> str:
    """Return the same for "A" and "a", and for "01", "1" and "1,00"."""
    number = re.fullmatch(r"0*(\d+)([.,]0+)?", name)
    return number[1] if number else name.casefold()


class EditedLog(NamedTuple):
    """How a ``marks.csv`` differs from the saved work."""

    manual: list[Seed]
    other_changes: list[str]
    """A few words on each."""


def read_log(path: Path, alignment: Alignment) -> EditedLog:
    """Compare a ``marks.csv`` with what would be written now. How it was saved does not count."""
    rows = [row for _, row in read_table(path, _SEED_COLUMNS, numbers=(), skip=lambda _: False)]
    written = [dict(zip(_LOG_COLUMNS, values, strict=True)) for values in _rows(alignment)]
    unseen = {(row["file"], row["mark"]): row for row in written}
    scan_names = ScanNames(alignment.paths)
    changes = []
    for row in rows:
        z = scan_names.find(row["file"])
        file = row["file"] if z is None else alignment.paths[z].name
        mark = known_spelling(spellings(row["mark"])[0], alignment)
        before = unseen.pop((file, mark), None)
        is_manual = row.get("status", "").casefold() == "manual"
        if not is_manual and (before is None or _differs(row, before)):
            changes.append(f"hole {mark} of {file}")
    changes += [f"the removal of hole {mark} of {file}" for file, mark in unseen]
    filled = dict.fromkeys(name for row in rows for name, cell in row.items() if cell)
    changes += [f"the column {name!r}" for name in filled if name not in _LOG_COLUMNS]
    return EditedLog([seed for seed in read_seeds(path) if seed.status == "manual"], changes)


def _differs(row: dict[str, str], before: dict[str, Any]) -> bool:
    columns = [name for name in _LOG_COLUMNS if name in row and name not in ("file", "mark")]
    return not all(_says(row[name], before[name]) for name in columns)


def _says(cell: str, value: str | float | None) -> bool:
    if value is None or isinstance(value, str):
        return cell.casefold() == (value or "").casefold()
    numbers = Numbers(";")
    parsed, _ = numbers.parse([cell], default=None)
    return bool(abs(parsed[0] - value) <= _ROUNDING)


class ScanNames:
    """Finds a scan by its name, in any letter case, with any folder or without its ending."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._exact = {path.name: z for z, path in enumerate(paths)}
        self._loose: dict[str, set[int]] = defaultdict(set)
        for z, path in enumerate(paths):
            for name in (path.name, path.stem):
                self._loose[_normalised(name)].add(z)

    def find(self, cell: str) -> int | None:
        """Return the section that a table's cell names, or None if it names none or several."""
        for spelling in spellings(cell):
            name = PureWindowsPath(spelling).name  # which understands both kinds of slash
            if name in self._exact:
                return self._exact[name]
            matches = self._loose.get(_normalised(name), ())
            if len(matches) == 1:
                return min(matches)
        return None


def _normalised(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def encode_marks(alignment: Alignment) -> bytes:
    """Return the contents of ``marks.csv``, which has a row for each mark of each section."""
    return encode_table(_LOG_COLUMNS, _rows(alignment))


def _rows(alignment: Alignment) -> Iterator[Sequence[object]]:
    seeds = alignment.seeds
    for z, (path, section) in enumerate(zip(alignment.paths, alignment.sections, strict=True)):
        status = alignment.status(z)
        face_down = "yes" if alignment.is_face_down(z) else "no"
        for name in seeds:
            mark = section.marks.get(name)
            if mark is None:
                continue
            y, x = (round(value, 2) for value in mark.place) if mark.place else (None, None)
            confidence = round(mark.confidence, 4)
            yield path.name, name, y, x, mark.status, confidence, mark.reason, status, face_down
