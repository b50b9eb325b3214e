"""Micro-Manager's grids, by the names of their positions. They serve if stage positions do not.

A position names either a file of all its planes, or a folder with a file for each plane.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..formats import is_slice, naturally
from ._grid import Cell, GridTile, place_stacks_on_grid
from ._layout import Layout, Listing, ParsedLayout, ReadRequest, ranks
from ._stacks import choose_channel

# The tile creator puts the column first: Pos_002_001, 1-Pos002_001 or Pos-1-002_001.
# The explorer puts the row first: Pos-001_002.
_POSITIONS = [
    re.compile(r"(?<![A-Za-z])Pos(?:_|-\d+-)?(?P<column>\d{3})_(?P<row>\d{3})(?!\d)"),
    re.compile(r"(?<![A-Za-z])Pos-(?P<row>\d{3})_(?P<column>\d{3})(?!\d)"),
]
# These name the planes in a position's folder, in versions 2 and 1.
_PLANES = [
    re.compile(r"img_channel(?P<channel>\d+)_position\d+_time(?P<time>\d+)_z(?P<z>\d+)"),
    re.compile(r"img_(?P<time>\d+)_(?P<channel>.*)_(?P<z>\d+)"),
]


class _Name(NamedTuple):
    """What the path of a file says."""

    cell: Cell
    grid: str
    """The same for all positions of one grid."""
    plane: str = ""
    channel: str = ""


def _split_path(path: Path) -> _Name | None:
    plane = next(filter(None, (names.fullmatch(path.stem) for names in _PLANES)), None)
    named = path.parent if plane else path
    match = next(filter(None, (names.search(named.name) for names in _POSITIONS)), None)
    if match is None:
        return None
    cell = (int(match["row"]), int(match["column"]))
    before_numbers = named.name[: min(match.start("row"), match.start("column"))]
    grid = f"{named.parent}/{before_numbers}"
    if plane:
        return _Name(cell, grid, f"{plane['time']} {plane['z']}", plane["channel"])
    return _Name(cell, grid, named.name[match.end() :])


def grid_of(path: Path) -> str:
    """Return what the files of one grid have in common. For other names, that is the folder."""
    name = _split_path(path)
    return name.grid if name else str(path.parent)


def _select(listing: Listing) -> list[Path]:
    """Return the pictures of all positions. If there is only one, they are a stack instead."""
    candidates = (path for path in listing.files if "Pos" in str(path) and is_slice(path))
    names = {path: name for path in candidates if (name := _split_path(path))}
    return list(names) if len({name.cell for name in names.values()}) > 1 else []


def _read(request: ReadRequest) -> ParsedLayout:
    names = {path: name for path in request.files if (name := _split_path(path))}
    if channels := sorted({name.channel for name in names.values() if name.channel}):
        channel = choose_channel(channels, request.options.channel, request.path)
        names = {path: name for path, name in names.items() if name.channel == channel}
    labels = {path: f"{name.grid}/{name.plane}" for path, name in names.items()}
    sections = ranks(labels.values(), naturally)
    tiles = [GridTile(path, sections[labels[path]], name.cell) for path, name in names.items()]
    parsed = place_stacks_on_grid(tiles, request)
    return replace(parsed, channels=channels or parsed.channels)


LAYOUT: Layout = Layout(name="Micro-Manager positions", select=_select, read=_read)
