"""Leads from a path to a stack of files, an archive of tiles or a saved alignment."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._defaults import BLENDING, INTERPOLATION
from .._errors import EmgradError, UnknownFormatError, WarningSink
from .._units import VoxelSize, parse_voxel_size
from ..archive import Style, archive_behind
from ..formats import (
    THICKNESS_NOTE,
    FileOptions,
    PathLike,
    absolute,
    can_open,
    without_secrets,
)
from ..geometry import extent, overlap, whole
from ..jobs import Job
from ..layouts import LayoutOptions, find_tiles, is_url
from ..volume import (
    Opening,
    Volume,
    VolumeData,
    as_volume_data,
    cropped,
    pick_channel,
    split_channels,
    with_labels,
)
from ..warping import (
    SavedAlignment,
    Series,
    holds_alignment,
    reopen_alignment,
    state_path,
    warped_data,
)
from ._archives import open_archive
from ._files import Refresh, open_local, open_remote

_MOST_NESTED_ALIGNMENTS = 8


def open_quietly(
    where: PathLike | Sequence[PathLike],
    voxel_size: Sequence[float] | str | None = None,
    keep_colour: bool = False,
    blending: str = BLENDING,
    interpolation: str = INTERPOLATION,
    *,
    labels: bool | None = None,
    keep_order: bool = False,
    check_all: bool = False,
    imod_rows: bool = False,
    part: Sequence[Sequence[int]] | None = None,
    sink: WarningSink | None = None,
    depth: int = 0,
    **layout: Any,
) -> Volume:
    """`open_volume` for front ends, which show notes and warnings in their own way.

    `layout` holds the fields of `LayoutOptions`. `depth` counts the alignments that lead here.
    With a `part`, only that start and stop along z, y and x is opened.
    """
    size = None if voxel_size is None else parse_voxel_size(voxel_size)
    options = LayoutOptions(**layout)
    file_options = FileOptions(keep_colour, keep_order, check_all, imod_rows, labels)
    channel = layout.get("channel")
    paths = (where,) if isinstance(where, str) and is_url(where) else tuple(absolute(where))
    first = paths[0]
    shown_paths = (without_secrets(first),) if isinstance(first, str) else tuple(map(str, paths))
    opening = Opening(shown_paths, {"keep_colour": keep_colour})
    opening.options.update(_chosen(file_options) | _chosen(options))
    if labels is not None:
        opening.options["labels"] = labels
    if part is not None:
        opening.options["part"] = [list(side) for side in part]

    if isinstance(first, str):
        data, refresh = open_remote(first)
    elif len(paths) == 1 and holds_alignment(first):
        _refuse_layout_options(first, replace(options, fetch=False, channel=None))
        data, refresh = _open_aligned(first, options.fetch, sink, depth)
    elif tiles := find_tiles(absolute(paths), options):
        if imod_rows:
            raise EmgradError(f"{first}: holds tiles, so imod_rows does not apply. Leave it out.")
        opening.options.update(blending=blending, interpolation=interpolation)
        style = Style("nearest", "nearest") if labels else Style(blending, interpolation)
        data, refresh = open_archive(tiles, options, keep_colour, style, sink)
        channel = None  # The archive has chosen it.
    else:
        _refuse_layout_options(first, replace(options, channel=None))
        data, refresh = open_local(absolute(paths), file_options)

    def completed(data: VolumeData) -> VolumeData:
        if size or data.source.shape[0] == 1:  # Then an unknown thickness does not matter.
            data = replace(data, notes=tuple(note for note in data.notes if note != THICKNESS_NOTE))
        if part is not None:
            data = _cropped_to(data, part)
        opened_from = shown_paths[0] if len(paths) == 1 and part is None else None
        data = replace(data, opened_from=opened_from, opening=opening)
        if size:
            data = _with_voxel_size(data, size)
        return with_labels(data if channel is None else pick_channel(data, channel), labels)

    def refresh_and_complete() -> VolumeData | None:
        changed = refresh()
        return completed(changed) if changed else None

    return Volume(completed(data), refresh_and_complete)


def _cropped_to(data: VolumeData, part: Any) -> VolumeData:
    try:
        box = tuple(slice(int(start), int(stop)) for start, stop in part)
    except (TypeError, ValueError, OverflowError):
        box = ()
    if len(box) != 3 or overlap(box, whole(data.source.shape)) != box or min(extent(box)) < 1:
        raise EmgradError(f"{data.source.name}: no longer has the part {part}.")
    return replace(cropped(data, box), format=data.format, notes=data.notes)


def with_checked_tiles(volume: Volume, job: Job) -> VolumeData:
    """Read every header of an archive, so that no tile's size or type is merely assumed."""
    data = as_volume_data(volume)
    if not archive_behind(split_channels(data)[0]):
        return data
    data.source.prepare(job)
    if volume.refresh():
        as_volume_data(volume).source.prepare(job)  # The new state must know its holes too.
    return as_volume_data(volume)


