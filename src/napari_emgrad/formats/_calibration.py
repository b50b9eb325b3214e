"""What a microscope says about a picture, and leaving out the data bar that it drew below."""

from typing import Any, NamedTuple

import numpy as np

from .._units import to_nanometres
from ..geometry import Box
from ..volume import Source
from ._header import AxisSizes

# A picture that was never calibrated has pixels of one metre in some headers.
_LARGEST_PIXEL_NANOMETRES = 1e7


class Calibration(NamedTuple):
    """What the header of one maker says. Its sizes are None for a diffraction pattern."""

    sizes: AxisSizes
    bar_rows: int = 0
    """The height of the data bar, which is a caption below the picture."""
    notes: tuple[str, ...] = ()


def pixel_sizes(height: Any, width: Any, unit: Any) -> AxisSizes:
    """Convert the sides of a pixel. Without a height, it is square."""
    x = to_nanometres(width, unit)
    y = to_nanometres(height, unit) or x
    is_plausible = x and y and max(x, y) < _LARGEST_PIXEL_NANOMETRES
    return {"y": y, "x": x} if is_plausible else {}


def number(value: Any) -> float:
    """Return a header's number, or 0 if it is none."""
    try:
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        return 0.0
    return result if np.isfinite(result) else 0.0


def ratio(top: Any, bottom: Any) -> float:
    """Divide two of a header's numbers, or return 0 if that is not possible."""
    return number(top) / number(bottom) if number(bottom) else 0.0


def bar_height(rows: int, stated: Any) -> int:
    """Return the stated height of a bar, or 0 if a picture of `rows` cannot have such a one."""
    height = int(number(stated))
    return height if 0 < height < rows / 2 else 0


def rows_below_scan(rows: int, columns: int, scanned_rows: Any, scanned_columns: Any) -> int:
    """Return the height of a bar. If the width is not as scanned, the picture was edited since."""
    if number(scanned_columns) != columns:
        return 0
    return bar_height(rows, rows - number(scanned_rows))


class WithoutDataBar(Source):
    """A picture without its last rows. All other pixels stay where they are."""

    def __init__(self, whole: Source, bar_rows: int) -> None:
        depth, rows, *rest = whole.shape
        super().__init__(whole.name, (depth, rows - bar_rows, *rest), whole.dtype)
        self.chunks = tuple(map(min, whole.chunks, self.shape))
        self.compressed = whole.compressed
        self.read_cost = whole.read_cost
        self.whole = whole

    def read(self, box: Box) -> np.ndarray:
        return self.whole.read(box)

    def read_into(self, box: Box, out: np.ndarray) -> None:
        self.whole.read_into(box, out)


def without_data_bar(picture: Source, bar_rows: int) -> Source:
    return WithoutDataBar(picture, bar_rows) if bar_rows else picture


def with_data_bar(picture: Source) -> Source:
    """Return all the rows of a slice's file, as the size, mask and trim of a tile count them."""
    return picture.whole if isinstance(picture, WithoutDataBar) else picture
