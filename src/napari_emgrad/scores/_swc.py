"""Reads skeletons from SWC: a file, or a folder or ZIP of them.

An SWC file has a line for each node, with seven columns: its id, a type, three coordinates, a
radius, and the id of its parent. The parent of a root is negative, or sometimes 0.
"""

import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from .._defaults import SWC_UNIT, SWC_UNITS, AssumedUnits
from .._errors import EmgradError, EmgradWarning, reading
from .._units import format_bytes, to_nanometres
from ..formats import Numbers, PathLike, absolute, decode, natural_key
from ..kernels.runs import spanning_edges
from ._skeletons import Skeletons, Tree

_MOST_BYTES = 500_000_000
_SUFFIX = ".swc"

_COLUMN_COUNT = 7
_ID = 0
_COORDINATES = (2, 3, 4)
_PARENT = 6

_NAMED_AXES = re.compile(r"\btype\W+([xyz])\W+([xyz])\W+([xyz])\W", re.IGNORECASE)
_OFFSET = re.compile(r"#\s*OFFSET\b[\s:=]*(.*)", re.IGNORECASE)
_UNIT = re.compile(
    r"^#.*?\bunits?\b[\s\"':=\d.]*(?:in )?([^\W\d]{2,})", re.IGNORECASE | re.MULTILINE
)
_SEARCHED_FOR_UNIT = 4000  # characters at the start of a file
_STARTS_A_NUMBER = re.compile(r"[\"']?[-+]?\d")
_INVISIBLE = " \t\ufeff\x1a\xa0"  # with a byte-order mark, and the end-of-file mark of DOS


def is_swc(path: PathLike) -> bool:
    """Tell skeletons from an image, by the names of the files."""
    place = absolute(path)[0]
    with reading(place):
        if place.is_dir():
            return any(_is_swc_name(entry.name) for entry in place.iterdir())
    return place.suffix.lower() in (_SUFFIX, ".zip")


def read_swc(
    path: PathLike,
    *,
    axes: str | None = None,
    units: str = SWC_UNIT,
    offset: Sequence[float] | str = (0, 0, 0),
) -> Skeletons:
    r"""Read traced skeletons, one from each SWC file, for `score_skeletons`.

    If a file has a line like ``# OFFSET 10 20 30``, those numbers are added to its nodes.

    Parameters
    ----------
    path : path
        A file, or a folder or ZIP of them, with at most 500 MB in all.
    axes : str, optional
        The order of the three coordinate columns, such as ``"zyx"``. By default it is the one
        that a header line names, or else ``"xyz"``.
    units : {"voxel", "nm", "um"}, default "voxel"
        The units of the coordinates. The SWC standard has micrometres, so if you leave this out,
        you are warned where those would fit the volume too, or where a file names a unit.
    offset : (z, y, x), default (0, 0, 0)
        Where the volume's first voxel lies, in those units. It is subtracted from the nodes.

    Returns
    -------
    Skeletons
        Named after their files, with the points as z, y and x.

    Examples
    --------
    >>> import napari_emgrad as eg
    >>> with open("axon.swc", "w") as file:
    ...     print("1 2 0 5 0 1 -1\n2 2 40 5 0 1 1", file=file)
    >>> skeletons = eg.read_swc("axon.swc")
    >>> skeletons.names, skeletons.points.tolist()
    (['axon'], [[0.0, 5.0, 0.0], [0.0, 5.0, 40.0]])
    """
    if axes is not None and sorted(str(axes).lower()) != list("xyz"):
        raise EmgradError(f"axes must be x, y and z in some order, such as zyx, not {axes!r}.")
    if units not in SWC_UNITS:
        raise EmgradError(f"Unknown units {units!r}. Choose from {', '.join(SWC_UNITS)}.")
    corner = _three_numbers(offset, "The offset")
    place = absolute(path)[0]
    is_zip = place.suffix.lower() == ".zip"
    trees = {}
    named_unit = None
    with reading(place):
        files = _files_in_zip(place) if is_zip and not place.is_dir() else _files_on_disk(place)
        for file in files:
            text = decode(file.content)
            named_unit = named_unit or _unit_named_in(text)
            points, edges = _parse_tree(text, file.path, axes)
            name = file.name[: -len(_SUFFIX)] if _is_swc_name(file.name) else file.name
            trees[name] = (points - corner, edges)
    if not trees:
        raise EmgradError(f"{place}: holds no SWC file. Check the path.")
    if named_unit and isinstance(units, AssumedUnits):
        warnings.warn(
            f"{place}: a comment gives the unit as {named_unit}, but the coordinates were taken to "
            "be in voxels. Choose with --units (units= in read_swc).",
            EmgradWarning,
            stacklevel=2,
        )
    return Skeletons.of(trees, units)


def _unit_named_in(text: str) -> str | None:
    """Return the unit of length that a comment such as ``# Units: um`` names."""
    words = _UNIT.findall(text[:_SEARCHED_FOR_UNIT])
    return next((word for word in words if to_nanometres(1, word)), None)


class _File(NamedTuple):
    """One SWC file, on the disk or in a ZIP."""

    name: str
    path: Path
    """For messages."""
    content: bytes


def _is_swc_name(name: str) -> bool:
    is_hidden = PurePosixPath(name).name.startswith(".")
    return name.lower().endswith(_SUFFIX) and not is_hidden


