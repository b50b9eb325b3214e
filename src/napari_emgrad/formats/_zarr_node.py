"""The groups and arrays of a Zarr store, in either version of Zarr."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore, StorePath

from .._errors import damaged, reading
from ._ngff import Metadata, ome_attributes
from ._store_folder import StoreFolder
from ._zarr_remote import RemoteStore

_HARMLESS_WARNINGS = ("Array is unsupported", "Object at ", "Found an empty list of filters")
# Python's warning filters and zarr's settings belong to the whole process.
_GLOBAL_SETTINGS_LOCK = threading.RLock()


@dataclass(frozen=True)
class Node:
    """A group or an array, of which only the metadata has been read."""

    folder: StoreFolder
    metadata: dict[str, Any]
    attributes: Metadata

    @property
    def is_array(self) -> bool:
        return "shape" in self.metadata

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.metadata["shape"])

    @property
    def ome(self) -> Metadata:
        return ome_attributes(self.attributes)

    def member(self, path: str) -> "Node | None":
        if ".." in path.replace("\\", "/").split("/"):
            raise damaged(self.folder, f"names the path {path!r}, which leads out of it")
        return read_node(self.folder.child(path), self.metadata.get("zarr_format"))

    def open_array(self, ngff_version: str = "") -> zarr.Array:
        metadata = self.metadata
        if metadata.get("zarr_format") == 2 and not metadata.get("dimension_separator"):
            metadata = metadata | {"dimension_separator": self._find_separator(ngff_version)}
        path = self.folder.path
        store = LocalStore(path, read_only=True) if path else RemoteStore(self.folder)
        with reading(self.folder), _without_harmless_warnings():
            array = zarr.Array.from_dict(StorePath(store), metadata)
        is_plain = np.dtype(array.dtype).isnative and array.order == "C"  # zarrs fails on others
        return with_fast_codecs(array) if is_plain and path else array

    def _find_separator(self, ngff_version: str) -> str:
        """Early writers put chunks into folders without saying so, which would read as zeros."""
        first_chunk = "0" * len(self.shape)
        if self.folder.path:
            is_nested = any(name.isdecimal() for name in self.folder.subfolders())
        elif not ngff_version or self.folder.has(".".join(first_chunk)):
            is_nested = False
        else:
            is_nested = ngff_version == "0.2" or self.folder.has("/".join(first_chunk))
        return "/" if is_nested else "."


def read_node(folder: StoreFolder, likely_version: int | None = None) -> Node | None:
    """Return what a folder holds, or None if it has no metadata of Zarr."""
    if likely_version == 2:
        return _read_version_2(folder) or _read_version_3(folder)
    return _read_version_3(folder) or _read_version_2(folder)


def _read_version_3(folder: StoreFolder) -> Node | None:
    metadata = folder.read_json("zarr.json")
    return None if metadata is None else Node(folder, metadata, metadata.get("attributes") or {})


def _read_version_2(folder: StoreFolder) -> Node | None:
    attributes = folder.read_json(".zattrs")
    metadata = folder.read_json(".zarray")
    if metadata is None and attributes is None and not folder.has(".zgroup"):
        return None
    return Node(folder, metadata or {"zarr_format": 2}, attributes or {})


def with_fast_codecs(array: zarr.Array) -> zarr.Array:
    """Return the same array, read and written through zarrs with one thread for each of ours."""
    settings = {"codec_pipeline.path": "zarrs.ZarrsCodecPipeline", "threading.max_workers": 1}
    # No I/O under these settings: zarr would size its process-wide thread pool from them.
    with _without_harmless_warnings(), zarr.config.set(settings):
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path))


@contextmanager
def _without_harmless_warnings() -> Iterator[None]:
    """Hide warnings about stray files and lapses in metadata, on which the user need not act."""
    with _GLOBAL_SETTINGS_LOCK, warnings.catch_warnings():
        for start in _HARMLESS_WARNINGS:
            warnings.filterwarnings("ignore", start)
        yield
