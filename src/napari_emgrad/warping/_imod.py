"""Exporting linear warps for IMOD."""

import numpy as np

from ..formats import PlacedPicture, encode_imod
from ..geometry import invert
from ._series import Series
from ._stored import SavedAlignment


def imod_files(series: Series, saved: SavedAlignment) -> dict[str, bytes]:
    """Return the file for each ending, from warps that are all linear."""
    # IMOD reads a scan at its own size. Tiles reach it only as the stitched volume.
    sizes = series.regions[:, 1]
    if series.data.uncovered:
        sizes = np.broadcast_to(series.data.source.shape[1:3], sizes.shape)
    placed = {
        z: PlacedPicture(invert(warp.matrix), (sizes[z] - 1) / 2)
        for z, warp in enumerate(saved.warps)
        if warp is not None
    }
    centre = np.subtract(saved.shape, 1) / 2
    return encode_imod(placed, len(saved.warps), centre, series.data.format)
