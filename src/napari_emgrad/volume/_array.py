"""numpy, dask, zarr and HDF5 arrays as sources, whatever their axis order."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import UnknownFormatError, reading
from .._units import format_shape
from ..geometry import Box
from ._source import Source

COLOUR_SIZES = (3, 4)


def find_axes(name: object, shape: Sequence[int], axes: str | None = None) -> dict[str, int]:
    """The positions of z, y, x and colour (c). z and c may be absent, and other axes have size 1.

    Without names, the last axes are z, y, x, followed by colour if a fourth axis allows it.
    With names, a lone long axis beside y and x is z, unless it is named as colour.
    """
    if axes is None and len(shape) >= 2:
        ends_in_colour = len(shape) > 3 and shape[-1] in (1, *COLOUR_SIZES)
        usual = "zyxc" if ends_in_colour else "zyx"
        axes = usual[-len(shape) :].rjust(len(shape), "?")
    found = _positions(shape, axes) if axes else None
    if found is None:
        named = f" (axes {axes})" if axes and "?" not in axes else ""
        raise UnknownFormatError(
            f"{name}: an array of shape {format_shape(shape) or 'empty'}{named} is not one stack "
            "of grey or colour slices. Give one time point and one channel, ordered z, y, x."
        )
    return found


def _positions(shape: Sequence[int], axes: str) -> dict[str, int] | None:
    if "y" not in axes or "x" not in axes:
        return None
    found = {"y": axes.index("y"), "x": axes.index("x")}
    long_axes = [i for i, size in enumerate(shape) if size != 1 and i not in found.values()]
    colours = [i for i in long_axes if axes[i] == "c" and shape[i] in COLOUR_SIZES]
    if colours:
        found["c"] = colours[-1]
        long_axes.remove(colours[-1])
    if len(long_axes) == 1:
        holds_channels = axes[long_axes[0]] == "c" and "z" in axes
        if not holds_channels:
            found["z"] = long_axes.pop()
    return None if long_axes else found


class ArraySource(Source):
    """Any array that can be sliced. `axes` names its axes, with a letter for each.

    With `channel`, it is that index of the axis "c", as a grey source.
    """

    def __init__(
        self, array: Any, name: object, axes: str | None = None, channel: int | None = None
    ) -> None:
        self._array = array
        self._first_index = [0] * len(array.shape)
        sizes = list(array.shape)
        if axes and channel is not None:
            self._first_index[axes.index("c")] = channel
            sizes[axes.index("c")] = 1
        self.axes = find_axes(name, sizes, axes)
        positions = [self.axes[axis] for axis in "zyxc" if axis in self.axes]
        # Where each of our axes is, once a read has dropped the array's other axes.
        self._order = [sorted(positions).index(position) for position in positions]
        shape = [array.shape[position] for position in positions]
        dtype = np.uint8 if array.dtype == bool else array.dtype
        super().__init__(name, shape if "z" in self.axes else [1, *shape], dtype)
        stored_chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)
        if stored_chunks:
            self.chunks = tuple(
                max(1, min(int(stored_chunks[self.axes[axis]]), size)) if axis in self.axes else 1
                for axis, size in zip("zyx", self.shape, strict=False)
            )
            self.compressed = True
            self.read_cost = 3.0
        zarr_folder = getattr(getattr(array, "store", None), "root", None)
        self.portable = isinstance(zarr_folder, Path)

    def read(self, box: Box) -> np.ndarray:
        key: list[int | slice] = list(self._first_index)
        for axis, side in zip("zyxc", (*box, slice(None)), strict=True):
            if axis in self.axes:
                key[self.axes[axis]] = side
        with reading(self.name):
            voxels = np.asarray(self._array[tuple(key)])
        voxels = voxels.transpose(self._order).astype(self.dtype, copy=False)
        return voxels if "z" in self.axes else voxels[np.newaxis]
