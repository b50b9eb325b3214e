"""`open_volume`, the public way in."""

import warnings
from collections.abc import Sequence

from .._defaults import BLENDING, INTERPOLATION
from .._errors import EmgradWarning
from ..formats import (
    PathLike,
)
from ..volume import Volume, as_volume_data
from ._anything import open_quietly


def open_volume(
    path: PathLike | Sequence[PathLike],
    *,
    voxel_size: Sequence[float] | None = None,
    keep_colour: bool = False,
    blending: str = BLENDING,
    interpolation: str = INTERPOLATION,
    pattern: str | None = None,
    columns: int | None = None,
    snake: bool = False,
    overlap: float | None = None,
    pixel_size: float | None = None,
    flip: str | None = None,
    swap_axes: bool = False,
    root: PathLike | None = None,
    fetch: bool = False,
    channel: str | int | None = None,
    trim: int | Sequence[int] | None = None,
    labels: bool | None = None,
    keep_order: bool = False,
    check_all: bool = False,
    imod_rows: bool = False,
) -> Volume:
    """Open a stack of slices or an archive of tiles as a lazy multiscale volume.

    Only headers are read, and for colour pictures a sample to tell whether they are really grey.
    The parameters from ``blending`` to ``fetch``, and ``trim``, are for tiles. They override what
    the acquisition's metadata says.

    Parameters
    ----------
    path : path or list of paths
        A folder, a pattern (``"scan/raw_*.tif"``) or a list of slices; a TIFF, SVS, NDPI, MRC, DM3,
        DM4, HDF5 or NumPy file; a Zarr, OME-Zarr, N5 or Neuroglancer precomputed store, which may
        be at a URL; the folder or metadata file of a tiled acquisition; or the folder of a saved
        alignment. If a file holds several images, continue the path inside it:
        ``"sample.h5/volumes/raw"``.
    voxel_size : sequence of three floats, optional
        The size along z, y and x, in nanometres. It overrides the file's.
    keep_colour : bool, default False
        Read RGB slices as colour even if their channels are equal.
    blending : {"nearest", "feather"}, default "nearest"
        Where tiles overlap, the one whose centre is nearest wins, or they fade into each other.
    interpolation : {"linear", "nearest", "cubic"}, default "linear"
        How tiles that do not lie on whole pixels are sampled.
    pattern : str, optional
        How the tiles are named, such as ``"s{section}/t_{row}_{column}.tif"``. Tiles that are
        only counted take ``{index}``, and then need ``columns``.
    columns : int, optional
        The number of tiles in a row, for a pattern with ``{index}``.
    snake : bool, default False
        Whether every other row of tiles runs backwards.
    overlap : float, optional
        How far neighbouring tiles overlap, as a share of a tile.
    pixel_size : float, optional
        The size of a tile's pixel, in nanometres.
    flip : {"x", "y", "xy"}, optional
        The axes of the stage that run against those of the pictures.
    swap_axes : bool, default False
        Whether the stage's x is the pictures' y.
    root : path, optional
        The folder that the tiles have moved to.
    fetch : bool, default False
        Download tiles that are listed at a URL, or the source of an alignment that is at one.
    channel : str or int, optional
        The one channel to open, by its name or its number from 0. By default all are opened, but
        of render's tiles only the first.
    trim : int or sequence of four ints, optional
        The pixels to cut from every tile, such as a margin or a data bar: one number for all
        edges, or one each for the top, bottom, left and right. What is left stays in its place.
    labels : bool, optional
        Whether the values are the ids of objects, which are never averaged. By default the file's
        metadata decides. Without any, integers of 32 bits or more are taken for labels.
    keep_order : bool, default False
        Stack a list of files in the order given, instead of sorting them by name.
    check_all : bool, default False
        Read the header of every file in a folder. By default that is done for up to 256 files, and
        for more if a sample differs in size or has several pages.
    imod_rows : bool, default False
        Turn the rows of MRC files over, so that they look as they do in IMOD.

    Returns
    -------
    Volume
        The volume, with axes ``(z, y, x)`` and then colour or channel.

    Raises
    ------
    EmgradError
        If the input is missing, damaged or ambiguous.

    Warns
    -----
    EmgradWarning
        For whatever was assumed or left out, such as a gap in the numbering of slices. Later, for
        each unreadable tile that leaves a hole.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> np.save("stack.npy", np.arange(24, dtype="uint8").reshape(2, 3, 4))
    >>> volume = eg.open_volume("stack.npy", voxel_size=(30, 6, 6))
    >>> volume.shape, volume.voxel_size
    ((2, 3, 4), (30.0, 6.0, 6.0))
    >>> np.asarray(volume[1, 0]).tolist()
    [12, 13, 14, 15]
    """
    volume = open_quietly(
        path,
        voxel_size,
        keep_colour,
        blending,
        interpolation,
        pattern=pattern,
        columns=columns,
        snake=snake,
        overlap=overlap,
        pixel_size=pixel_size,
        flip=flip,
        swap_axes=swap_axes,
        root=root,
        fetch=fetch,
        channel=channel,
        trim=trim,
        labels=labels,
        keep_order=keep_order,
        check_all=check_all,
        imod_rows=imod_rows,
    )
    data = as_volume_data(volume)
    for note in data.notes:
        name = data.opening.paths[0] if data.opening else data.name
        warnings.warn(f"{name}: {note}", EmgradWarning, stacklevel=2)
    return volume
