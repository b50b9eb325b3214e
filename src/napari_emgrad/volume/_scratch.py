"""Working arrays that stay in memory when they fit, and spill to disk when they do not."""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import platformdirs

from .._errors import EmgradError, writing
from .._units import format_bytes
from ._boxes import Box, bounds
from ._job import Job
from ._raw import RawArray
from ._source import Source

_REMEDY = "set EMGRAD_CACHE to a folder on another disk"


def cache_folder() -> Path:
    return Path(os.environ.get("EMGRAD_CACHE") or platformdirs.user_cache_dir("napari-emgrad"))


def free_disk_bytes(path: Path) -> int:
    return shutil.disk_usage(next(p for p in (path, *path.absolute().parents) if p.exists())).free


class Scratch(Source):
    """Zeros at first. What `read` returns may be changed and given back to `write`.

    The file has no name, so it disappears with this object or the process, even after a kill.
    """

    def __init__(
        self, name: object, shape: Sequence[int], dtype: Any, job: Job, *, share: float = 1
    ) -> None:
        super().__init__(name, shape, dtype)
        self._data: np.ndarray | RawArray
        if job.try_hold(self.nbytes, share):
            self._data = np.zeros(self.shape, self.dtype)
            self.resident_bytes = self.nbytes
        else:
            self._data = self._create_file()

    def _create_file(self) -> RawArray:
        folder = cache_folder()
        with writing(folder, _REMEDY):
            folder.mkdir(parents=True, exist_ok=True)
            if (free := free_disk_bytes(folder)) < self.nbytes:
                raise EmgradError(
                    f"{folder}: working on {self.name} needs {format_bytes(self.nbytes)} of "
                    f"scratch space, and {format_bytes(free)} is free. Free some or {_REMEDY}."
                )
            file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
            file.truncate(self.nbytes)
        self._close = weakref.finalize(self, file.close)
        lock = threading.Lock()

        @contextmanager
        def borrow(mode: str) -> Iterator[IO[bytes]]:
            with lock:
                yield file

        return RawArray(folder, 0, self.shape, self.dtype, borrow)

    @property
    def in_memory(self) -> np.ndarray | None:
        return self._data if isinstance(self._data, np.ndarray) else None

    def read(self, box: Box) -> np.ndarray:
        return self._data[box] if isinstance(self._data, np.ndarray) else self._data.read(box)

    def read_into(self, box: Box, out: np.ndarray) -> None:
        if isinstance(self._data, np.ndarray):
            out[...] = self._data[box]
        else:
            self._data.read_into(box, out)

    def write(self, box: Box, data: np.ndarray) -> None:
        if isinstance(self._data, np.ndarray):
            self._data[box] = data  # numpy skips this when `data` is the view that `read` gave
        else:
            with writing(self._data.name, _REMEDY):
                self._data.write(box, data)

    def discard(self) -> None:
        """Free the space now: a traceback or a closure can keep this object alive for long."""
        if isinstance(self._data, RawArray):
            self._close()
        else:
            self._data = np.empty(0)


def cheap_to_reread(source: Source, job: Job, scratch: list[Scratch]) -> Source:
    """For passes that read overlapping boxes: a decoded copy, if the source is compressed."""
    source.prepare(job)
    if not source.compressed:
        return source
    copy = Scratch(source.name, source.shape, source.dtype, job, share=0.5)
    scratch.append(copy)
    job.run_blocks("Reading", lambda box: copy.write(box, source.read(box)), source.plan(job))
    return copy


@contextmanager
def discarded_on_error(arrays: list[Scratch]) -> Iterator[list[Scratch]]:
    """Also covers arrays that are added to the list inside the context."""
    try:
        yield arrays
    except BaseException:
        for array in arrays:
            array.discard()
        raise


def slice_sums(source: Source, job: Job) -> np.ndarray:
    """In float64, with a column per channel if there is colour."""
    parts: list[tuple[Box, np.ndarray]] = []

    def add_up(box: Box) -> None:
        parts.append((box, source.read(box).sum(axis=(1, 2), dtype=float)))

    job.run_blocks("Measuring", add_up, source.plan(job))
    totals = np.zeros((source.shape[0], *source.shape[3:]))
    for box, sums in sorted(parts, key=lambda part: bounds(part[0])):  # the same on every run
        totals[box[0]] += sums
    return totals
