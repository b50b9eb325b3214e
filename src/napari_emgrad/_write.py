"""`write_volume`: the way out, from a volume and a path to the format that writes it."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ._errors import EmgradError, warn
from ._units import parse_voxel_size
from .archive import listed_channels
from .formats import (
    ANY_OUTPUT_ENDING,
    MRC_TOP_FIRST,
    OUTPUT_FORMATS,
    TILE_LIST,
    Format,
    PathLike,
    Resume,
    absolute,
    check_destination,
    check_unchanged,
    is_unfinished,
    staged_job,
    watched,
)
from .jobs import Job, Progress, RefuseHoles, on_cluster
from .layouts import TiledSource, write_tiles_csv
from .volume import NoRoom, Volume, VolumeData, as_volume_data, remove_scratch_files, split_channels

_FORMAT_OF_ENDING = {
    ending: format for format in OUTPUT_FORMATS.values() for ending in format.endings
}
_NO_ROOM_FOR_SCRATCH = "cramped"  # a note in the workspace's journal


def write_volume(
    volume: Any,
    path: PathLike,
    *,
    format: str | None = None,
    voxel_size: Sequence[float] | None = None,
    overwrite: bool = False,
    allow_holes: bool = False,
    memory: int | str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> None:
    """Save a volume block by block, with its voxel size and the parameters that made it.

    The volume may be far larger than memory. The output appears under its name only once it is
    complete.

    Parameters
    ----------
    volume : Volume or array
        What to save, with axes ``(z, y, x)`` and then colour or channel.
    path : path
        Where to save it. The ending picks the format: ``.zarr`` for sharded multiscale
        OME-Zarr 0.5, ``.tif`` for one TIFF, ``.mrc``, ``.n5``, ``.precomputed``, and none for a
        folder of TIFF slices. ``.csv`` lists the tiles of an archive, and writes no pixels.
    format : str, optional
        The format to write, whatever the ending: "ome-zarr", "ome-zarr-0.4", "n5", "precomputed",
        "tiff", "bigtiff", "tiff-folder", "mrc", "mrc-imod" or "tiles-csv".
    voxel_size : sequence of three floats, optional
        The size along z, y and x, in nanometres. It overrides the volume's.
    overwrite : bool, default False
        Replace an earlier output. What emgrad did not write is moved aside, with a warning. A file
        that ``volume`` is read from is never replaced.
    allow_holes : bool, default False
        Go on when tiles of an archive are absent or unreadable, and leave their places empty.
    memory : int or str, optional
        The memory limit, in bytes or like ``"2GB"``. By default it is half of the machine's.
    workers : int, optional
        The number of threads. By default there is one for each core.
    scheduler : str or distributed.Client, optional
        The address or file of a dask scheduler, whose workers share the storage. By default an
        active client is used, unless ``volume`` is in memory. ``memory`` and ``workers`` then hold
        for each of its workers.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the job.

    Raises
    ------
    EmgradError
        If the output exists, the disk lacks room, the format cannot hold the volume, or the
        volume cannot be read.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> stack = np.arange(24, dtype="uint8").reshape(2, 3, 4)
    >>> eg.write_volume(stack, "stack.tif", voxel_size=(30, 6, 6))
    >>> saved = eg.open_volume("stack.tif")
    >>> saved.shape, saved.voxel_size
    ((2, 3, 4), (30.0, 6.0, 6.0))
    >>> np.array_equal(saved, stack)
    True
    """
    data = as_volume_data(volume)
    job = Job(memory, workers, progress, hole_policy(data, allow_holes))
    if voxel_size is not None:
        data = replace(data, voxel_size=parse_voxel_size(voxel_size))
    destination = plan_output(data, path, format, overwrite)
    write_result(data, lambda _: Volume(data), destination, job, scheduler)


def hole_policy(data: VolumeData, allow_holes: bool) -> RefuseHoles | None:
    """Return what a job that writes `data` should do about unreadable tiles."""
    return None if allow_holes else RefuseHoles(data.source.name, data.unreadable_tiles)


@dataclass(frozen=True)
class Destination:
    """An output that `plan_output` has found can be written."""

    path: Path
    format: str
    """The name of one of the `OUTPUT_FORMATS`."""
    overwrite: bool


def plan_output(
    data: VolumeData, path: PathLike, format: str | None, overwrite: bool, *, space: bool = True
) -> Destination:
    """Choose the format, and raise if `data` cannot be written. Call this before any long work.

    With `space` false, the room on the disk is not checked.
    """
    output = absolute([path])[0]
    if format is None:
        format = _format_by_ending(output, ends_in_slash=str(path).endswith(("/", os.sep)))
        if format == "mrc" and data.format.removesuffix(" slices") == MRC_TOP_FIRST:
            format = "mrc-imod"  # so that it looks in IMOD as its source did
    if format is None or is_unfinished(output):
        raise EmgradError(
            f"{output}: its ending names no output format. Use {ANY_OUTPUT_ENDING}, "
            "or no ending for a folder of TIFF slices."
        )
    if format not in OUTPUT_FORMATS:
        raise EmgradError(f"Unknown format {format!r}. Choose from {', '.join(OUTPUT_FORMATS)}.")
    chosen = OUTPUT_FORMATS[format]
    size = _largest_size(data, chosen) if space else 0
    inputs = list(data.input_paths())
    check_destination(output, inputs, size, folder=chosen.is_folder, overwrite=overwrite)
    return Destination(output, format, overwrite)


def _format_by_ending(path: Path, ends_in_slash: bool) -> str | None:
    format = _FORMAT_OF_ENDING.get(path.suffix.lower())
    if ends_in_slash and not (format and format.is_folder):
        format = _FORMAT_OF_ENDING[""]  # The dot was only part of a folder's name.
    return format.name if format else None


def _largest_size(data: VolumeData, format: Format) -> int:
    """Return the most bytes that the output can take, or raise if the format cannot hold it."""
    if format is TILE_LIST:
        _as_tiles(data)
        return 0
    return format.largest_size(data) if format.largest_size else data.source.nbytes


def _as_tiles(data: VolumeData) -> list[TiledSource]:
    """Return the tiles of each channel."""
    sources = [channel.source for channel in split_channels(data)]
    tiled = [source for source in sources if isinstance(source, TiledSource)]
    if not tiled:
        raise EmgradError(
            f"{data.source.name}: only an unchanged tile archive can be written as a list of "
            f"tiles. Use {ANY_OUTPUT_ENDING}."
        )
    return tiled


def write_result(
    data: VolumeData,
    make: Callable[[Job], Volume],
    destination: Destination,
    job: Job,
    scheduler: Any = None,
    resume: Resume | None = None,
) -> Volume:
    """Have `make` work out a volume from `data`, write that, and return it.

    Both are done under the output's lock and as one job, so that both can be resumed.
    """
    inputs = resume.inputs if resume else [data]
    sources = [item.source for item in inputs]
    output_bytes = _largest_size(data, OUTPUT_FORMATS[destination.format])
    if resume is None:  # A resumable job watches all its inputs by itself.
        data = watched(data)
    result = data

    def check_again() -> None:  # Hours may have passed.
        plan_output(
            result, destination.path, destination.format, destination.overwrite, space=False
        )

    if data.label_images and not destination.format.startswith("ome-zarr"):
        names = ", ".join(labels.name for labels in data.label_images)
        message = f"{destination.path}: the labels {names} are left out. Only OME-Zarr holds them."
        (resume.notify if resume else warn)(message)

    staging = staged_job(destination.path, job, resume, output_bytes, check_again)
    with (
        staging as (staged_path, resumable_job),
        on_cluster(resumable_job, scheduler, sources, staged_path.parent) as running_job,
    ):
        with running_job.holding():
            volume, writing_job = _make_result(make, running_job)
        result = as_volume_data(volume)
        writing_job.hold(result.source.resident_bytes)
        _write(result, staged_path, destination, writing_job)
        check_unchanged(data)
    return volume


def _make_result(make: Callable[[Job], Volume], job: Job) -> tuple[Volume, Job]:
    """Return the result, and the job that can write it.

    If the output's disk has no room for scratch files, they go to the cache. Then only the writing
    can be resumed, and it cannot use a cluster.
    """
    workspace = job.workspace
    if workspace is None:
        return make(job), job
    if not workspace.notes(_NO_ROOM_FOR_SCRATCH):
        try:
            with job.holding():
                return make(job), job
        except NoRoom:
            if workspace.resumed or job.cluster:
                raise
            workspace.note(_NO_ROOM_FOR_SCRATCH, "value", True)
            remove_scratch_files(workspace)
    return make(job.local()), job.local().with_workspace(workspace)


def _write(data: VolumeData, staged_path: Path, destination: Destination, job: Job) -> None:
    format = OUTPUT_FORMATS[destination.format]
    if format is TILE_LIST:
        sources = _as_tiles(data)
        home = destination.path.resolve().parent
        tiles = {
            name: list(source.placements())
            for name, source in zip(listed_channels(data), sources, strict=True)
        }
        first = sources[0]
        write_tiles_csv(staged_path, home, tiles, first.folder, data.voxel_size, crop=first.crop)
    else:
        assert format.write is not None
        data.source.prepare(job)
        format.write(data, staged_path, job.part("writing"))
