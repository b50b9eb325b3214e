"""The list of tiles that an archive reads, and the options with which the user can correct it."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._defaults import FLIPS, LARGEST_OVERLAP
from .._errors import EmgradError
from ..geometry import Transform
from ._trim import NO_TRIM, Trim, parse_trim

TileKey = tuple[str, int, str]
"""A tile's path, section and mask. A later row with the same key replaces the earlier one."""

SECTION_CLIP = 2**62
"""Absurd section numbers are clipped to this, so that they can be converted and then refused."""

_LARGEST_COORDINATE = 1e13  # float64 still resolves a hundredth of a pixel here
_SMALLEST_SCALE = 1e-4  # what a matrix may shrink any direction to


class NeedsOptions(EmgradError):
    """The layout can be read once the user gives more options. napari then shows a dialog."""


@dataclass(frozen=True)
class LayoutOptions:
    """What the user says about the tiles, which overrides their metadata.

    The fields are keywords of `open_volume`, whose docstring describes them.
    """

    pattern: str | None = None
    columns: int | None = None
    snake: bool = False
    overlap: float | None = None
    pixel_size: float | None = None
    flip: str | None = None
    swap_axes: bool = False
    root: Any = None
    channel: str | None = None
    fetch: bool = False
    trim: Any = None
    """Whatever `parse_trim` takes, which is kept as a `Trim`."""

    def __post_init__(self) -> None:
        overlap = self.overlap
        if overlap is not None and not (
            isinstance(overlap, Real) and 0 <= overlap <= LARGEST_OVERLAP
        ):
            raise EmgradError(
                f"overlap must be a share from 0 to {LARGEST_OVERLAP}, like 0.1; not {overlap!r}."
            )
        size = self.pixel_size
        if size is not None and not (isinstance(size, Real) and 0 < size < inf):
            raise EmgradError(f"pixel_size must be a number of nanometres above 0, not {size!r}.")
        columns = self.columns
        if columns is not None and not (isinstance(columns, Integral) and columns > 0):
            raise EmgradError(f"columns must be a whole number from 1 up, not {columns!r}.")
        if self.flip not in (None, *FLIPS):
            raise EmgradError(f"Unknown flip {self.flip!r}. Choose from {', '.join(FLIPS)}.")
        if self.root is not None and not self.root_folder.is_dir():
            raise EmgradError(f"{self.root}: is not a folder. Give the one that holds the tiles.")
        if self.channel is not None:  # It may be given by its number.
            object.__setattr__(self, "channel", str(self.channel))
        if self.trim is not None:
            object.__setattr__(self, "trim", parse_trim(self.trim))

    @property
    def root_folder(self) -> Path:
        """`root`, which must have been given, as an absolute path."""
        return Path(os.path.abspath(os.path.expanduser(self.root)))

    @property
    def directions(self) -> tuple[int, int]:
        """For y and x, -1 if the stage's axis runs against the picture's, and otherwise 1."""
        flipped = self.flip or ""
        return (-1 if "y" in flipped else 1, -1 if "x" in flipped else 1)


class RowFault(NamedTuple):
    """A row that could not be used. Its `key` is None if even that could not be read."""

    key: TileKey | None
    line: int
    cause: str


@dataclass(frozen=True)
class TileRows:
    """A batch of ``n`` tiles, stored by column because an archive can have millions."""

    keys: list[TileKey]
    matrices: np.ndarray
    """``(n, 2, 3)``, from a tile's ``(row, column, 1)`` to the archive's ``(y, x)``."""
    sizes: np.ndarray
    """``(n, 2)`` heights and widths, which are zero where the layout does not give them."""
    lines: np.ndarray
    """``(n,)`` numbers that `TileList.where` turns into places in the metadata."""
    faults: list[RowFault] = field(default_factory=list)
    tones: np.ndarray | None = None
    """``(n, 2)`` gains and offsets for the tiles' values."""
    distortions: Mapping[int, Transform] = field(default_factory=dict)
    """For each row that has one, the transform that is applied before its matrix."""
    flat_fields: Mapping[int, str] = field(default_factory=dict)
    """For each row that has one, the full path of the picture that its values are divided by."""
    mipmaps: Mapping[str, Mapping[int, str]] = field(default_factory=dict)
    """For each tile's path, the files that hold its halved levels."""


class TileList(ABC):
    """Reads the tiles of one acquisition, which may still be growing.

    `path` names the acquisition in messages, and relative paths of tiles start at `folder`.
    The attributes below are known once `new_rows` has been read.
    """

    format = "tile archive"
    pixel_size: float | None = None
    """In nanometres, as is `thickness`."""
    thickness: float | None = None
    crop: tuple[int, ...] | None = None
    """Top, left, height and width of the part of the frame that is shown."""
    trim: Trim = NO_TRIM
    """What the list cuts from each file. Its rows describe what is left."""
    on_grid = False
    """Whether the list has applied the options for overlap and axis directions itself."""
    misread = False
    """Whether rows were given that have since turned out wrong."""
    channels: Sequence[str] = ()
    """The names of all channels. The rows are those of the one in the options, or of the first."""

    def __init__(self, path: Path, folder: Path) -> None:
        self.path = path
        self.folder = folder

    @abstractmethod
    def new_rows(self) -> Iterator[TileRows]:
        """Yield the rows that have appeared since the last call."""

    @abstractmethod
    def was_rewritten(self) -> bool:
        """Tell whether the metadata has changed so that it must be read from its beginning."""

    @abstractmethod
    def anew(self) -> "TileList":
        """Return a list of the same acquisition that starts from the beginning."""

    @abstractmethod
    def with_options(self, options: LayoutOptions) -> "TileList":
        """Return a list of the same acquisition for other options, such as another channel."""

    def where(self, line: int) -> str:
        """Name the place in the metadata that a row came from, for a message."""
        return f"{self.path}, line {line}"

    def notes(self) -> list[str]:
        """List what the user should know about how the metadata was read."""
        return []

    def files(self) -> list[Path]:
        """List the metadata files."""
        return [self.path]


def implausible_placements(sections: np.ndarray, matrices: np.ndarray) -> dict[str, np.ndarray]:
    """Map each reason to refuse a tile's placement to a mask of the rows that it applies to."""
    yy, yx = matrices[:, 0, 0], matrices[:, 0, 1]
    xy, xx = matrices[:, 1, 0], matrices[:, 1, 1]
    with np.errstate(all="ignore"):
        largest = np.maximum(abs(matrices).max(axis=(1, 2), initial=0), abs(sections))
        too_far = ~(largest <= _LARGEST_COORDINATE)  # negated, so that NaN is too far as well
        norm = np.sqrt(yy**2 + yx**2 + xy**2 + xx**2)
        singular = abs(yy * xx - yx * xy) <= _SMALLEST_SCALE * norm
    return {
        "places the tile absurdly far away. Correct it": too_far,
        "the matrix is singular, so the tile would have no area. Correct it": singular,
    }
