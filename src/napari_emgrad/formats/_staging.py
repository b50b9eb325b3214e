"""Makes outputs appear whole or not at all, and never in place of an input.

An output ``OUT`` is *staged*: it is written inside a folder beside it, and renamed at the end::

    OUT.emgrad-partial/
        lock          held by the job that is writing
        <identity>/   that job's workspace
            new       the output so far
        old           what OUT was before, while the two are being swapped

If a resumable job is interrupted, the folder stays. A later job with the same identity, which is
a hash of the inputs and settings, goes on from it.
"""

import errno
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock

from .. import __version__
from .._errors import EmgradError, TransientError, writing
from .._units import format_bytes
from ..jobs import Job, Workspace, free_disk_bytes
from ..volume import VolumeData
from ._registry import PARTIAL_SUFFIX, TIFF_SUFFIXES, detect_store

_LOCK = "lock"
_NEW_OUTPUT = "new"
_OLD_OUTPUT = "old"
_IDENTITY_LENGTH = 16
_SECONDS_WORTH_KEEPING = 60
_FILE_MANAGER_CLUTTER = (".ds_store", "thumbs.db", "desktop.ini")


# Checking where an output goes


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
    check_room(path, path.parent, 0 if _staging_folder(path).exists() else size)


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


# Telling whether unfinished work belongs to a job


@dataclass(frozen=True)
class Resume:
    """Makes an output resumable, by saying what it depends on."""

    inputs: Sequence[VolumeData]
    settings: Mapping[str, Any]
    notify: Callable[[str], None]
    """Tells the user that work is being resumed, discarded or kept."""

    def identity(self) -> str:
        """Return a hash that changes with the settings, the software, and any file that is read."""
        digest = hashlib.sha256(json.dumps([__version__, self.settings], sort_keys=True).encode())
        for data in self.inputs:
            source = data.source
            facts = (data.opened_from, source.shape, source.dtype.str, data.origin, data.steps)
            digest.update(ascii((facts, data.voxel_size)).encode())
            for path in sorted(map(str, data.input_paths())):
                for file in _files_read_from(path):
                    digest.update(ascii(_file_version(file)).encode())
        return digest.hexdigest()[:_IDENTITY_LENGTH]


def _files_read_from(path: str) -> Iterator[str]:
    """Yield a file, or those of a store. Slices are inputs themselves, so their folder has none."""
    if not os.path.isdir(path):
        yield path
    elif detect_store(Path(path)):
        for folder, subfolders, names in os.walk(path):
            subfolders.sort()
            yield from (os.path.join(folder, name) for name in sorted(names))


def _file_version(path: str) -> tuple[Any, ...]:
    try:
        status = os.stat(path)
    except OSError:
        return (path,)
    # Copying programs keep the time of the contents, but cannot keep that of the change.
    return path, status.st_size, status.st_mtime_ns, status.st_ctime_ns


