"""Exporting linear warps for IMOD."""

from pathlib import Path

import numpy as np

from .._errors import EmgradError
from ..formats import (
    IMOD_ENDINGS,
    PathLike,
    PlacedPicture,
    absolute,
    encode_imod,
    protect_inputs,
    write_atomically,
)
from ..geometry import invert
from ._series import Series
from ._stored import SavedAlignment


def write_imod(path: PathLike, series: Series, saved: SavedAlignment) -> None:
    """Write the transforms to the aligned volume (``.xg``), or to the section before (``.xf``)."""
    file: Path = absolute(path)[0]
    if file.suffix.lower() not in IMOD_ENDINGS:
        raise EmgradError(
            f"{file}: IMOD's transforms end in .xg, which maps each section to the aligned volume, "
            "or in .xf, which maps it to the section before. Choose one."
        )
    if not saved.is_linear:
        raise EmgradError(
            f"{file}: cannot hold an elastic alignment. Align with a linear model, or export the "
            "aligned volume as MRC."
        )
    protect_inputs(file, [item for item in series.data.input_paths() if not item.is_dir()])
    write_atomically(file, imod_files(series, saved)[file.suffix.lower()])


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
    y_sign = 1 if series.data.format == "MRC" else -1
    return encode_imod(placed, len(saved.warps), centre, y_sign=y_sign)
