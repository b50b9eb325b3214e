"""TrakEM2's import list: path, x, y and z on each line."""

import re
from collections.abc import Sequence
from pathlib import Path

from ..._errors import EmgradError
from ._layout import Layout, Spec, ranks, shifted
from ._options import LayoutOptions
from ._parse import lines_of, number, start_of
from ._paths import Locator

NAME = "TrakEM2 import list"


def claims(path: Path) -> bool:
    return path.name.lower().startswith("trakem2_imagelist") and path.suffix.lower() == ".txt"


def resembles(path: Path) -> bool:
    """The list has no signature."""
    lines = (_columns(line) for line in start_of(path).splitlines())
    first = next(filter(None, lines), [])
    return len(first) >= 4 and all(re.fullmatch(r"[-+.,\deE]+", cell) for cell in first[1:4])


def _columns(line: str) -> list[str]:
    line = re.sub(r"(^|\s)#.*", "", line).strip()
    separator = "\t" if "\t" in line else "," if line.count(",") >= 3 else " "
    return [cell.strip().strip('"') for cell in line.split(separator) if cell.strip()]


def read(files: Sequence[Path], options: LayoutOptions) -> Layout:
    locator, rows = Locator(options), []
    for path in files:
        for where, line in lines_of(path):
            if len(cells := _columns(line)) >= 4:
                x, y, z = (number(cell, where) for cell in cells[1:4])
                rows.append((locator.find(cells[0], path.parent), z, shifted(y, x), where))
            elif cells:
                raise EmgradError(f"{where}: does not give a path, x, y and z. Correct it.")
    sections = ranks(row[1] for row in rows)
    return Layout([Spec(file, sections[z], matrix, where) for file, z, matrix, where in rows])
