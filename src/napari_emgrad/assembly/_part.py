"""Narrows the input to some sections or to a box, for a quick trial."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import EmgradError
from .._open import open_quietly
from ..archive import ArchiveLevel, Placement, archive_behind, listed_channels
from ..formats import PARTIAL_SUFFIX
from ..geometry import Box, bounds, extent, overlap, whole
from ..layouts import write_tiles_csv
from ..volume import VolumeData, as_volume_data, cropped, split_channels
from ._choices import Choices
from ._work_folder import WorkFolder


def chosen_part(data: VolumeData, choices: Choices, work: WorkFolder) -> VolumeData:
    """Return the part so that it can be opened again, since an alignment must name its source."""
    if choices.sections is None and choices.box is None:
        return data
    box = _checked_box(data, choices)
    levels = [level for part in split_channels(data) if (level := archive_behind(part))]
    if levels:
        _list_tiles_in(box, data, levels, work)
        return reopened_tiles(work.part, data)
    if data.opening is None:
        return cropped(data, box)
    paths, options = data.opening
    options = options | {"voxel_size": data.voxel_size, "part": bounds(box)}
    return as_volume_data(open_quietly(paths if len(paths) > 1 else paths[0], **options))


def _checked_box(data: VolumeData, choices: Choices) -> Box:
    everything = whole(data.source.shape)[:3]
    first = data.origin[0]
    sections = everything[0]
    if choices.sections:
        sections = slice(choices.sections[0] - first, choices.sections[1] - first)
    sides = [slice(*side) for side in choices.box] if choices.box else everything[1:]
    box = overlap((sections, *sides), everything)
    if min(extent(box)) <= 0:
        depth, rows, columns = extent(everything)
        raise EmgradError(
            f"{data.source.name}: has the sections {first}:{first + depth} and the box "
            f"0:{rows},0:{columns}. Choose a part of those."
        )
    return box


def _list_tiles_in(
    box: Box, data: VolumeData, levels: list[ArchiveLevel], work: WorkFolder
) -> None:
    low = np.add(data.origin, [side.start for side in box])
    high = low + extent(box)

    def touches(tile: Placement) -> bool:
        outline = tile.outline()
        is_beside = (outline.max(axis=0) < low[1:]) | (outline.min(axis=0) > high[1:])
        return low[0] <= tile.section < high[0] and not is_beside.any()

    tiles = {
        name: list(filter(touches, level.snapshot.placements()))
        for name, level in zip(listed_channels(data), levels, strict=True)
    }
    if not all(tiles.values()):
        raise EmgradError(f"{data.source.name}: has no tile in that part. Choose another.")
    is_whole_plane = extent(box)[1:] == data.source.shape[1:3]
    crop = levels[0].snapshot.crop if is_whole_plane else [*low[1:].tolist(), *extent(box)[1:]]
    draft = work.part.with_name(work.part.name + PARTIAL_SUFFIX)
    write_tiles_csv(
        draft, work.path, tiles, levels[0].archive.files.folder, data.voxel_size, crop=crop
    )
    work.write(work.part, draft.read_bytes())
    draft.unlink()


def reopened_tiles(path: Any, like: VolumeData) -> VolumeData:
    """Open a new list of an archive's tiles, to be drawn as that archive is."""
    options = like.opening.options if like.opening else {}
    kept = ("keep_colour", "blending", "interpolation", "fetch", "labels")
    level = archive_behind(split_channels(like)[0])
    volume = open_quietly(
        path,
        like.voxel_size,
        sink=level.archive.sink if level else None,
        **{name: options[name] for name in kept if name in options},
    )
    return replace(as_volume_data(volume), name=like.name)
