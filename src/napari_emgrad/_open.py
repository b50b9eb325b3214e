"""`open_volume`: the way in, for a stack of files, an archive of tiles or a saved alignment."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ._defaults import BLENDING, INTERPOLATION
from ._errors import EmgradError, EmgradWarning, SizesDifferError, WarningSink, reading
from ._units import parse_voxel_size
from .formats import (
    THICKNESS_NOTE,
    PathLike,
    absolute,
    open_files,
    open_url,
)
from .geometry import Shape
from .jobs import Job
from .layouts import LayoutOptions, TileList, find_tiles, is_url
from .volume import Level, Opening, Reopenable, Source, Volume, VolumeData, as_volume_data
from .warping import (
    SavedAlignment,
    Series,
    holds_alignment,
    reopen_alignment,
    state_path,
    warped_data,
)

Refresh = Callable[[], VolumeData | None]
"""Looks at the files again, and gives the new state if they have changed."""

_MOST_NESTED_ALIGNMENTS = 8


def open_volume(
    path: PathLike | Sequence[PathLike],
    *,
    voxel_size: Sequence[float] | None = None,
    keep_colour: bool = False,
    blending: str = BLENDING,
    interpolation: str = INTERPOLATION,
    pattern: str | None = None,
    columns: int | None = None,
    snake: bool = False,
    overlap: float | None = None,
    pixel_size: float | None = None,
    flip: str | None = None,
    swap_axes: bool = False,
    root: PathLike | None = None,
    fetch: bool = False,
    channel: str | None = None,
    trim: int | Sequence[int] | None = None,
) -> Volume:
    """Open a stack of slices or an archive of tiles as a lazy multiscale volume.

    Only headers are read, and for colour pictures a sample to tell whether they are really grey.
    The parameters from ``blending`` on are for tiles. Those from ``pattern`` on override what the
    acquisition's metadata says.

    Parameters
    ----------
    path : path or list of paths
        A folder, a pattern (``"scan/raw_*.tif"``) or a list of TIFF, PNG or JPEG slices; a TIFF,
        MRC, HDF5, NumPy, Zarr or OME-Zarr file; or the folder or metadata file of a tiled
        acquisition; or the folder of a saved alignment. If a file holds several images, continue
        the path inside it: ``"sample.h5/volumes/raw"``. Zarr may be at a URL that fsspec knows.
    voxel_size : sequence of three floats, optional
        The size along z, y and x, in nanometres. It overrides the file's.
    keep_colour : bool, default False
        Read RGB slices as colour even if their channels are equal.
    blending : {"nearest", "feather"}, default "nearest"
        Where tiles overlap, the one whose centre is nearest wins, or they fade into each other.
    interpolation : {"linear", "nearest", "cubic"}, default "linear"
        How tiles that do not lie on whole pixels are sampled.
    pattern : str, optional
        How the tiles are named, such as ``"s{section}/t_{row}_{column}.tif"``. Tiles that are
        only counted take ``{index}``, and then need ``columns``.
    columns : int, optional
        The number of tiles in a row, for a pattern with ``{index}``.
    snake : bool, default False
        Whether every other row of tiles runs backwards.
    overlap : float, optional
        How far neighbouring tiles overlap, as a share of a tile.
    pixel_size : float, optional
        The size of a tile's pixel, in nanometres.
    flip : {"x", "y", "xy"}, optional
        The axes of the stage that run against those of the pictures.
    swap_axes : bool, default False
        Whether the stage's x is the pictures' y.
    root : path, optional
        The folder that the tiles have moved to.
    fetch : bool, default False
        Download tiles that are listed at a URL, or the source of an alignment that is at one.
    channel : str, optional
        The name of the channel to open, if the acquisition has several.
    trim : int or sequence of four ints, optional
        The pixels to cut from every tile, such as a margin or a data bar: one number for all
        edges, or one each for the top, bottom, left and right. What is left stays in its place.

    Returns
    -------
    Volume
        The volume, with axes ``(z, y, x)`` and then colour.

    Raises
    ------
    EmgradError
        If the input is missing, damaged or ambiguous.

    Warns
    -----
    EmgradWarning
        For a gap in the numbering of slices, and for pictures that were left out. Later, for each
        unreadable tile that leaves a hole.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> np.save("stack.npy", np.arange(24, dtype="uint8").reshape(2, 3, 4))
    >>> volume = eg.open_volume("stack.npy", voxel_size=(30, 6, 6))
    >>> volume.shape, volume.voxel_size
    ((2, 3, 4), (30.0, 6.0, 6.0))
    >>> np.asarray(volume[1, 0]).tolist()
    [12, 13, 14, 15]
    """
    volume = open_quietly(
        path,
        voxel_size,
        keep_colour,
        blending,
        interpolation,
        pattern=pattern,
        columns=columns,
        snake=snake,
        overlap=overlap,
        pixel_size=pixel_size,
        flip=flip,
        swap_axes=swap_axes,
        root=root,
        fetch=fetch,
        channel=channel,
        trim=trim,
    )
    data = as_volume_data(volume)
    for note in data.notes:
        name = data.opened_from or absolute(path)[0]
        warnings.warn(f"{name}: {note}", EmgradWarning, stacklevel=2)
    return volume


def open_quietly(
    where: PathLike | Sequence[PathLike],
    voxel_size: Sequence[float] | str | None = None,
    keep_colour: bool = False,
    blending: str = BLENDING,
    interpolation: str = INTERPOLATION,
    *,
    sink: WarningSink | None = None,
    depth: int = 0,
    **layout: Any,
) -> Volume:
    """`open_volume` for front ends, which show notes and warnings in their own way.

    `layout` holds the fields of `LayoutOptions`. `depth` counts the alignments that lead here.
    """
    size = None if voxel_size is None else parse_voxel_size(voxel_size)
    options = LayoutOptions(**layout)
    opened_from: str | None
    if isinstance(where, str) and is_url(where):
        opened_from = where
        opening = Opening((where,), {})
        data = _open_for_workers(partial(open_url, where))
        refresh: Refresh = _never_changes
    else:
        paths = absolute(where)
        opened_from = str(paths[0]) if len(paths) == 1 else None
        opening = Opening(tuple(map(str, paths)), {"keep_colour": keep_colour})
        if len(paths) == 1 and holds_alignment(paths[0]):
            _refuse_layout_options(paths[0], replace(options, fetch=False))
            opening.options.update(_chosen(options))
            data, refresh = _open_aligned(paths[0], options.fetch, sink, depth)
        elif tiles := find_tiles(paths, options):
            opening.options.update(_chosen(options), blending=blending, interpolation=interpolation)
            data, refresh = _open_archive(
                tiles, options, keep_colour, blending, interpolation, sink
            )
        else:
            _refuse_layout_options(paths[0], options)
            data, refresh = _open_files(paths, keep_colour)

    def completed(data: VolumeData) -> VolumeData:
        notes = data.notes
        if size or data.source.shape[0] == 1:  # Then an unknown thickness does not matter.
            notes = tuple(note for note in notes if note != THICKNESS_NOTE)
        return replace(
            data,
            voxel_size=size or data.voxel_size,
            notes=notes,
            opened_from=opened_from,
            opening=opening,
        )

    def refresh_and_complete() -> VolumeData | None:
        changed = refresh()
        return completed(changed) if changed else None

    return Volume(completed(data), refresh_and_complete)


def open_data(where: PathLike | Sequence[PathLike], sink: WarningSink | None = None) -> VolumeData:
    """What `open_quietly` knows about a volume that will not be refreshed."""
    return as_volume_data(open_quietly(where, sink=sink))


def open_series(image: Any, sink: WarningSink | None = None) -> Series:
    """Open sections that are to be aligned.

    `image` is anything that `open_volume` opens, scans or a list of arrays of differing sizes, a
    `Volume`, its `VolumeData`, or any array.
    """
    is_list = isinstance(image, list | tuple)
    if is_list and not image:
        raise EmgradError("The list of sections is empty. Give pictures, or their files.")
    items = image if is_list else [image]
    if all(isinstance(item, str | os.PathLike) for item in items):
        try:
            return _series_of(open_data(image, sink))
        except SizesDifferError:
            return Series.of_scans(image)
    if is_list:
        return Series.of_pictures(image)
    if isinstance(image, VolumeData):
        return _series_of(image)
    if not isinstance(image, Volume) and not hasattr(image, "shape"):
        raise EmgradError(
            f"A {type(image).__name__} cannot be aligned. Give a path, a volume, an array, or a "
            "list of pictures."
        )
    return _series_of(as_volume_data(image))


def _series_of(data: VolumeData) -> Series:
    if data.opening and data.format.endswith(" slices"):
        try:
            data.source.prepare(Job())  # Opening has compared the sizes of only some slices.
        except SizesDifferError:
            return Series.of_scans(data.opening.paths, data.voxel_size)
    return Series.of(data)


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


def _chosen(options: LayoutOptions) -> dict[str, Any]:
    """Return the layout options that were given, as plain values."""
    given = {
        name: np.asarray(value).tolist()
        for name, value in vars(options).items()
        if value is not None and value is not False
    }
    if "root" in given:
        given["root"] = str(options.root_folder)
    return given


def _refuse_layout_options(path: Path, options: LayoutOptions) -> None:
    for name in _chosen(options):
        raise EmgradError(
            f"{path}: holds no tiles in a known layout, so {name} does not apply. "
            "Leave it out, or describe the tiles' names with --pattern."
        )


def _open_archive(
    tiles: TileList,
    options: LayoutOptions,
    keep_colour: bool,
    blending: str,
    interpolation: str,
    sink: WarningSink | None,
) -> tuple[VolumeData, Refresh]:
    from .archive import Archive, Style, archive_data

    archive = Archive(tiles, options, keep_colour, sink)
    style = Style(blending, interpolation)
    shown = archive.open()

    def refresh() -> VolumeData | None:
        nonlocal shown
        archive.refresh()  # A widget may have done so too, so compare the snapshots.
        if archive.snapshot is None or archive.snapshot.number == shown.number:
            return None
        shown = archive.snapshot
        return archive_data(archive, shown, style)

    data = archive_data(archive, shown, style)
    return replace(data, notes=tuple(archive.notes())), refresh


def _open_files(paths: list[Path], keep_colour: bool) -> tuple[VolumeData, Refresh]:
    opener = partial(open_files, paths, keep_colour)
    data = _open_for_workers(opener)
    last_stamp = _stamp(data)

    def refresh() -> VolumeData | None:
        nonlocal last_stamp
        current = _open_for_workers(opener)
        stamp = _stamp(current)
        if stamp == last_stamp:
            return None
        last_stamp = stamp
        return current

    return data, refresh


def _never_changes() -> VolumeData | None:
    return None


def _stamp(data: VolumeData) -> int:
    """A number that changes when an input file does."""
    with reading(data.source.name):
        states = [(path, path.stat()) for path in data.input_paths()]
    files = tuple((path, state.st_mtime_ns, state.st_size) for path, state in states)
    return hash((data.source.shape, data.voxel_size, files))


def _open_for_workers(opener: Callable[[], VolumeData]) -> VolumeData:
    """Open files so that a cluster's workers can open them again for themselves."""
    data = opener()
    uncached, *cached = (
        Reopenable(source, partial(_reopened, opener, index, source.shape, source.dtype))
        for index, source in enumerate(_sources(data))
    )
    levels = tuple(
        Level(source, level.factor) for source, level in zip(cached, data.levels, strict=True)
    )
    return replace(data, source=uncached, levels=levels)


def _sources(data: VolumeData) -> list[Source]:
    return [data.source, *(level.source for level in data.levels)]


def _reopened(opener: Callable[[], VolumeData], index: int, shape: Shape, dtype: Any) -> Source:
    sources = _sources(opener())
    if index >= len(sources) or (sources[index].shape, sources[index].dtype) != (shape, dtype):
        raise EmgradError(f"{sources[0].name}: has changed since the job began. Run it again.")
    return sources[index]
