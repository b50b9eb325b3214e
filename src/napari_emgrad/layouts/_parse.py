"""Parses the text, JSON and XML of other programs, with errors that say where the fault is.

Throughout, `where` is the place in the metadata that a message starts with.
"""

import csv
import gzip
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import isfinite, nan
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from .._defaults import MAX_SIDE
from .._errors import EmgradError, reading
from .._units import format_bytes
from ..formats import SLICE_FORMATS, decode, spellings

_LARGEST_FILE_BYTES = 10**9
_START_BYTES = 2**16


def read_start(path: Path) -> str:
    """Return enough of a file's text to recognise it by, or "" if it cannot be read."""
    with suppress(EmgradError):
        if path.is_file():
            return decode(_read_bytes(path, _START_BYTES))
    return ""


def read_lines(path: Path) -> Iterator[tuple[str, str]]:
    """Yield `where` and the stripped text of each line that is not blank."""
    text = _read_text(path).replace("\r\n", "\n").replace("\r", "\n")
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            yield f"{path}, line {number}", line.strip()


def load_json(path: Path) -> Any:
    """Return the content of a JSON file in any common encoding."""
    try:
        return json.loads(_read_text(path))
    except RecursionError:
        raise EmgradError(f"{path}: is nested too deeply. Check that it is not damaged.") from None
    except ValueError as error:
        raise EmgradError(f"{path}: is not valid JSON ({error}). Restore or correct it.") from None


def load_xml(path: Path) -> Element:
    """Return the root of an XML file, without namespaces. One that declares entities is refused."""
    builder = TreeBuilder()

    def start_element(tag: str, attributes: dict[str, str]) -> None:
        plain = {_without_namespace(name): value for name, value in attributes.items()}
        builder.start(_without_namespace(tag), plain)

    def end_element(tag: str) -> None:
        builder.end(_without_namespace(tag))

    def refuse_entity(name: str, *_: Any) -> None:
        raise EmgradError(
            f"{path}: declares the XML entity {name}, and none is expanded. Remove it."
        )

    parser = expat.ParserCreate()
    parser.StartElementHandler = start_element
    parser.EndElementHandler = end_element
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse_entity
    # Decoded here, since an editor may change the encoding and leave its declaration.
    text = spellings(_read_text(path), 1)[0]
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise EmgradError(f"{path}: is not valid XML ({error}). Restore or correct it.") from None
    return builder.close()


def _without_namespace(name: str) -> str:
    return name.rpartition(":")[2]


def _read_text(path: Path) -> str:
    with reading(path):
        _check_length(path, path.stat().st_size)
        data = _read_bytes(path, _LARGEST_FILE_BYTES + 1)
        _check_length(path, len(data))  # a compressed file holds more than its size
    return decode(data)


def _check_length(path: Path, length: int) -> None:
    if length > _LARGEST_FILE_BYTES:
        limit = format_bytes(_LARGEST_FILE_BYTES)
        raise EmgradError(f"{path}: is past the limit of {limit}. Split it.")


def _read_bytes(path: Path, limit: int) -> bytes:
    open_file = gzip.open if path.suffix.lower() == ".gz" else open
    with reading(path), open_file(path, "rb") as file:
        return file.read(limit)


def split_cells(line: str, *, keep_gaps: bool = False) -> list[str]:
    """Split a line at tabs, or at what a spreadsheet has put in their place.

    People line columns up with several tabs, so empty cells are dropped. With `keep_gaps`, those
    between two others stay.
    """
    try:
        cells = next(csv.reader([line], delimiter=_separator_of(line), skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    cells = [cell.strip() for cell in cells]
    filled = [index for index, cell in enumerate(cells) if cell]
    if keep_gaps and filled:
        return cells[filled[0] : filled[-1] + 1]
    return [cells[index] for index in filled]


def _separator_of(line: str) -> str:
    if "\t" in line:
        return "\t"
    if ";" in line:
        return ";"
    if line.count(",") > 1:
        return ","
    return " "


def names_a_picture(cell: str) -> bool:
    """Tell whether a cell ends like the name of a picture."""
    return cell.lower().endswith(tuple(SLICE_FORMATS))


def parse_number(text: Any, where: str) -> float:
    """Return a finite number. These files never group thousands, so a comma is a decimal mark."""
    try:
        value = float(text.replace(",", ".") if isinstance(text, str) else text)
    except (TypeError, ValueError, OverflowError):
        value = nan
    if not isfinite(value):
        raise EmgradError(f"{where}: {str(text)[:40]!r} is not a finite number. Correct it.")
    return value


def parse_positive(text: Any, where: str) -> float:
    """Return a length, which must be above zero."""
    value = parse_number(text, where)
    if value <= 0:
        raise EmgradError(f"{where}: the size {value:g} is not above 0. Correct it.")
    return value


def parse_tile_size(height: Any, width: Any, where: str) -> tuple[int, int]:
    """Return a tile's height and width in pixels, or zeros if either is not given."""
    rows = round(parse_number(height or 0, where))
    columns = round(parse_number(width or 0, where))
    if max(rows, columns) > MAX_SIDE:
        raise EmgradError(f"{where}: claims a tile of over {MAX_SIDE} pixels a side. Correct it.")
    return (rows, columns) if min(rows, columns) > 0 else (0, 0)


@contextmanager
def expecting(where: object, what: str) -> Iterator[None]:
    """Blame the file for errors in taking apart a structure that should have been `what`.

    Inside this block, code need not check that each entry is present and of the right type.
    """
    try:
        yield
    except KeyError as error:
        raise EmgradError(f"{where}: lacks {error}, which {what} needs. Correct it.") from None
    except (TypeError, AttributeError, IndexError, ValueError, ArithmeticError) as error:
        raise EmgradError(f"{where}: is not laid out as {what} ({error}). Correct it.") from None
