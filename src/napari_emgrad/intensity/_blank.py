"""Finds the voxels that the automatic denoiser leaves alone, because they hold no measurement.

A voxel is *blank* if it is NaN, or lies in a square of 3 x 3 equal pixels. Noise hardly ever makes
such a square. So this finds padding, lost slices, masked areas and saturated ones, from nothing but
a voxel's neighbours.
"""

import numpy as np

from ..geometry import Box, widened, within
from ..volume import Source

_SIDE = 3


class BlankMask(Source):
    """1 where an image is blank."""

    def __init__(self, image: Source) -> None:
        super().__init__(image.name, image.shape[:3], np.uint8)
        self._image = image

    def read(self, box: Box) -> np.ndarray:
        wide = widened(box, (0, _SIDE - 1, _SIDE - 1), self.shape)
        return _find_blank(self._image.read(wide))[within(box, wide)].view(np.uint8)


def _find_blank(voxels: np.ndarray) -> np.ndarray:
    colours = voxels[..., :3] if voxels.ndim == 4 else voxels[..., None]
    blank = np.zeros(voxels.shape[:3], bool)
    if voxels.dtype.kind == "f":
        blank |= np.isnan(colours).any(axis=3)
    rows = voxels.shape[1] - _SIDE + 1
    columns = voxels.shape[2] - _SIDE + 1
    if min(rows, columns) < 1:
        return blank

    # Each of these picks the same one of the nine pixels from every square.
    first, *others = (np.s_[:, y : y + rows, x : x + columns] for y, x in np.ndindex(_SIDE, _SIDE))
    is_even = np.ones(blank[first].shape, bool)
    for channel in np.moveaxis(colours, 3, 0):
        for other in others:
            is_even &= channel[other] == channel[first]
    if is_even.any():
        for pixel in (first, *others):
            blank[pixel] |= is_even
    return blank
