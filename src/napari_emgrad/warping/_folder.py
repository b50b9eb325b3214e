"""The folder that an alignment is saved in.

Everything that ``stack-alignment.json`` names is written first, under a name that is not in use.
Then that file is replaced, and only then is anything removed. So the folder opens at any moment.
"""

import os
import re
import shutil
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._errors import EmgradError, EmgradWarning, writing
from .._units import format_shape
from ..formats import (
    IMOD_ENDINGS,
    PARTIAL_SUFFIX,
    SCANS_FORMAT,
    PathLike,
    absolute,
    check_room,
    is_clutter,
    keep_copy,
    protect_inputs,
    staged,
    write_atomically,
)
from ..jobs import Job, acquire_lock
from ..layouts import is_url
from ..volume import VolumeData
from ._imod import imod_files
from ._series import Series
from ._stored import (
    OFFSETS_NAME,
    SavedAlignment,
    Stored,
    StoredSource,
    content_name,
    decode_source,
    decode_state,
    encode_offsets,
    encode_state,
    file_samples,
    names_digest,
    read_state,
)

STATE_NAME = "stack-alignment.json"
_LOCK_NAME = ".lock"
_LOCK_SECONDS = 5
_IMOD_NAMES = {ending: f"sections{ending}" for ending in IMOD_ENDINGS}
_COPY_NAME = re.compile(r"(source|gaps)-[0-9a-f]{16}\.ome\.zarr")


def state_path(path: PathLike) -> Path:
    """Return the ``stack-alignment.json`` of a folder. That file may also be given itself."""
    file = absolute(path)[0]
    return file if file.name == STATE_NAME else file / STATE_NAME


def holds_alignment(path: PathLike) -> bool:
    """Tell whether a path is the folder of a saved alignment, or its ``stack-alignment.json``."""
    return os.path.isfile(state_path(path))


def load_alignment(path: PathLike) -> Stored:
    """Read a saved alignment, and make the paths of its source absolute."""
    file = state_path(path)
    data = read_state(file)
    try:
        stored = decode_state(file, data)
    except EmgradError:
        # A save in between may have removed the offsets that were named a moment ago.
        later = read_state(file)
        if later == data:
            raise
        stored = decode_state(file, later)
    source = stored.source
    options = dict(source.options)
    if "root" in options:
        options["root"] = _from_folder(options["root"], file.parent)
    paths = [_from_folder(item, file.parent) for item in source.paths]
    return stored._replace(source=source._replace(paths=paths, options=options))


# Checking


def check_alignment_folder(folder: PathLike, series: Series, overwrite: bool) -> None:
    """Raise unless an alignment of `series` may be saved in a folder. Call it before long work."""
    folder = absolute(folder)[0]
    if holds_alignment(folder) and not overwrite:
        _protect(folder, series)
        raise EmgradError(
            f"{folder}: holds an alignment. Choose another name, or pass --overwrite."
        )
    _check_new(folder, series)


def _check_new(folder: Path, series: Series) -> None:
    _protect(folder, series)
    with writing(folder):
        if os.path.lexists(folder) and not folder.is_dir():
            raise EmgradError(f"{folder}: is a file. Name a folder for the alignment.")
        is_new = folder.is_dir() and not holds_alignment(folder)
        if is_new and not all(map(_is_left_over, folder.iterdir())):
            raise EmgradError(
                f"{folder}: is a folder that holds other files than an alignment, so it is not "
                "used. Choose another name."
            )
    size = 0 if series.data.opening else series.data.source.nbytes
    check_room(folder, folder if folder.is_dir() else folder.parent, size)


def _protect(folder: Path, series: Series) -> None:
    if not _is_copy_in(folder, series):
        protect_inputs(folder, list(series.data.input_paths()))


def _is_copy_in(folder: Path, series: Series) -> bool:
    """Tell whether a series was opened from the copy that this folder keeps."""
    inputs = series.data.input_paths()
    first = next(inputs, None)
    return first is not None and all(
        _COPY_NAME.fullmatch(path.name) and path.parent.resolve() == folder.resolve()
        for path in (first, *inputs)
    )


def _is_replaced_by_saving(name: str) -> bool:
    finished = name.removesuffix(PARTIAL_SUFFIX)
    return bool(OFFSETS_NAME.fullmatch(name) or _COPY_NAME.fullmatch(finished))


def _is_left_over(path: Path) -> bool:
    """Tell whether a file may be what a first save left when it was interrupted."""
    name = path.name
    is_ours = name.startswith(_LOCK_NAME) or name.endswith(PARTIAL_SUFFIX)
    return is_ours or _is_replaced_by_saving(name) or is_clutter(path)


# Saving


