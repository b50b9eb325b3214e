"""Leads from the paths that a user gives to the format that reads them."""

import glob
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from .._errors import EmgradError, UnknownFormatError, damaged, reading
from ..volume import VolumeData
from ._folder import find_series, natural_key, pictures_first
from ._registry import (
    ANY_INPUT_FORMAT,
    FORMATS,
    ZARR_MARKERS,
    detect_store,
    detect_volume_file,
    first_bytes,
    is_series_file,
    is_slice,
    is_unfinished,
)
from ._slices import FileOptions, open_by_itself, open_slices
from ._store_kinds import METADATA_FILES

PathLike = str | os.PathLike[str]

_STORE_ENDINGS = {
    ending for format in FORMATS if format.is_folder for ending in format.endings if ending
}


def absolute(path: PathLike | Sequence[PathLike]) -> list[Path]:
    """Turn one path, or several, into a list of absolute ones with ``~`` expanded."""
    is_image = (
        hasattr(path, "shape") and getattr(getattr(path, "dtype", 0), "kind", "u") not in "UO"
    )
    is_several = isinstance(path, Iterable) and not (is_image or isinstance(path, str | bytes))
    paths: list[Any] = list(cast(Iterable[Any], path)) if is_several else [path]
    for item in paths:
        if not isinstance(item, str | os.PathLike):
            advice = (
                "To get a file of an image, use write_volume." if hasattr(item, "shape") else ""
            )
            problem = f"A path is needed here, not a value of the type {type(item).__name__}."
            raise EmgradError(f"{problem} Name a file or a folder. {advice}".strip())
    if not paths or "" in paths:
        raise EmgradError("No path was given. Name a file or a folder.")
    return [Path(os.path.abspath(os.path.expanduser(path))) for path in paths]


def open_files(paths: list[Path], options: FileOptions) -> VolumeData:
    """Open a file, a path inside a file, a folder, a pattern, or a list of slices."""
    path = paths[0]
    if is_unfinished(path):
        raise EmgradError(f"{path}: is an unfinished output. Wait for its job, or run it again.")
    with reading(path):
        if len(paths) > 1:
            container = path.parent
            data = _open_list(paths, options)
        else:
            container, data = _open_path(path, options)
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


def can_open(paths: list[Path]) -> bool:
    """Tell quickly whether files are of a kind that we read, even if they are damaged."""
    path = paths[0]
    try:
        with reading(path):
            if path.is_dir() and not (detect_store(path) or path.suffix.lower() in _STORE_ENDINGS):
                path = find_series(path)[0][0]
            if len(paths) > 1 or path != paths[0]:
                open_by_itself(FileOptions(), path)
            else:
                open_files([path], FileOptions(keep_colour=True))
    except EmgradError as error:
        return not isinstance(error, UnknownFormatError)
    return len(paths) == 1 or all(map(is_series_file, paths))


def is_store_metadata(path: Path) -> bool:
    """Tell whether a file stands for the store that it describes."""
    return path.name in METADATA_FILES and (
        path.name in ZARR_MARKERS or bool(detect_store(path.parent))
    )


def _open_list(paths: list[Path], options: FileOptions) -> VolumeData:
    """Lists are sorted unless the user says otherwise, since they often come from a glob."""
    ordered = paths if options.keep_order else sorted(paths, key=natural_key)
    data = open_slices(paths[0].parent, ordered, options, were_listed=True)
    if paths in (ordered, sorted(paths)):  # Whoever sorts by letters means 2 to come before 10.
        return data
    note = "The files were sorted by name. To stack them as listed, pass keep_order=True."
    return replace(data, notes=(note, *data.notes))


def _open_path(path: Path, options: FileOptions) -> tuple[Path, VolumeData]:
    """Return the file or folder that holds a stack, and the stack."""
    if is_store_metadata(path):
        path = path.parent
    if path.is_dir():
        return path, _open_folder(path, options)

    existing = next(ancestor for ancestor in (path, *path.parents) if ancestor.exists())
    rest = path.relative_to(existing)
    if existing.is_file():
        return existing, _open_file(existing, "/".join(rest.parts), options)
    matches = map(Path, glob.glob(os.path.join(glob.escape(str(existing)), rest)))
    if slices := sorted(pictures_first(matches), key=natural_key):
        return existing, open_slices(path, slices, options, were_listed=True)
    cause = "is not a regular file" if existing == path else "does not exist"
    raise EmgradError(f"{path}: {cause}. Check the path.")


def _open_folder(folder: Path, options: FileOptions) -> VolumeData:
    store = detect_store(folder)
    if store and store.read:
        return store.read(options.request(folder))
    for format in FORMATS:
        if format.is_folder and format.read and folder.suffix.lower() in format.endings:
            raise damaged(folder, f"has no {format.label} metadata, so it is unfinished or damaged")

    slices, notes = find_series(folder)
    if len(slices) == 1:  # It may be a whole stack.
        data = _open_file(slices[0], "", options)
        return replace(data, inputs=(*slices, *data.inputs))
    data = open_slices(folder, sorted(slices, key=natural_key), options)
    return replace(data, notes=(*notes, *data.notes))


def _open_file(path: Path, inner: str, options: FileOptions) -> VolumeData:
    with reading(path):
        start = first_bytes(path)
        if not start:
            raise damaged(path, "is empty")
        format = detect_volume_file(path, start)
        if inner and not (format and format.has_inner_paths):
            raise EmgradError(f"{path / inner}: does not exist, as {path} is a file.")
        if format and format.read:
            return format.read(options.request(path, inner))
        if is_slice(path):
            return open_slices(path, [path], options)
    raise UnknownFormatError(
        f"{path}: is not in a known format. Open {ANY_INPUT_FORMAT} data, or a tiles.csv."
    )
