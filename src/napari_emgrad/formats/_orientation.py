"""The Orientation tag of TIFF and EXIF, which says how stored pixels are to be turned."""

from typing import Any, NamedTuple

import numpy as np

from ..geometry import Box
from ..volume import Source

ORIENTATION_TAG = 274


class Orientation(NamedTuple):
    """Three steps, in this order, that lead from the stored pixels to the picture."""

    swaps_axes: bool = False
    flips_rows: bool = False
    flips_columns: bool = False

    def size(self, rows: Any, columns: Any) -> tuple[Any, Any]:
        """Return the picture's height and width, given the stored ones."""
        return (columns, rows) if self.swaps_axes else (rows, columns)

    def turn(self, pixels: np.ndarray) -> np.ndarray:
        """Return a view of stored ``(z, y, x)`` pixels as they belong."""
        if self.swaps_axes:
            pixels = pixels.swapaxes(1, 2)
        return pixels[:, :: -1 if self.flips_rows else 1, :: -1 if self.flips_columns else 1]


UPRIGHT: Orientation = Orientation()
_ORIENTATIONS = {
    2: Orientation(flips_columns=True),
    3: Orientation(flips_rows=True, flips_columns=True),
    4: Orientation(flips_rows=True),
    5: Orientation(swaps_axes=True),
    6: Orientation(swaps_axes=True, flips_columns=True),
    7: Orientation(swaps_axes=True, flips_rows=True, flips_columns=True),
    8: Orientation(swaps_axes=True, flips_rows=True),
}


def orientation_of(code: Any) -> Orientation:
    """Interpret the tag's value. Cameras write 0 and other nonsense for upright."""
    return _ORIENTATIONS.get(code, UPRIGHT) if isinstance(code, int) else UPRIGHT


class Turned(Source):
    """Shows a source the right way up, and reads only the box that is asked for."""

    def __init__(self, stored: Source, orientation: Orientation) -> None:
        size = orientation.size(*stored.shape[1:3])
        super().__init__(stored.name, (1, *size, *stored.channel_shape), stored.dtype)
        self.chunks = (1, *orientation.size(*stored.chunks[1:3]))
        self.compressed = stored.compressed
        self.read_cost = stored.read_cost + 1
        self._stored = stored
        self._orientation = orientation

    def read(self, box: Box) -> np.ndarray:
        z, rows, columns = box
        if self._orientation.flips_rows:
            rows = _mirrored(rows, self.shape[1])
        if self._orientation.flips_columns:
            columns = _mirrored(columns, self.shape[2])
        stored = self._stored.read((z, *self._orientation.size(rows, columns)))
        return np.ascontiguousarray(self._orientation.turn(stored))


def _mirrored(side: slice, length: int) -> slice:
    return slice(length - side.stop, length - side.start)
