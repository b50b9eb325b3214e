"""Opens files so that changes to them are noticed, and a cluster can open them too."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from .._errors import EmgradError, reading
from ..formats import (
    FileOptions,
    open_files,
    open_url,
)
from ..geometry import Shape
from ..volume import Level, Reopenable, Source, VolumeData

Refresh = Callable[[], VolumeData | None]
"""Looks at the files again, and gives the new state if they have changed."""


def open_remote(url: str) -> tuple[VolumeData, Refresh]:
    return _open_for_workers(partial(open_url, url)), _never_changes


def open_local(paths: list[Path], options: FileOptions) -> tuple[VolumeData, Refresh]:
    opener = partial(open_files, paths, options)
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
    return _reopenable(opener(), opener)


def _reopenable(data: VolumeData, opener: Callable[[], VolumeData]) -> VolumeData:
    uncached, *cached = (
        Reopenable(source, partial(_reopened, opener, index, source.shape, source.dtype))
        for index, source in enumerate(_sources(data))
    )
    levels = tuple(
        Level(source, level.factor) for source, level in zip(cached, data.levels, strict=True)
    )
    label_images = tuple(
        _reopenable(labels, partial(_label_image, opener, index))
        for index, labels in enumerate(data.label_images)
    )
    return replace(data, source=uncached, levels=levels, label_images=label_images)


def _label_image(opener: Callable[[], VolumeData], index: int) -> VolumeData:
    return opener().label_images[index]


def _sources(data: VolumeData) -> list[Source]:
    return [data.source, *(level.source for level in data.levels)]


def _reopened(opener: Callable[[], VolumeData], index: int, shape: Shape, dtype: Any) -> Source:
    sources = _sources(opener())
    if index >= len(sources) or (sources[index].shape, sources[index].dtype) != (shape, dtype):
        raise EmgradError(f"{sources[0].name}: has changed since the job began. Run it again.")
    return sources[index]
