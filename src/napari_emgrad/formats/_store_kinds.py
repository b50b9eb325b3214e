"""Recognises the folders of Zarr, N5 and Neuroglancer precomputed, without loading a library."""

import os
from pathlib import Path
from typing import Any

from .._errors import EmgradError, TransientError
from ._registry import ZARR_MARKERS, is_slice
from ._store_folder import SEARCH_DEPTH, DiskFolder, StoreFolder

N5_METADATA = "attributes.json"
PRECOMPUTED_METADATA = "info"
METADATA_FILES = (*ZARR_MARKERS, ".zattrs", ".zmetadata", N5_METADATA, PRECOMPUTED_METADATA)
"""A path that ends in one of these files stands for its store."""


def has_zarr(folder: StoreFolder) -> bool:
    return any(map(folder.has, (*ZARR_MARKERS, ".zattrs")))


def has_n5(folder: StoreFolder) -> bool:
    """Tell whether a folder on a server is of N5, in which a group need not have attributes."""
    return any(folder.has(way + N5_METADATA) for way in ("", "s0/", "c0/s0/"))


def has_precomputed(folder: StoreFolder) -> bool:
    """Tell whether a folder on a server is a precomputed volume, or one of its levels."""
    return folder.has(PRECOMPUTED_METADATA) or volume_of_level(folder) is not None


def is_n5(folder: Path, start: bytes) -> bool:
    """Tell whether a folder is an N5 container, or a group or dataset in one."""
    here = DiskFolder(folder)
    if not folder.is_dir():
        return False
    if is_n5_root(here) or any(map(_is_n5_dataset, (here, here.child("s0")))):
        return True
    family = [here, *(above for above, _ in here.ancestors(SEARCH_DEPTH))]
    if not any(member.name.lower().endswith(".n5") or is_n5_root(member) for member in family):
        return False
    entries = list(folder.iterdir())
    has_contents = any(entry.name == N5_METADATA or entry.is_dir() for entry in entries)
    return has_contents and not any(map(is_slice, entries))


def is_n5_root(folder: StoreFolder) -> bool:
    return "n5" in json_if_sound(folder, N5_METADATA)


def _is_n5_dataset(folder: StoreFolder) -> bool:
    return {"dimensions", "blockSize", "dataType"} <= json_if_sound(folder, N5_METADATA).keys()


def is_precomputed(folder: Path, start: bytes) -> bool:
    """Tell whether a folder is a precomputed volume, or one of its levels."""
    here = DiskFolder(folder)
    return folder.is_dir() and bool(_listed_scales(here) or volume_of_level(here))


def volume_of_level(folder: StoreFolder) -> tuple[StoreFolder, str] | None:
    """Return the precomputed volume that lists a folder as a level, and the key of that level."""
    for above, way in folder.ancestors(2):
        if any(scale.get("key") == way for scale in _listed_scales(above)):
            return above, way
    return None


def _listed_scales(folder: StoreFolder) -> list[dict[str, Any]]:
    info = json_if_sound(folder, PRECOMPUTED_METADATA)
    scales = info.get("scales")
    if "data_type" not in info or not isinstance(scales, list):
        return []
    return [scale for scale in scales if isinstance(scale, dict)]


def json_if_sound(folder: StoreFolder, name: str) -> dict[str, Any]:
    """Read a file that may be anybody's, so that it is no error if it is not JSON."""
    if folder.path and not os.path.isfile(folder.path / name):
        return {}
    try:
        return folder.read_json(name) or {}
    except TransientError:
        raise
    except EmgradError:
        return {}