def _with_voxel_size(data: VolumeData, size: VoxelSize) -> VolumeData:
    """Correct the size of the voxels. Stored labels stay over the ones that they describe."""
    ratios = np.divide(size, data.voxel_size or 1)
    label_images = tuple(
        replace(labels, voxel_size=tuple((ratios * (labels.voxel_size or 1)).tolist()))
        for labels in data.label_images
    )
    return replace(data, voxel_size=size, label_images=label_images)


def with_all_channels(data: VolumeData, sink: WarningSink | None = None) -> VolumeData:
    """Open the volume of which `data` is one channel. Any other volume is returned as it is."""
    if data.opening is None or "channel" not in data.opening.options:
        return data
    paths, options = data.opening
    options = options | {"channel": None, "voxel_size": data.voxel_size}
    whole = as_volume_data(
        open_quietly(paths if len(paths) > 1 else paths[0], sink=sink, **options)
    )
    return whole if whole.channels else data


def is_readable(where: PathLike | Sequence[PathLike]) -> bool:
    """Tell quickly whether something is ours to open. Then `open_volume` explains any fault."""
    if isinstance(where, str) and is_url(where):
        return True
    try:
        paths = absolute(where)
        if holds_alignment(paths[0]) or find_tiles(paths, LayoutOptions()):
            return True
    except EmgradError as error:
        return not isinstance(error, UnknownFormatError)
    return can_open(paths)


def open_data(where: PathLike | Sequence[PathLike], sink: WarningSink | None = None) -> VolumeData:
    """What `open_quietly` knows about a volume that will not be refreshed."""
    return as_volume_data(open_quietly(where, sink=sink))


def open_saved_alignment(
    path: PathLike, *, fetch: bool = False, sink: WarningSink | None = None, depth: int = 0
) -> tuple[Series, SavedAlignment]:
    """Read the warps in a folder, and open the series that they belong to.

    A source at a URL is opened only with `fetch`. `depth` is that of `open_quietly`.
    """
    if depth >= _MOST_NESTED_ALIGNMENTS:
        raise EmgradError(
            f"{path}: is its own source, or ends a chain of over {_MOST_NESTED_ALIGNMENTS} "
            "alignments. Export the aligned volume, and align that."
        )
    return reopen_alignment(path, partial(open_quietly, sink=sink, depth=depth + 1), fetch)


def _open_aligned(
    path: Path, fetch: bool, sink: WarningSink | None, depth: int
) -> tuple[VolumeData, Refresh]:
    file = state_path(path)

    def current() -> VolumeData:
        series, saved = open_saved_alignment(path, fetch=fetch, sink=sink, depth=depth)
        data = warped_data(series, saved.warps, saved.shape)
        return replace(data, name=file.parent.name, inputs=(file.parent, *data.inputs))

    shown = current()

    def refresh() -> VolumeData | None:
        nonlocal shown
        earlier, shown = shown, current()
        # The steps have a hash of the warps.
        is_same = (shown.steps, shown.source.shape) == (earlier.steps, earlier.source.shape)
        return None if is_same else shown

    return shown, refresh


def _chosen(options: LayoutOptions | FileOptions) -> dict[str, Any]:
    """Return the options that were given, as plain values."""
    given = {
        name: np.asarray(value).tolist()
        for name, value in vars(options).items()
        if value is not None and value is not False
    }
    if isinstance(options, LayoutOptions) and options.root is not None:
        given["root"] = str(options.root_folder)
    return given


def _refuse_layout_options(path: Path, options: LayoutOptions) -> None:
    for name in _chosen(options):
        raise EmgradError(
            f"{path}: holds no tiles in a known layout, so {name} does not apply. "
            "Leave it out, or describe the tiles' names with --pattern."
        )
