"""Leads from the paths that a user gives to the format that reads them."""

import glob
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from .._errors import EmgradError, damaged, reading
from ..volume import VolumeData
from ._folder import find_series, open_slices
from ._registry import (
    ANY_INPUT_FORMAT,
    FORMATS,
    ZARR_MARKERS,
    OpenRequest,
    detect_store,
    detect_volume_file,
    first_bytes,
    is_slice,
    is_unfinished,
)

PathLike = str | os.PathLike[str]

_ZARR_METADATA_FILES = (*ZARR_MARKERS, ".zattrs")


def absolute(path: PathLike | Sequence[PathLike]) -> list[Path]:
    """Turn one path, or several, into a list of absolute ones with ``~`` expanded."""
    is_image = (
        hasattr(path, "shape") and getattr(getattr(path, "dtype", 0), "kind", "u") not in "UO"
    )
    is_several = isinstance(path, Iterable) and not (is_image or isinstance(path, str | bytes))
    paths: list[Any] = list(cast(Iterable[Any], path)) if is_several else [path]
    for item in paths:
        if not isinstance(item, str | os.PathLike):
            advice = "Save an image with write_volume first." if hasattr(item, "shape") else ""
            problem = f"A path is needed here, not a value of the type {type(item).__name__}."
            raise EmgradError(f"{problem} {advice or 'Name a file or a folder.'}")
    if not paths or "" in paths:
        raise EmgradError("No path was given. Name a file or a folder.")
    return [Path(os.path.abspath(os.path.expanduser(path))) for path in paths]


def open_files(paths: list[Path], keep_colour: bool) -> VolumeData:
    """Open a file, a path inside a file, a folder, a pattern, or a list of slices."""
    path = paths[0]
    if is_unfinished(path):
        raise EmgradError(f"{path}: is an unfinished output. Wait for its job, or run it again.")
    with reading(path):
        if len(paths) > 1:
            container = path.parent
            data = open_slices(container, paths, keep_colour)
        else:
            container, data = _open_path(path, keep_colour)
    if container.is_file() or detect_store(container):
        name = container.stem.removesuffix(".ome")
        return replace(data, name=name, inputs=(container, *data.inputs))
    if container == path:
        return replace(data, name=container.name, inputs=(container, *data.inputs))
    # A pattern or a list takes only some files of a folder, which leaves room for outputs in it.
    return replace(data, name=container.name)


def open_url(url: str) -> VolumeData:
    """Open a store of Zarr, N5 or precomputed at a URL. No other format is read from one."""
    from ._url import name_in_url, read_url, without_secrets

    with reading(without_secrets(url)):
        return replace(read_url(url), name=name_in_url(url))


def _open_path(path: Path, keep_colour: bool) -> tuple[Path, VolumeData]:
    """Return the file or folder that holds a stack, and the stack."""
    if path.name in _ZARR_METADATA_FILES:
        path = path.parent
    if path.is_dir():
        return path, _open_folder(path, keep_colour)

    existing = next(ancestor for ancestor in (path, *path.parents) if ancestor.exists())
    rest = path.relative_to(existing)
    if existing.is_file():
        return existing, _open_file(OpenRequest(existing, "/".join(rest.parts), keep_colour))
    matches = map(Path, glob.glob(os.path.join(glob.escape(str(existing)), rest)))
    if slices := list(filter(is_slice, matches)):
        return existing, open_slices(path, slices, keep_colour)
    cause = "is not a regular file" if existing == path else "does not exist"
    raise EmgradError(f"{path}: {cause}. Check the path.")


def _open_folder(folder: Path, keep_colour: bool) -> VolumeData:
    store = detect_store(folder)
    if store and store.read:
        return store.read(OpenRequest(folder, keep_colour=keep_colour))
    for format in FORMATS:
        if format.is_folder and format.read and folder.suffix.lower() in format.endings:
            raise damaged(folder, f"has no {format.label} metadata, so it is unfinished or damaged")

    slices, notes = find_series(folder)
    if len(slices) == 1:  # It may be a whole stack.
        data = _open_file(OpenRequest(slices[0], keep_colour=keep_colour))
        return replace(data, inputs=(*slices, *data.inputs))
    return open_slices(folder, slices, keep_colour, notes)


def _open_file(request: OpenRequest) -> VolumeData:
    path = request.path
    with reading(path):
        start = first_bytes(path)
        if not start:
            raise damaged(path, "is empty")
        format = detect_volume_file(path, start)
        if request.inner and not (format and format.has_inner_paths):
            raise EmgradError(f"{path / request.inner}: does not exist, as {path} is a file.")
        if format and format.read:
            return format.read(request)
        if is_slice(path):
            return open_slices(path, [path], request.keep_colour)
    raise EmgradError(
        f"{path}: is not in a known format. Open {ANY_INPUT_FORMAT} data, or a tiles.csv."
    )
