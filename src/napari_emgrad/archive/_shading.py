"""Correcting a tile's values by its flat field, gain and offset, before they are interpolated."""

from pathlib import Path

import numpy as np

from .._errors import EmgradError
from ..layouts import flat_field_levels
from ._files import Unreadable
from ._placement import Placement


def corrected(
    channels: list[np.ndarray],
    tile: Placement,
    corner: tuple[int, int],
    level: int,
    dtype: np.dtype,
) -> list[np.ndarray]:
    """Correct a patch that begins at `corner` of a level, into values that `dtype` can hold."""
    from ..kernels.shading import shade  # numba is slow to import

    gain, offset = tile.gain_offset
    if not tile.flat_field:
        return [_with_gain_offset(channel, gain, offset, dtype) for channel in channels]
    try:
        factors, rows, columns = _flat_field_on(tile, corner, channels[0].shape, 2**level)
    except EmgradError as error:
        raise Unreadable(tile.path, str(error)) from None
    # Only the rows in use are multiplied by the gain, since a flat field may be large.
    first = int(rows[0])
    factors = factors[:, first : int(rows[-1]) + 2] * np.float32(gain)
    if len(factors) != len(channels):
        factors = np.broadcast_to(factors.mean(axis=0), (len(channels), *factors.shape[1:]))

    return [
        shade(channel, of_channel, rows - first, columns, offset, dtype)
        for channel, of_channel in zip(channels, factors, strict=True)
    ]


def _flat_field_on(
    tile: Placement, corner: tuple[int, int], shape: tuple[int, ...], factor: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a flat field's factors, and where on them a patch's rows and columns lie."""
    file_size = tile.size + tile.trim.lost
    levels = flat_field_levels(Path(tile.flat_field))
    fine_enough = [each for each in levels if each.shape[1] * factor >= file_size[0]]
    factors = fine_enough[-1] if fine_enough else levels[0]
    places = []
    for axis, side in enumerate(factors.shape[1:]):
        in_file = (corner[axis] + np.arange(shape[axis]) + 0.5) * factor + tile.trim.corner[axis]
        places.append(np.clip(in_file * side / file_size[axis] - 0.5, 0, side - 1))
    return factors, places[0], places[1]


def _with_gain_offset(
    values: np.ndarray, gain: float, offset: float, dtype: np.dtype
) -> np.ndarray:
    from ..kernels.shading import scale

    return values if (gain, offset) == (1, 0) else scale(values, gain, offset, dtype)
