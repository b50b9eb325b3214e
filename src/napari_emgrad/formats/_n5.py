"""Reads N5. ``_n5_metadata.py`` knows voxel sizes, and ``_n5_writer.py`` writes.

An image is a dataset, a group of the levels ``s0``, ``s1`` and so on, or a group of the channels
``c0``, ``c1`` and so on.
"""

from collections.abc import Sequence
from typing import Any

from .._errors import damaged
from ..volume import VolumeData, check_channel_count
from ._chunked_array import whole_numbers
from ._header import RECORD_KEY, recorded_channels
from ._n5_dataset import Dataset
from ._n5_metadata import (
    bigdataviewer_attributes,
    finest_grid,
    moved_as_render_says,
    stated_factors,
    stated_grid,
)
from ._n5_writer import largest_size, write_n5
from ._ngff import Metadata, left_out_notes
from ._registry import OpenRequest
from ._store_folder import SEARCH_DEPTH, DiskFolder, StoreFolder, numbered, search_store
from ._store_kinds import N5_METADATA, json_if_sound
from ._stored_levels import (
    MOST_LEVELS,
    Grid,
    StoredLevel,
    choose_image,
    join_as_rgb,
    join_named,
    open_levels,
    reduction_factor,
    was_written_as_rgb,
)

__all__ = ["largest_size", "open_n5", "read_n5", "write_n5"]

# What a server that lists no folders is asked for: Paintera's group, and BigDataViewer's.
_USUAL_IMAGES = ("data", "setup0/timepoint0", "setup1/timepoint0", "setup0/timepoint1")


def read_n5(request: OpenRequest) -> VolumeData:
    """Open an N5 container on disk, or a group or dataset in one."""
    return open_n5(DiskFolder(request.path))


def open_n5(folder: StoreFolder) -> VolumeData:
    """Open an image, or the only one that a group holds."""
    if _finest_shape(folder) is None:
        if "painteraData" in _attributes(folder):  # Its other groups are indexes.
            folder = folder.child("data")
        else:
            shapes = search_store(folder, _finest_shape, _list_members)
            folder = folder.child(choose_image(folder, shapes))
    names = [] if _is_dataset(folder) or _level_names(folder) else _channel_names(folder)
    if not names:
        return _open_image(folder)
    check_channel_count(folder, len(names))
    parts = [_open_image(folder.child(name)) for name in names]
    record = _attributes(folder).get(RECORD_KEY)
    if was_written_as_rgb(record, len(parts)):
        return join_as_rgb(parts)
    return join_named(parts, recorded_channels(record))


def _attributes(folder: StoreFolder) -> Metadata:
    return folder.read_json(N5_METADATA) or {}


def _is_dataset(folder: StoreFolder) -> bool:
    return "dimensions" in _attributes(folder)


def _level_names(group: StoreFolder, attributes: Metadata | None = None) -> list[str]:
    multiscales = (_attributes(group) if attributes is None else attributes).get("multiscales")
    if multiscales and multiscales[0].get("datasets"):
        return [dataset["path"] for dataset in multiscales[0]["datasets"]]
    return numbered(group, "s", N5_METADATA)


def _channel_names(group: StoreFolder) -> list[str]:
    return numbered(group, "c", N5_METADATA, f"s0/{N5_METADATA}")


def _finest_shape(folder: StoreFolder, may_have_channels: bool = True) -> tuple[int, ...] | None:
    """Return the shape of the image in a folder, or None if the folder is not itself one."""
    attributes = _attributes(folder)
    if "dimensions" not in attributes and (names := _level_names(folder, attributes)):
        attributes = _attributes(folder.child(names[0]))
    if "dimensions" in attributes:
        return whole_numbers(attributes["dimensions"], folder, "dimensions", 0)[::-1]
    if may_have_channels and _channel_names(folder):
        return _finest_shape(folder.child("c0"), may_have_channels=False)
    return None


def _list_members(folder: StoreFolder) -> Sequence[str]:
    names = folder.subfolders()
    if names or folder.path:
        return names
    return [way for way in _USUAL_IMAGES if folder.has(f"{way}/s0/{N5_METADATA}")]


def _inherited(folder: StoreFolder) -> dict[str, Any]:
    """Return a folder's attributes, over those of the groups above it in its container."""
    attributes = dict(_attributes(folder))
    for above, _ in folder.ancestors(SEARCH_DEPTH):
        if "n5" in attributes or folder.name.lower().endswith(".n5"):
            break
        attributes = json_if_sound(above, N5_METADATA) | attributes
        folder = above
    return attributes


def _open_image(folder: StoreFolder) -> VolumeData:
    """Open a group of levels or a dataset. One that is a level takes what its group says."""
    group, only = folder, None
    if _is_dataset(folder):
        above = folder.parent()
        names = _level_names(above, json_if_sound(above, N5_METADATA)) if above else []
        if above and folder.name in names:
            group, only = above, names.index(folder.name)
        else:
            names = [""]
    else:
        names = _level_names(folder)
    if not 0 < len(names) <= MOST_LEVELS:
        raise damaged(folder, f"does not have 1 to {MOST_LEVELS} levels")

    notes: list[str] = []
    inherited = _inherited(group)
    datasets = {name: _attributes(group.child(name)) for name in names}
    if absent := [name for name, dataset in datasets.items() if "dimensions" not in dataset]:
        raise damaged(group, f"lacks its level {absent[0]!r}")
    attributes = inherited | dict(datasets[names[0]]) | bigdataviewer_attributes(group, notes)
    grids = _grids(datasets, inherited, attributes, notes)
    levels = [
        StoredLevel(Dataset(group.child(name), datasets[name]), group.child(name), grid)
        for index, (name, grid) in enumerate(zip(names, grids, strict=True))
        if only in (None, index)
    ]
    if "affineTransform" in attributes:
        notes += left_out_notes(["affineTransform"])
    return open_levels(
        levels,
        "N5",
        finest=grids[0],
        labels=True if _says_labels(attributes) else None,
        record=attributes.get(RECORD_KEY),
        notes=list(dict.fromkeys(notes)),
    )


def _says_labels(attributes: Metadata) -> bool:
    paintera = attributes.get("painteraData")
    return "maxId" in attributes or (isinstance(paintera, dict) and paintera.get("type") == "label")


def _grids(
    datasets: dict[str, Metadata], inherited: Metadata, attributes: Metadata, notes: list[str]
) -> list[Grid]:
    """Return the grid of each level. `attributes` is all that holds for the first."""
    grids: list[Grid] = []
    full_shape = attributes["dimensions"][::-1]
    for level, (name, dataset) in enumerate(datasets.items()):
        grid = stated_grid(dataset, inherited, name, notes)
        factors = stated_factors(dataset, inherited, level) or [1.0] * len(full_shape)
        if grid is None and not grids:
            grid = _reduced(finest_grid(attributes, notes), factors)
        elif grid is None:
            sizes = zip(full_shape, dataset["dimensions"][::-1], factors, strict=True)
            grid = _reduced(grids[0], [reduction_factor(*size) for size in sizes])
        grids.append(grid)
    return [moved_as_render_says(grid, grids[0], attributes) for grid in grids]


def _reduced(grid: Grid, factors: Sequence[float]) -> Grid:
    """Return the grid of a level, each voxel of which lies amid those that it stands for."""
    return [
        axis._replace(step=axis.step * factor, start=axis.start + axis.step * (factor - 1) / 2)
        for axis, factor in zip(grid, factors, strict=True)
    ]
