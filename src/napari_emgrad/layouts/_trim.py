"""Cutting a margin or a data bar from every tile."""

import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._defaults import MAX_SIDE
from .._errors import EmgradError
from .._units import format_shape
from ..geometry import Box
from ..volume import Source


class Trim(NamedTuple):
    """The pixels that are cut from each edge of a tile's file. What is left is the tile."""

    top: int = 0
    bottom: int = 0
    left: int = 0
    right: int = 0

    @property
    def corner(self) -> np.ndarray:
        """The row and column in the file of the first pixel that is kept."""
        return np.array([self.top, self.left])

    @property
    def lost(self) -> np.ndarray:
        """How many rows and columns fewer the tile has than its file."""
        return np.array([self.top + self.bottom, self.left + self.right])

    def apply(self, picture: Source) -> Source:
        """Return what is left of a picture, without reading it."""
        return _Trimmed(picture, self) if any(self) else picture


NO_TRIM = Trim()
TRIM_LESS = "Trim less."
"""How the error about a tile ends if nothing is left of it."""


def parse_trim(value: Any) -> Trim:
    """Read one number for all edges, or four. They may be text, such as "0,60,0,0"."""
    parts = re.split(r"[,;\s]+", value.strip()) if isinstance(value, str) else value
    try:
        numbers = [float(part) for part in ([parts] if isinstance(parts, Real) else parts)]
    except (TypeError, ValueError, OverflowError):
        numbers = []
    if len(numbers) == 1:
        numbers *= 4
    are_pixels = all(0 <= number <= MAX_SIDE and number.is_integer() for number in numbers)
    if isinstance(value, bool) or len(numbers) != 4 or not are_pixels:
        raise EmgradError(
            "trim must be whole numbers of pixels: one for all edges, or four for the top, "
            f"bottom, left and right, like 0,60,0,0; not {value!r}."
        )
    return Trim(*map(int, numbers))


class _Trimmed(Source):
    """A picture without its edges."""

    def __init__(self, picture: Source, trim: Trim) -> None:
        size = picture.shape[1:3] - trim.lost
        if size.min() < 1:
            raise EmgradError(
                f"{picture.name}: is {format_shape(picture.shape[1:3])} pixels, so a trim of "
                f"{','.join(map(str, trim))} leaves nothing of it. {TRIM_LESS}"
            )
        super().__init__(picture.name, (1, *size, *picture.channel_shape), picture.dtype)
        self.chunks = tuple(map(min, picture.chunks, self.shape))
        self.compressed = picture.compressed
        self.read_cost = picture.read_cost
        self._picture = picture
        self._trim = trim

    def read(self, box: Box) -> np.ndarray:
        plane, rows, columns = box
        top, _, left, _ = self._trim
        rows = slice(rows.start + top, rows.stop + top)
        columns = slice(columns.start + left, columns.stop + left)
        return self._picture.read((plane, rows, columns))