def _files_in_zip(place: Path) -> Iterator[_File]:
    with zipfile.ZipFile(place) as archive:
        members = [member for member in archive.infolist() if _is_swc_name(member.filename)]
        _check_total_size(place, (member.file_size for member in members))
        for member in sorted(members, key=lambda member: natural_key(Path(member.filename))):
            yield _File(member.filename, place / member.filename, archive.read(member))


def _files_on_disk(place: Path) -> Iterator[_File]:
    paths = [place]
    if place.is_dir():
        paths = [path for path in place.iterdir() if _is_swc_name(path.name)]
    _check_total_size(place, (path.stat().st_size for path in paths))
    for path in sorted(paths, key=natural_key):
        yield _File(path.name, path, path.read_bytes())


def _check_total_size(place: Path, sizes: Iterable[int]) -> None:
    if sum(sizes) > _MOST_BYTES:
        raise EmgradError(f"{place}: is past the limit of {format_bytes(_MOST_BYTES)} of SWC.")


class _Table(NamedTuple):
    """The lines of one file, split into cells, and what its comments say."""

    path: Path
    rows: list[list[str]]
    line_numbers: list[int]
    axes: str | None
    offset: np.ndarray
    """In the order of the file's columns."""

    def place_of(self, row: int) -> str:
        return f"{self.path}, line {self.line_numbers[row]}"


def _parse_tree(text: str, path: Path, axes: str | None) -> Tree:
    table = _split_lines(text, path)
    if not table.rows:
        raise EmgradError(f"{path}: has no nodes. Remove it, or export it again.")
    numbers = Numbers(";")
    numbers.learn([row[column] for column in _COORDINATES for row in table.rows])

    def parse_column(column: int, what: str) -> np.ndarray:
        values, faults = numbers.parse([row[column] for row in table.rows], None)
        if faults:
            first = min(faults)
            raise EmgradError(f"{table.place_of(first)}: {what} {faults[first]}.")
        return values

    ids = parse_column(_ID, "the id")
    coordinates = [parse_column(column, "a coordinate") for column in _COORDINATES]
    parents = parse_column(_PARENT, "the parent")
    points = np.array(coordinates).T + table.offset
    order = (axes or table.axes or "xyz").lower()
    return points[:, [order.index(axis) for axis in "zyx"]], _edges(ids, parents, table)


def _split_lines(text: str, path: Path) -> _Table:
    rows: list[list[str]] = []
    line_numbers = []
    axes = None
    offset = np.zeros(3)
    for number, raw_line in enumerate(re.split(r"\r\n?|\n", text), 1):
        line = raw_line.strip(_INVISIBLE)
        # Some programs write a title or the columns' names above the nodes, without a #.
        is_heading = not rows and not _STARTS_A_NUMBER.match(line)
        if line.startswith("#") or is_heading:
            axes = axes or _axes_named_in(line)
            if match := _OFFSET.match(line):
                offset = _three_numbers(match[1], f"{path}, line {number}: the offset")
            continue
        without_comment = line.partition("#")[0].strip(",;")
        cells = _split_cells(without_comment, _COLUMN_COUNT)
        if not cells:
            continue
        if len(cells) < _COLUMN_COUNT:
            raise EmgradError(
                f"{path}, line {number}: has {len(cells)} of SWC's 7 columns, which are id, type, "
                "three coordinates, radius and parent."
            )
        rows.append(cells)
        line_numbers.append(number)
    return _Table(path, rows, line_numbers, axes, offset)


def _axes_named_in(line: str) -> str | None:
    """Return the order of the coordinates, if a line has the names of the columns."""
    match = _NAMED_AXES.search(line)
    order = "".join(match.groups()).lower() if match else ""
    return order if len(set(order)) == 3 else None


def _split_cells(line: str, expected: int) -> list[str]:
    """Split at spaces and semicolons, and only if need be at commas, which may be decimal."""
    cells = line.replace(";", " ").replace('"', " ").replace(", ", " ").split()
    if len(cells) >= expected:
        return cells
    return line.replace(",", " ").replace('"', " ").split()


def _three_numbers(value: Sequence[float] | str, what: str) -> np.ndarray:
    with suppress(TypeError, ValueError):
        parts = _split_cells(value, 3) if isinstance(value, str) else value
        numbers = np.array([float(str(part).replace(",", ".")) for part in parts])
        if numbers.shape == (3,) and np.isfinite(numbers).all():
            return numbers
    raise EmgradError(f"{what} {value!r} is not three numbers.")


def _edges(ids: np.ndarray, parents: np.ndarray, table: _Table) -> np.ndarray:
    """Return the row of the parent and of the child for each edge, if the nodes make trees."""

    def refuse_any(rows: np.ndarray, cause: str) -> None:
        if len(rows):
            raise EmgradError(f"{table.place_of(rows.min())}: {cause}. Correct the file.")

    by_id = np.argsort(ids, kind="stable")
    sorted_ids = ids[by_id]
    refuse_any(by_id[1:][np.diff(sorted_ids) == 0], "its id is used twice")

    parent_rows = by_id[np.searchsorted(sorted_ids, parents).clip(max=len(ids) - 1)]
    has_parent = (ids[parent_rows] == parents) & (parents >= 0)
    refuse_any(np.flatnonzero(~has_parent & (parents > 0)), "its parent is not in the file")

    children = np.flatnonzero(has_parent)
    closes_loop = ~spanning_edges(children, parent_rows[children], np.zeros(len(ids), bool))
    refuse_any(children[closes_loop], "it is its own ancestor")
    return np.c_[parent_rows[children], children]
