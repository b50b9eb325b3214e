"""What N5 and precomputed share: an array whose chunks TensorStore decodes and encodes.

We fetch and write the files ourselves, and hand them to TensorStore in memory. That way they follow
the same rules as Zarr's do for retries, credentials, receipts and a full disk.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import EmgradError, UnknownFormatError, damaged
from .._units import format_shape
from ..geometry import Box, Shape, ceil_div, extent, overlap, within
from ..volume import VolumeData
from ._remote import FETCHING_THREADS
from ._store_folder import StoreFolder

_LARGEST_CHUNK_BYTES = 2**31
_LONGEST_CAUSE = 200

Cell = tuple[int, ...]
"""The number of a chunk along each axis."""


def require_tensorstore(name: object, label: str) -> Any:
    """Return the library, or say how to get it."""
    try:
        import tensorstore
    except ImportError as error:
        raise EmgradError(
            f"{name}: {label} needs the package TensorStore. Install it with: "
            'pip install "napari-emgrad[tensorstore]"'
        ) from error
    return tensorstore


def check_writable(data: VolumeData, label: str, types: Sequence[str]) -> None:
    """Raise if a volume cannot be written in a format that holds these data `types`."""
    require_tensorstore(data.source.name, f"writing {label}")
    if data.source.dtype.name not in types:
        raise EmgradError(
            f"{data.source.name}: {label} cannot hold {data.source.dtype} values. "
            "Write OME-Zarr instead."
        )


def whole_numbers(values: Any, name: object, what: str, least: int | None = 1) -> tuple[int, ...]:
    """Return a list from a header, which must be of whole numbers."""
    is_list = isinstance(values, list) and values
    if not is_list or not all(
        isinstance(value, int | float) and value % 1 == 0 and (least is None or value >= least)
        for value in values
    ):
        raise damaged(name, f"has no usable {what}")
    return tuple(map(int, values))


class ChunkedArray(ABC):
    """An array that can be sliced. Its axes are the reverse of the file's, so x comes last."""

    label: str
    """What messages call the format."""

    def __init__(
        self, folder: StoreFolder, spec: dict[str, Any], shape: Shape, chunks: Shape
    ) -> None:
        self.folder = folder
        self.shape = shape
        self.chunks = chunks
        self._spec = spec
        try:
            self.dtype: np.dtype = self._open_in_memory()[1].dtype.numpy_dtype
        except ValueError as error:
            problem = f"is a kind of {self.label} that cannot be read ({_cause(error)})"
            raise UnknownFormatError(f"{folder}: {problem}. Export it again.") from error
        if prod(chunks) * self.dtype.itemsize > _LARGEST_CHUNK_BYTES:
            raise damaged(folder, f"has chunks of {format_shape(chunks)}, past the limit of 2 GiB")

    @abstractmethod
    def file_name(self, cell: Cell) -> str:
        """Return the path of a chunk, from the array's folder."""

    def key_in_memory(self, cell: Cell) -> str:
        """Return where TensorStore looks for a chunk."""
        return self.file_name(cell)

    def fetch(self, cell: Cell) -> bytes | None:
        """Return the encoded chunk, or None if it is empty."""
        return self.folder.read(self.file_name(cell))

    def box_of(self, cell: Cell) -> Box:
        sides = zip(cell, self.chunks, self.shape, strict=True)
        return tuple(slice(at * step, min((at + 1) * step, size)) for at, step, size in sides)

    def cell_ranges(self, box: Box) -> list[tuple[int, int]]:
        sides = zip(box, self.chunks, strict=True)
        return [(side.start // step, ceil_div(side.stop, step)) for side, step in sides]

    def _cells(self, box: Box) -> Iterator[Cell]:
        return product(*(range(*side) for side in self.cell_ranges(box)))

    def _open_in_memory(self) -> tuple[Any, Any]:
        """Return an empty store of files, and the array that TensorStore sees in it."""
        tensorstore = require_tensorstore(self.folder, f"reading {self.label}")
        files = tensorstore.KvStore.open({"driver": "memory"}).result()
        # Some readers take a chunk that is absent for an error.
        spec = self._spec | {"store_data_equal_to_fill_value": True}
        array = tensorstore.open(spec, kvstore=files, open=True, assume_metadata=True).result()
        return files, array.T

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        box = tuple(
            slice(*side.indices(size)[:2]) if isinstance(side, slice) else slice(side, side + 1)
            for side, size in zip(key, self.shape, strict=True)
        )
        voxels = np.zeros(extent(box), self.dtype)
        files, array = self._open_in_memory()

        def copy_chunk(cell: Cell) -> None:
            encoded = self.fetch(cell)
            if encoded is None:
                return
            part = overlap(box, self.box_of(cell))
            files[self.key_in_memory(cell)] = encoded
            try:
                voxels[within(part, box)] = array[part].read().result()
            except ValueError as error:
                name = self.folder.child(self.file_name(cell))
                raise damaged(name, f"is damaged or incomplete ({_cause(error)})") from error
            del files[self.key_in_memory(cell)]

        each = map if self.folder.path else FETCHING_THREADS.map
        list(each(copy_chunk, self._cells(box)))
        return voxels[tuple(slice(None) if isinstance(side, slice) else 0 for side in key)]

    def write(self, box: Box, voxels: np.ndarray) -> list[Path]:
        """Write a box of whole chunks to the disk, and return their files."""
        assert self.folder.path is not None
        files, array = self._open_in_memory()
        paths = []
        for cell in self._cells(box):
            part = self.box_of(cell)
            array[part].write(voxels[within(part, box)]).result()
            path = self.folder.path / self.file_name(cell)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(files[self.key_in_memory(cell)])
            del files[self.key_in_memory(cell)]
            paths.append(path)
        return paths


def box_at(corner: Shape, shape: Shape) -> Box:
    return tuple(slice(start, start + size) for start, size in zip(corner, shape, strict=True))


def _cause(error: Exception) -> str:
    """Return TensorStore's message, without the details in brackets that are for its makers."""
    return re.split(r" \[(?:source|tensorstore)", str(error))[0][-_LONGEST_CAUSE:]
