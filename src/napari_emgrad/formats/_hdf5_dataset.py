"""Opens the voxels of one HDF5 dataset, and reads attributes as the many writers store them."""

import json
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._errors import EmgradError
from ..volume import ArraySource, Source, check_volume
from ._npy import open_raw

_FILTER_NAMES = {
    4: "SZIP",
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "bitshuffle",
    32013: "ZFP",
    32015: "Zstandard",
    32026: "Blosc2",
}


def open_dataset(
    path: Path,
    dataset: h5py.Dataset,
    axes: str | None,
    *,
    channel: int | None = None,
    part: Mapping[int, slice] | None = None,
    dtype: Any = None,
) -> Source:
    """Open a dataset of the file `path`. `axes` and `channel` are those of `ArraySource`.

    `part` limits some axes, by their positions. `dtype` is what the stored bits really are.
    """
    name = f"{path}{dataset.name}"
    _require_filters(name, dataset)
    view = _DatasetView(dataset, part or {}, dtype)
    array = ArraySource(view, name, axes, channel)
    check_volume(array)

    # h5py reads on one thread only, so bypass it if the voxels lie in this file in plain order.
    is_in_this_file = Path(dataset.file.filename) == path
    offset = dataset.id.get_offset() if is_in_this_file else None
    positions = [array.axes[axis] for axis in "zyxc" if axis in array.axes]
    is_whole = np.prod(array.shape) == dataset.size
    if offset is not None and is_whole and positions == sorted(positions):
        return open_raw(path, offset, array.shape, view.dtype)
    return array


class _DatasetView:
    """A box of a dataset, with as much of an array's behaviour as `ArraySource` needs."""

    def __init__(self, dataset: h5py.Dataset, part: Mapping[int, slice], dtype: Any) -> None:
        self._dataset = dataset
        sizes = enumerate(dataset.shape or ())
        self._ranges = [range(size)[part.get(axis, slice(None))] for axis, size in sizes]
        self.shape = tuple(map(len, self._ranges))
        self.chunks = dataset.chunks
        self.dtype = dataset.dtype
        if dtype is not None:
            self.dtype = np.dtype(dtype).newbyteorder(dataset.dtype.byteorder)

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        picked = (indices[side] for indices, side in zip(self._ranges, key, strict=True))
        stored_key = tuple(
            slice(at.start, at.stop) if isinstance(at, range) else at for at in picked
        )
        return self._dataset[stored_key].view(self.dtype)


def _require_filters(name: str, dataset: h5py.Dataset) -> None:
    """Refuse a compression that is not installed. HDF5 would later report it as damage."""
    settings = dataset.id.get_create_plist()
    for index in range(settings.get_nfilters()):
        code = settings.get_filter(index)[0]
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")  # It registers its filters.
        if not h5py.h5z.filter_avail(code):
            raise EmgradError(
                f"{name}: is compressed with {_FILTER_NAMES.get(code, 'a plugin')} (HDF5 filter "
                f"{code}), which is not installed. Run `pip install hdf5plugin`, or save it with "
                "gzip."
            )


def text_of(value: Any) -> str:
    """Return an attribute as text. It may be text, bytes, or an array of letters or of bytes."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return "".join(map(text_of, value.ravel()))
    if isinstance(value, np.ndarray):
        value = value.tobytes()
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    return "" if value is None else str(value).strip("\0 ")


def json_of(value: Any) -> dict[str, Any]:
    """Return the JSON object in an attribute, which is empty if there is none."""
    try:
        content = json.loads(text_of(value))
    except (ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def numbered(group: h5py.Group, prefix: str) -> dict[int, h5py.Group]:
    """Return the members whose names are a prefix and a number, in the order of the numbers."""
    names = {name.removeprefix(prefix): name for name in group if name.startswith(prefix)}
    found = {int(number): group.get(name) for number, name in names.items() if number.isdecimal()}
    return {number: found[number] for number in sorted(found) if found[number] is not None}
