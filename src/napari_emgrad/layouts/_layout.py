"""The record that describes a layout, and what its functions are given and return."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import EmgradError
from ..geometry import Transform
from ._tile_list import SECTION_CLIP, LayoutOptions, TileList, TileRows, implausible_placements

_NAMES_LISTED = 5


@dataclass(frozen=True)
class Listing:
    """The paths among which a layout looks for its files."""

    files: Sequence[Path]
    metadata: Sequence[Path]
    """Those of the files that have one of the `endings` of any layout."""
    zarr_stores: Sequence[Path]
    folders: Sequence[Path]
    """The folders that were listed. There are none if the user named the files."""
    options: LayoutOptions


@dataclass(frozen=True)
class ReadRequest:
    """What a layout is asked to read."""

    path: Path
    """What the user opened, or the first of several paths."""
    files: Sequence[Path]
    """The files that the layout recognised as its own."""
    options: LayoutOptions
    grid_steps: dict[int, np.ndarray]
    """Kept from one reading of an acquisition to the next, by `estimate_steps`."""

    def only_file(self, plural: str) -> Path:
        """Return the one file, for a layout in which a file describes a whole acquisition."""
        if len(self.files) > 1:
            names = ", ".join(sorted(path.name for path in self.files)[:_NAMES_LISTED])
            raise EmgradError(f"{self.files[0].parent}: holds several {plural}: {names}. Open one.")
        return self.files[0]


@dataclass(frozen=True)
class TileSpec:
    """One tile, as the metadata describes it."""

    path: str
    section: int
    matrix: np.ndarray
    """``(2, 3)``, from the tile's ``(row, column, 1)`` to the archive's ``(y, x)``."""
    where: str
    """Its place in the metadata, for messages."""
    size: tuple[int, int] = (0, 0)
    """Height and width, or zeros if the metadata does not give them."""
    mask: str = ""
    distortion: Transform | None = None
    """Applied before the matrix."""
    mipmaps: Mapping[int, str] = field(default_factory=dict)
    """The files that hold its halved levels, by level."""


@dataclass(frozen=True)
class ParsedLayout:
    """All that a layout has read from an acquisition's metadata, or from a part of it."""

    tiles: Sequence[TileSpec]
    pixel_size: float | None = None
    """In nanometres, as is `thickness`."""
    thickness: float | None = None
    notes: Sequence[str] = ()
    watched: Sequence[Path] = ()
    """Files and folders, beside those of the request, whose change calls for reading again."""
    on_grid: bool = False
    """Whether the options for overlap and axis directions have been applied already."""
    channels: Sequence[str] = ()
    """The names of all channels. The tiles are those of the one in the options, or of the first."""


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How one program's tiles are recognised and read.

    Most layouts give only `name`, `endings`, `claims` and `read`. Each needs one of `claims`,
    `select` and `locate`, and either `read` or `follow`.
    """

    name: str
    """Shown to the user as the format of the volume."""
    endings: tuple[str, ...] = ()
    """The last suffixes of its metadata files, in lower case."""

    claims: Callable[[Path], bool] | None = None
    """Tells whether a file with one of the `endings` is its own."""
    select: Callable[[Listing], list[Path]] | None = None
    """Picks its files from a listing, if they cannot be claimed one by one."""
    locate: Callable[[Path], Path | None] | None = None
    """Gives its metadata, if the very path that the user opened leads to that without a search."""
    resembles: Callable[[Path], bool] | None = None
    """A weaker test than `claims`, for a file that the user opened and that no layout claims."""
    metadata_folder: str | None = None
    """If a folder has this inside it, it is searched even though it also holds slices."""

    read: Callable[[ReadRequest], ParsedLayout] | None = None
    """Reads all the tiles. It is called again whenever the metadata changes."""
    follow: Callable[[ReadRequest], TileList] | None = None
    """Opens a list that reads only what was appended, for metadata that grows line by line."""

    def files_in(self, listing: Listing) -> list[Path]:
        """Return the files of a listing that belong to this layout."""
        if self.select is not None:
            return self.select(listing)
        if self.claims is None:
            return []
        candidates = (path for path in listing.metadata if path.suffix.lower() in self.endings)
        return list(filter(self.claims, candidates))


def matrix_at(y: float, x: float, scale: float = 1) -> np.ndarray:
    """Return the matrix that enlarges a tile by `scale` and puts its first pixel at (y, x)."""
    return np.array([[scale, 0, y], [0, scale, x]], float)


def start_sections_at_zero(tiles: Sequence[TileSpec]) -> list[TileSpec]:
    """Move each section to the origin, since stage positions tell where it lies on its support."""
    origins: dict[int, np.ndarray] = {}
    for tile in tiles:
        origins[tile.section] = np.minimum(origins.get(tile.section, np.inf), tile.matrix[:, 2])
    # With a scale of zero, subtracting the matrix changes only a tile's position.
    shifts = {section: matrix_at(y, x, scale=0) for section, (y, x) in origins.items()}
    return [replace(tile, matrix=tile.matrix - shifts[tile.section]) for tile in tiles]


def ranks(values: Iterable[Any], key: Any = None) -> dict[Any, int]:
    """Number the distinct values from zero, in sorted order."""
    return {value: rank for rank, value in enumerate(sorted(set(values), key=key))}


def as_rows(tiles: Sequence[TileSpec], first_line: int) -> TileRows:
    """Turn tiles into a batch of rows, or raise if one of them is placed implausibly."""
    matrices = np.array([tile.matrix for tile in tiles], float).reshape(-1, 2, 3)
    sections = np.array([min(abs(tile.section), SECTION_CLIP) for tile in tiles], float)
    for cause, is_wrong in implausible_placements(sections, matrices).items():
        if is_wrong.any():
            first_wrong = tiles[int(is_wrong.argmax())]
            raise EmgradError(f"{first_wrong.where}: {cause}.")
    return TileRows(
        keys=[(tile.path, tile.section, tile.mask) for tile in tiles],
        matrices=matrices,
        sizes=np.array([tile.size for tile in tiles], np.int64).reshape(-1, 2),
        lines=np.arange(len(tiles)) + first_line,
        distortions={row: tile.distortion for row, tile in enumerate(tiles) if tile.distortion},
        mipmaps={tile.path: tile.mipmaps for tile in tiles if tile.mipmaps},
    )
