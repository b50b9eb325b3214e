"""Checks where an output goes: never in place of an input, and only where there is room."""

import errno
import os
from collections.abc import Sequence
from pathlib import Path

from .._errors import EmgradError, writing
from .._units import format_bytes
from ..jobs import free_disk_bytes
from ._registry import PARTIAL_SUFFIX, TIFF_SUFFIXES, detect_store

_FILE_MANAGER_CLUTTER = (".ds_store", "thumbs.db", "desktop.ini")


def staging_folder(path: Path) -> Path:
    """Return the folder in which an output lies until it is complete."""
    path = path.resolve()
    return path.with_name(path.name + PARTIAL_SUFFIX)


def check_destination(
    path: Path, inputs: Sequence[Path], size: int, *, folder: bool, overwrite: bool
) -> None:
    """Raise unless an output of up to `size` bytes can be written. Create the folder around it.

    `folder` says whether the output is itself a folder.
    """
    with writing(path):
        protect_inputs(path, inputs)
        is_empty_folder = folder and path.is_dir() and not any(path.iterdir())
        if os.path.lexists(path) and not is_empty_folder:
            if not overwrite:
                raise EmgradError(f"{path}: exists. Choose another name, or pass --overwrite.")
            if path.is_dir() and not (folder and _holds_only_a_volume(path)):
                raise EmgradError(
                    f"{path}: is a folder that holds more than a volume, so it is not replaced. "
                    "Choose another name."
                )
    # If there is unfinished work, it has taken some of the room already.
    check_room(path, path.parent, 0 if staging_folder(path).exists() else size)


def check_room(output: Path, folder: Path, size: int) -> None:
    """Raise unless `size` bytes of an output can be written into a folder. Create that folder."""
    with writing(output):
        if not folder.is_dir():
            folder.mkdir(parents=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, "Permission denied")
        free = free_disk_bytes(folder)
    if free < size:
        raise EmgradError(
            f"{output}: needs up to {format_bytes(size)}, and the disk has {format_bytes(free)} "
            "free. Free some space or choose another place."
        )


def protect_inputs(path: Path, inputs: Sequence[Path]) -> None:
    """Raise if an output at `path` would be an input, hold one, or lie inside one."""
    output = _file_id(path)
    around_output = {_file_id(parent) for parent in path.resolve().parents}
    input_folders = {parent for item in inputs for parent in (item.parent, item.resolve().parent)}
    around_inputs = {
        _file_id(ancestor) for folder in input_folders for ancestor in (folder, *folder.parents)
    }
    for item in inputs:
        item_id = _file_id(item)
        if item_id == output or output in around_inputs:
            raise EmgradError(f"{path}: would replace the input {item}. Choose another name.")
        if item_id in around_output:
            raise EmgradError(f"{path}: lies inside the input {item}. Choose a place outside it.")


def _file_id(path: Path) -> tuple[int, int] | Path:
    """Return the same for all names of a file: links, and other letter case if that is ignored."""
    try:
        status = path.stat()
    except OSError:
        return path
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _holds_only_a_volume(folder: Path) -> bool:
    return detect_store(folder) is not None or all(map(_is_tiff_or_clutter, folder.iterdir()))


def _is_tiff_or_clutter(path: Path) -> bool:
    return path.is_file() and (path.suffix.lower() in TIFF_SUFFIXES or is_clutter(path))


def is_clutter(path: Path) -> bool:
    """Tell whether a file is one that file managers leave in the folders that they show."""
    return path.name.lower() in _FILE_MANAGER_CLUTTER
