"""Working arrays that stay in memory when they fit, and spill to disk when they do not."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._errors import TransientError, writing
from .._units import format_bytes
from ..geometry import Box
from ..jobs import Job, Workspace, cache_folder, free_disk_bytes, remove_abandoned_folders
from ._raw import RawArray
from ._scratch_file import ScratchFile
from ._source import Source, run_reading_stage

_WORKSPACE_REMEDY = "choose another place"
_CACHE_REMEDY = "set EMGRAD_CACHE to a folder on another disk"
_FILE_ENDING = "-scratch"


class NoRoom(TransientError):
    """A disk has no room for a scratch file."""


class Scratch(Source):
    """A working array, of zeros at first. What `read` returns may be changed and written back.

    It stays in memory if it takes at most `share` of what the job may still hold. Otherwise it
    goes to a file without a name, which disappears with this object, or even after a kill.

    With `persistent_as`, it is a step of that name in the job's workspace, if the job has one.
    There workers and later runs find it. With `allocate_on_write`, it takes no room until then.
    """

    def __init__(
        self,
        name: object,
        shape: Sequence[int],
        dtype: Any,
        job: Job,
        *,
        share: float = 1,
        persistent_as: str | None = None,
        allocate_on_write: bool = False,
    ) -> None:
        super().__init__(name, shape, dtype)
        self._values: np.ndarray | RawArray
        self._allocate_later: Callable[[], None] | None = None
        self._lock = threading.Lock()
        if persistent_as and job.workspace:
            self._workspace = job.workspace  # A temporary one lasts while something refers to it.
            step = job.claim_step(persistent_as) + _FILE_ENDING
            self._values = self._file_in(job.workspace, step, allocate_on_write)
            self.portable = True
        elif allocate_on_write:
            self._values = np.broadcast_to(self.dtype.type(0), self.shape)
            self._allocate_later = partial(self._allocate, job, share)
        else:
            self._allocate(job, share)

    def _allocate(self, job: Job, share: float) -> None:
        if job.try_hold(self.nbytes, share):
            self._values = np.zeros(self.shape, self.dtype)
            self.resident_bytes = self.nbytes
        else:
            self._values = self._nameless_file()
        self._allocate_later = None

    def _require_disk(self, folder: Path, reserved: int, remedy: str) -> None:
        free = max(free_disk_bytes(folder) - reserved, 0)
        if free < self.nbytes:
            raise NoRoom(
                f"{folder}: working on {self.name} needs {format_bytes(self.nbytes)} of "
                f"scratch space, and {format_bytes(free)} is free. Free some or {remedy}."
            )

    def _file_in(self, workspace: Workspace, step: str, allocate_on_write: bool) -> RawArray:
        file = ScratchFile(workspace.folder / step, self.shape, self.dtype, allocate_on_write)
        with writing(workspace.folder):
            if not workspace.notes(step):
                if not allocate_on_write:
                    self._require_disk(
                        workspace.folder, workspace.reserved_bytes, _WORKSPACE_REMEDY
                    )
                with workspace.noting(step, "made", True):
                    file.create()
            elif not workspace.is_retired(file.path):
                file.clear_all_but(workspace.intact_boxes(file.path))
        return file

    def _nameless_file(self) -> RawArray:
        folder = cache_folder()
        with writing(folder, _CACHE_REMEDY):
            folder.mkdir(parents=True, exist_ok=True)
            remove_abandoned_folders(folder)
            self._require_disk(folder, 0, _CACHE_REMEDY)
            file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
            file.truncate(self.nbytes)
        self._close_file = weakref.finalize(self, file.close)
        lock = threading.Lock()

        @contextmanager
        def borrow(mode: str) -> Iterator[IO[bytes]]:
            with lock:  # The file cannot be opened again, so threads share its position.
                yield file

        return RawArray(folder, 0, self.shape, self.dtype, borrow)

    @property
    def in_memory(self) -> np.ndarray | None:
        """The whole array, unless it is in a file."""
        return self._values if isinstance(self._values, np.ndarray) else None

    def read(self, box: Box) -> np.ndarray:
        values = self._values
        if isinstance(values, RawArray):
            return values.read(box)
        is_allocated = values.flags.writeable
        return values[box] if is_allocated else values[box].copy()

    def read_into(self, box: Box, out: np.ndarray) -> None:
        if isinstance(self._values, np.ndarray):
            out[...] = self._values[box]
        else:
            self._values.read_into(box, out)

    def write(self, box: Box, values: np.ndarray) -> None:
        with self._lock:
            if self._allocate_later:
                self._allocate_later()
        if isinstance(self._values, np.ndarray):
            self._values[box] = values  # numpy skips this for the view that `read` gave.
        else:
            with writing(self._values.name, _WORKSPACE_REMEDY if self.portable else _CACHE_REMEDY):
                self._values.write(box, values)

    def discard(self) -> None:
        """Free the space now, since a traceback or a closure can keep this object alive for long.

        A file in the workspace stays, for a later run.
        """
        if isinstance(self._values, np.ndarray):
            self._values = np.empty(0)
            self._allocate_later = None
        elif not self.portable:
            self._close_file()

    def retire(self) -> None:
        """`discard` an array that not even a later run needs."""
        self.discard()
        if isinstance(self._values, ScratchFile):
            self._workspace.retire(self._values.path)


def remove_scratch_files(workspace: Workspace) -> None:
    """Give back the room that persistent arrays have taken."""
    for file in workspace.folder.glob(f"*{_FILE_ENDING}"):
        workspace.retire(file)


@contextmanager
def rewriting(arrays: list[Scratch], job: Job, name: str) -> Iterator[list[Scratch]]:
    """Yield where a stage that changes `arrays` must write. Those then replace them in the list.

    Usually these are the arrays themselves. But a task of a resumable job may run twice, and must
    then find its input as it was. So it writes to new arrays, whose steps are named after `name`.
    """
    targets = [
        Scratch(array.name, array.shape, array.dtype, job, persistent_as=f"{name} {index}")
        if array.portable
        else array
        for index, array in enumerate(arrays)
    ]
    yield targets
    for old, new in zip(arrays, targets, strict=True):
        if new is not old:
            old.retire()
    arrays[:] = targets


@contextmanager
def discarded_on_error(arrays: list[Scratch]) -> Iterator[list[Scratch]]:
    """Discard the arrays in the list if the block fails, also those that it has added."""
    try:
        yield arrays
    except BaseException:
        for array in arrays:
            array.discard()
        raise


def copy_box(source: Source, target: Scratch | RawArray, box: Box) -> None:
    target.write(box, source.read(box))


def cheap_to_reread(source: Source, job: Job, scratch: list[Scratch]) -> Source:
    """The source, for passes that read overlapping boxes. A compressed one is decoded first.

    The decoded copy is added to `scratch`, for the caller to discard.
    """
    source.prepare(job)
    if not source.compressed:
        return source
    copy = Scratch(source.name, source.shape, source.dtype, job, share=0.5, persistent_as="decoded")
    scratch.append(copy)
    run_reading_stage(job, "Reading", source, copy.write, source.plan(job))
    return copy


def slice_sums(source: Source, job: Job) -> np.ndarray:
    """The sum of each slice in float64, with a column for each channel if there is colour."""
    totals = np.zeros((source.shape[0], *source.channel_shape))
    for first, sums in run_reading_stage(job, "Measuring", source, _sums, source.plan(job)):
        totals[first : first + len(sums)] += sums
    return totals


def _sums(box: Box, voxels: np.ndarray) -> tuple[int, list[Any]]:
    return box[0].start, voxels.sum(axis=(1, 2), dtype=float).tolist()
