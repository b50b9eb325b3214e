"""The public `Volume`, and the way back from it, or from any array, to its `VolumeData`."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import EmgradError
from .._units import VoxelSize, format_shape
from ..jobs import Job
from ._array import ArraySource
from ._data import Input, VolumeData
from ._lazy_slice import LazySlice
from ._parts import data_of_part

if TYPE_CHECKING:
    import dask.array as da


class Volume:
    """A lazy multiscale volume, with axes ``(z, y, x)`` and then colour or channel.

    You get one from `open_volume` or from a filter. No voxels are read until you ask for some.
    ``volume[key]`` is a lazy part of the full-resolution level, and ``np.asarray`` reads a volume
    or such a part into memory.

    Parameters
    ----------
    data : VolumeData
        The voxels and their metadata. The functions supply this, so you need not make one yourself.
    refresh : callable, optional
        Returns newer data, or None if the files have not changed.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> np.save("stack.npy", np.full((3, 1000, 1200), 7, "uint8"))
    >>> volume = eg.open_volume("stack.npy")
    >>> [level.shape for level in volume.levels]
    [(3, 1000, 1200), (3, 500, 600), (3, 250, 300)]
    >>> np.asarray(volume[1, :2, :3]).tolist()
    [[7, 7, 7], [7, 7, 7]]
    """

    def __init__(
        self, data: VolumeData, refresh: Callable[[], VolumeData | None] | None = None
    ) -> None:
        self._data: VolumeData = data if isinstance(data, VolumeData) else as_volume_data(data)
        self._refresh = refresh
        self._arrays: list[da.Array] | None = None

    @property
    def levels(self) -> "list[da.Array]":
        """Read-only dask arrays, finest first. Levels that are not stored are built on demand."""
        from ._lazy import as_dask  # dask is slow to import

        if self._arrays is None:
            data = self._data
            self._arrays = [as_dask(level.source, data) for level in data.levels]
        return list(self._arrays)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of voxels along z, y and x at full resolution, and of channels if any."""
        return self._data.source.shape

    @property
    def dtype(self) -> np.dtype:
        """The type of the values."""
        return self._data.source.dtype

    @property
    def voxel_size(self) -> VoxelSize | None:
        """The size of a voxel along z, y and x in nanometres, or None if it is unknown."""
        return self._data.voxel_size

    @property
    def origin(self) -> tuple[int, int, int]:
        """Where the first voxel lies in an archive's sections and pixels. It is 0 for a stack."""
        return self._data.origin

    @property
    def translation(self) -> tuple[float, float, float]:
        """Where the centre of the first voxel lies along z, y and x.

        It is in nanometres, or in voxels if their size is unknown. An archive's `origin` is in it.
        """
        return self._data.translation

    @property
    def channel_names(self) -> tuple[str, ...]:
        """The names of the channels along the last axis. A grey or colour volume has none."""
        return tuple(channel.name for channel in self._data.channels)

    @property
    def is_labels(self) -> bool:
        """Whether the values are the ids of objects, which are never averaged."""
        return self._data.holds_labels

    def refresh(self) -> bool:
        """Take up files that are new or have changed since the volume was opened.

        Returns
        -------
        bool
            Whether anything has changed.
        """
        changed = self._refresh() if self._refresh else None
        if changed is None:
            return False
        self._data = changed
        self._arrays = None
        return True

    def __getitem__(self, key: Any) -> "da.Array":
        return self.levels[0][key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("A lazy volume cannot become an array without a copy.")
        return np.asarray(self._data.source.read_all(Job()), dtype)

    def __repr__(self) -> str:
        return f"<Volume {self._data.name!r}: {format_shape(self.shape)} {self.dtype}>"


def as_volume_data(image: Any, axes: str | None = None) -> VolumeData:
    """The data behind a `Volume` or its finest level, or new data over any other array."""
    if isinstance(image, Volume):
        return image._data
    if isinstance(image, str | os.PathLike):
        raise EmgradError(f"{image}: is a path, not an image. Open it with open_volume first.")
    if not (hasattr(image, "shape") and hasattr(image, "dtype")):
        image = np.asarray(image)
    if window := _lazy_slice_of(image):
        if window.is_whole_volume:
            return window.volume_data
        if part := data_of_part(window):
            return part
        part = VolumeData.of(
            ArraySource(image, "the array", axes), labels=window.volume_data.labels
        )
        return replace(part, inputs=window.volume_data.inputs)
    return VolumeData.of(ArraySource(image, "the array", axes), inputs=_files_behind(image))


def _lazy_slice_of(array: Any) -> LazySlice | None:
    window = getattr(array, "window", array)
    return window if isinstance(window, LazySlice) else None


def _files_behind(array: Any) -> tuple[Input, ...]:
    """Where a memory map, a zarr or HDF5 array, a level, or a dask graph over them is stored."""
    if window := _lazy_slice_of(array):
        return window.volume_data.inputs
    if hasattr(array, "__dask_graph__"):
        return tuple(path for held in _arrays_in_graph(array) for path in _files_behind(held))
    of_memory_map = getattr(array, "filename", None)
    of_zarr = getattr(getattr(array, "store", None), "root", None)
    of_hdf5 = getattr(getattr(array, "file", None), "filename", None)
    paths = (of_memory_map, of_zarr, of_hdf5)
    return tuple(Path(path) for path in paths if isinstance(path, str | Path))


def _arrays_in_graph(array: Any) -> list[Any]:
    """The arrays that `dask.array.from_array` put into a graph, found without building it."""
    held = []
    for name, layer in getattr(array.__dask_graph__(), "layers", {}).items():
        if name.startswith("original-"):
            held += layer.values()
        held += [getattr(value, "value", value) for value, _ in getattr(layer, "indices", ())]
    return held