# Writing


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which becomes `path` only if the block succeeds."""
    with _staged_workspace(path, resume=None, output_bytes=0) as workspace:
        yield workspace.folder / _NEW_OUTPUT


@contextmanager
def staged_job(
    path: Path, job: Job, resume: Resume | None, output_bytes: int = 0
) -> Iterator[tuple[Path, Job]]:
    """Do as `staged` does, and also yield the job that should do the work.

    With `resume`, that is a child with a workspace, which an interruption leaves for the next run.
    Its scratch files leave `output_bytes` free.
    """
    with _staged_workspace(path, resume, output_bytes) as workspace:
        worker = job.with_workspace(workspace) if resume else job
        yield workspace.folder / _NEW_OUTPUT, worker


@contextmanager
def resumable_beside(path: Path, job: Job, resume: Resume | None) -> Iterator[tuple[Path, Job]]:
    """Yield a working folder and a job as `staged_job` does, for an output that saves itself."""
    with _staged_workspace(path, resume, output_bytes=0, swaps_in=False) as workspace:
        yield workspace.folder, job.with_workspace(workspace) if resume else job


def _staging_folder(path: Path) -> Path:
    path = path.resolve()
    return path.with_name(path.name + PARTIAL_SUFFIX)


@contextmanager
def _staged_workspace(
    path: Path, resume: Resume | None, output_bytes: int, swaps_in: bool = True
) -> Iterator[Workspace]:
    path = path.resolve()
    staging = _staging_folder(path)
    with writing(path):
        lock = _acquire_lock(staging, path)
        workspace = None
        keep_work = resume is not None  # Earlier work must survive a failure to open it.
        try:
            workspace = _open_workspace(staging, resume, output_bytes)
            try:
                yield workspace
            except BaseException as error:
                keep_work = resume is not None and _is_worth_keeping(workspace, error)
                if keep_work:
                    workspace.pause()
                raise
            keep_work = False
            workspace.abandon()
            if swaps_in:
                _swap_in(workspace.folder / _NEW_OUTPUT, path, staging / _OLD_OUTPUT)
        finally:
            if workspace and resume and keep_work:
                resume.notify(
                    f"The work so far is kept in {staging}. Run the command again to go on."
                )
            elif workspace:
                shutil.rmtree(workspace.folder, ignore_errors=True)
            lock.release()
            if not keep_work and not _holds_the_only_copy(staging, path):
                shutil.rmtree(staging, ignore_errors=True)


def _acquire_lock(staging: Path, output: Path) -> filelock.BaseFileLock:
    staging.mkdir(exist_ok=True)
    lock = filelock.FileLock(staging / _LOCK, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise EmgradError(f"{output}: another job is writing it. Wait for that one.") from None
    return lock


def _open_workspace(staging: Path, resume: Resume | None, output_bytes: int) -> Workspace:
    """Remove the work of other jobs, and open this job's, or start it."""
    # Each job has a name of its own, since a killed one's tasks may still be running on a cluster.
    name = resume.identity() if resume else uuid.uuid4().hex[:_IDENTITY_LENGTH]
    leftovers = [entry for entry in staging.iterdir() if entry.name not in (_LOCK, name)]
    for leftover in leftovers:
        _remove_leftover(leftover)

    folder = staging / name
    workspace = Workspace(folder, journalled=resume is not None, reserved_bytes=output_bytes)
    if resume is None:
        folder.mkdir()
        return workspace
    workspace.open()
    if workspace.resumed:
        resume.notify("Resuming the unfinished work.")
    elif leftovers:
        resume.notify("Starting anew: the unfinished work there had other inputs or settings.")
    elif workspace.lost_power:
        resume.notify("Starting anew: this machine went down, and may have lost some of the work.")
    return workspace


def _remove_leftover(path: Path) -> None:
    if path.is_dir():
        # The journal goes first, so that a half-removed workspace is never resumed.
        Workspace(path, journalled=True).abandon()
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _is_worth_keeping(workspace: Workspace, error: BaseException) -> bool:
    """Decide whether the work of a job that failed is kept for another run.

    Bad input mostly has to be changed, which makes it another job. But holes can be allowed
    instead, so work that took long is kept whatever the error.
    """
    is_passing = isinstance(error, KeyboardInterrupt | MemoryError | OSError | TransientError)
    took_long = workspace.seconds > _SECONDS_WORTH_KEEPING
    return workspace.resumed or (workspace.has_work and (is_passing or took_long))


def _swap_in(new: Path, path: Path, old: Path) -> None:
    """Rename `new` to `path`. What a rename cannot replace is first moved to `old`."""
    if path.is_dir() or (path.exists() and new.is_dir()):
        path.rename(old)
    try:
        new.replace(path)
    except BaseException:
        if old.exists():
            old.rename(path)
        raise


def _holds_the_only_copy(staging: Path, path: Path) -> bool:
    """Tell whether a swap has failed halfway, and left the earlier output in the staging folder."""
    return not path.exists() and (staging / _OLD_OUTPUT).exists()


def write_atomically(path: Path, data: bytes) -> None:
    """Write a small file that holds a person's work: whole, and on the disk before this returns."""
    temporary = path.with_name(f"{path.name}.{os.getpid()}{PARTIAL_SUFFIX}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