def save_alignment(folder: PathLike, series: Series, saved: SavedAlignment, job: Job) -> None:
    """Save an alignment, and renew its `revision`.

    Without a revision it replaces what the folder holds, and a series that is in no file is copied.
    With one, only the warps are written, and only if nobody else has saved since that revision.
    """
    folder = absolute(folder)[0]
    file = folder / STATE_NAME
    if len(saved.warps) != len(series.regions):
        raise ValueError(f"{len(saved.warps)} warps for {len(series.regions)} sections.")
    is_edit = saved.revision is not None and holds_alignment(folder)
    if not is_edit:
        _check_new(folder, series)
    with _locked(folder):
        if is_edit:
            source = _source_of_edit(file, series, saved)
        else:
            source = _new_source(folder, series, job)
        kept = set(source.paths)
        offsets_name = None
        if offsets := encode_offsets(saved.warps):
            offsets_name, offsets_data = offsets
            write_atomically(folder / offsets_name, offsets_data)
            kept.add(offsets_name)
        data = encode_state(Stored(source, series.regions, saved), offsets_name)

        _keep_edited_imod_files(folder, series)
        for name in _IMOD_NAMES.values():  # A crash must not leave those of other warps.
            (folder / name).unlink(missing_ok=True)
        write_atomically(file, data)
        saved.revision = content_name(data)
        if saved.is_linear:
            for ending, lines in imod_files(series, saved).items():
                write_atomically(folder / _IMOD_NAMES[ending], lines)
        _remove_unused(folder, kept)


def _keep_edited_imod_files(folder: Path, series: Series) -> None:
    """Copy those that differ from what the saved warps give, as after an edit in IMOD."""
    paths = {ending: folder / name for ending, name in _IMOD_NAMES.items()}
    if not any(path.exists() for path in paths.values()):
        return
    written: dict[str, bytes] = {}
    with suppress(EmgradError):  # Without the saved warps, any of them may be an edit.
        earlier = load_alignment(folder)
        written = imod_files(Series(series.data, earlier.regions), earlier.saved)
    for ending, path in paths.items():
        if path.exists() and path.read_bytes() != written.get(ending):
            message = f"{path} had been edited, and is written anew. See {keep_copy(path).name}."
            warnings.warn(message, EmgradWarning, stacklevel=2)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep others from saving. A folder that this makes is removed again if saving fails."""
    with writing(folder):
        is_new = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        lock = acquire_lock(folder / _LOCK_NAME, folder, _LOCK_SECONDS)
        try:
            yield
        finally:
            lock.release()
            if is_new and not holds_alignment(folder):
                shutil.rmtree(folder, ignore_errors=True)


def _source_of_edit(file: Path, series: Series, saved: SavedAlignment) -> StoredSource:
    data = read_state(file)
    if content_name(data) != saved.revision:
        raise EmgradError(
            f"{file}: was changed by another program, so it is not replaced. "
            "Open it again to go on."
        )
    source = decode_source(file, data)
    shape = series.data.source.shape[:3]
    if tuple(source.shape) != shape:
        raise EmgradError(
            f"{file}: aligns a volume of {format_shape(source.shape)}, but {series.data.name} is "
            f"{format_shape(shape)}. Align it anew."
        )
    return source


def _new_source(folder: Path, series: Series, job: Job) -> StoredSource:
    """Describe a series, after copying it into the folder if it cannot be opened again."""
    data = series.whole
    options: dict[str, Any] = {"voxel_size": data.voxel_size}
    if _is_copy_in(folder, series):
        kind, paths = "copy", list(dict.fromkeys(path.name for path in data.input_paths()))
    elif data.opening is None:
        kind, paths = "copy", _copy(folder, data, job.local())
    else:
        kind = "scans" if data.format == SCANS_FORMAT else "volume"
        paths = [_relative(path, folder) for path in data.opening.paths]
        options = data.opening.options | options
        if "root" in options:
            options["root"] = _relative(str(options["root"]), folder)
    shape = list(data.source.shape[:3])
    source = StoredSource(kind, paths, options, shape, list(data.origin))
    if series.all_channels and series.data.chosen_channel:
        source = source._replace(reference=series.data.chosen_channel.name)
    if kind == "copy":
        return source
    return source._replace(
        names=names_digest(data), samples=" ".join(file_samples(series.data).values())
    )


def _copy(folder: Path, data: VolumeData, job: Job) -> list[str]:
    """Write a volume and the mask of any gaps, and return their names."""
    from ..formats import write_ome_zarr  # zarr is slow to import

    copies = {"source": data}
    if data.uncovered:
        copies["gaps"] = replace(
            data, source=data.uncovered[0].source, steps=(), channels=(), label_images=()
        )
    data.source.prepare(job)
    names = []
    for role, copy in copies.items():
        names.append(f"{role}-{uuid.uuid4().hex[:16]}.ome.zarr")
        with staged(folder / names[-1]) as path:
            write_ome_zarr(copy, path, job.phase(f"Copying the {role}"))
    return names


def _remove_unused(folder: Path, kept: set[str]) -> None:
    for path in folder.iterdir():
        if _is_replaced_by_saving(path.name) and path.name not in kept:
            with suppress(OSError):  # The next save tries again.
                if path.is_dir():
                    shutil.rmtree(path)
                else:
                    path.unlink()


def _relative(path: str, folder: Path) -> str:
    """Return the way from a folder to a path. Links stay in it, unless one would lead it astray."""
    if is_url(path):
        return path
    target = os.path.realpath(path)
    try:
        way = os.path.relpath(path, folder)
        if os.path.realpath(_from_folder(way, folder)) != target:
            way = os.path.relpath(target, folder.resolve())
    except ValueError:  # on another drive
        way = path
    return Path(way).as_posix()


def _from_folder(way: str, folder: Path) -> str:
    return way if is_url(way) else os.path.normpath(folder.resolve() / way)
