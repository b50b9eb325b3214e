"""The one interface behind every file, array, pyramid level and filter."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._defaults import MAX_SECTIONS, MAX_SIDE
from .._errors import EmgradError, UnknownFormatError
from .._units import format_shape
from ..geometry import Box, Shape, extent, whole
from ..jobs import Job, Logged, Plan, ReadEvent, ReadLog, require_memory, run_block_stage


class Source(ABC):
    """Reads boxes of a ``(z, y, x)`` or ``(z, y, x, channel)`` volume, from any thread.

    A subclass needs only `read`. The attributes below tell a job how to plan its blocks.
    """

    chunks: Shape = (1, 1, 1)
    """The smallest box that can be read without waste."""
    compressed = False
    """Whether reading a box again costs much more than copying it."""
    read_cost = 1.0
    """The peak bytes in use during a read, for each byte that it returns."""
    overhead_bytes = 0
    """The peak bytes in use during a read of any size, besides those."""
    resident_bytes = 0
    """Memory that the source has allocated and keeps."""
    worth_prefetching = False
    """Whether `prefetch` does anything."""
    schedules_reads = False
    """Whether the source spreads a large read over threads by itself."""
    portable = False
    """Whether another process can read it, from the same storage."""

    def __init__(self, name: object, shape: Sequence[int], dtype: Any) -> None:
        self.name = str(name)
        self.shape: Shape = tuple(map(int, shape))
        self.dtype: np.dtype = np.dtype(dtype).newbyteorder("=")

    @property
    def channel_shape(self) -> Shape:
        """What follows ``(z, y, x)`` in the shape of a read: nothing, or the number of channels."""
        return self.shape[3:]

    @property
    def is_colour(self) -> bool:
        """Whether it has a fourth axis, which holds red, green, blue and perhaps alpha.

        Only its `VolumeData` knows if that axis holds separate channels instead.
        """
        return bool(self.channel_shape)

    @property
    def channels(self) -> int:
        """The number of values in a voxel: 1 for grey, 3 for RGB and 4 for RGBA."""
        return prod(self.channel_shape)

    @property
    def voxel_bytes(self) -> int:
        return self.channels * self.dtype.itemsize

    @property
    def nbytes(self) -> int:
        return prod(self.shape) * self.dtype.itemsize

    @abstractmethod
    def read(self, box: Box) -> np.ndarray:
        """The voxels of a non-empty box, in native byte order. Callers must not change them."""

    def read_into(self, box: Box, out: np.ndarray) -> None:
        """`read`, into the caller's array."""
        out[...] = self.read(box)

    def read_logged(self, box: Box, log: ReadLog) -> np.ndarray:
        """`read` for a task. What it meets is only added to `log`, until `merge_events`."""
        return self.read(box)

    def merge_events(self, events: Sequence[ReadEvent]) -> None:  # noqa: B027 (optional hook)
        """Take note of what `read_logged` met, here or elsewhere, now or in an earlier run."""

    def prepare(self, job: Job) -> None:  # noqa: B027 (optional hook)
        """Called before a pass over all voxels, to fail early on what would stop it."""

    def prefetch(self, box: Box) -> None:  # noqa: B027 (optional hook)
        """Make a later read of `box` quick."""

    def name_section(self, z: int) -> str:
        """How a message refers to one slice."""
        return f"{self.name}, slice {z}"

    def one_channel(self, index: int) -> "Source":
        """One index of the fourth axis, as a grey source."""
        return _OneChannel(self, index)

    def reduced(self, factor: int) -> "Source | None":
        """The pyramid's level with this `factor`, for a pass, if that is quicker read than this.

        Its values are close to those of halving, and its reads are logged as this source's are.
        """
        return None

    def empty(self, box: Box) -> np.ndarray:
        """An array that a box can be read into."""
        require_memory(prod(extent(box)) * self.voxel_bytes, self.name)
        return np.empty(extent(box) + self.channel_shape, self.dtype)

    def plan(
        self, job: Job, *, work_bytes: float = 0, extra_bytes: int = 0, **options: Any
    ) -> Plan:
        """Blocks for a pass that needs `work_bytes` for each voxel, besides what is read.

        The other arguments are those of `Job.plan`.
        """
        return job.plan(
            self.name,
            self.shape,
            bytes_per_voxel=self.voxel_bytes * self.read_cost + work_bytes,
            chunks=self.chunks,
            extra_bytes=extra_bytes + self.overhead_bytes,
            **options,
        )

    def read_all(self, job: Job) -> np.ndarray:
        """The whole volume, read on the job's threads."""
        out = self.empty(whole(self.shape))
        self.prepare(job)
        job.run_blocks("Reading", lambda box: self.read_into(box, out[box]), self.plan(job))
        return out


class FillingSource(Source):
    """A source that can put its voxels straight into the caller's array."""

    def read(self, box: Box) -> np.ndarray:
        out = self.empty(box)
        self.read_into(box, out)
        return out

    @abstractmethod
    def read_into(self, box: Box, out: np.ndarray) -> None: ...


class LoggingSource(FillingSource):
    """A source whose reads have events. It takes note of those of a plain read at once."""

    @abstractmethod
    def fill(self, box: Box, out: np.ndarray, log: ReadLog) -> None:
        """Read a box into `out`, and add what is met to `log`."""

    def read_into(self, box: Box, out: np.ndarray) -> None:
        log: ReadLog = []
        self.fill(box, out, log)
        self.merge_events(log)

    def read_logged(self, box: Box, log: ReadLog) -> np.ndarray:
        out = self.empty(box)
        self.fill(box, out, log)
        return out


class _OneChannel(Source):
    """One channel of a source that can only read them all."""

    def __init__(self, source: Source, index: int) -> None:
        super().__init__(source.name, source.shape[:3], source.dtype)
        self.chunks = source.chunks
        self.compressed = source.compressed
        self.read_cost = source.read_cost * source.channels + 1
        self.overhead_bytes = source.overhead_bytes
        self.portable = source.portable
        self._source = source
        self._index = index

    def read(self, box: Box) -> np.ndarray:
        return np.ascontiguousarray(self._source.read(box)[..., self._index])

    def prepare(self, job: Job) -> None:
        self._source.prepare(job)

    def name_section(self, z: int) -> str:
        return self._source.name_section(z)


class Reopenable(Source):
    """A source in files. Another process gets it by calling `reopen`, instead of as a copy."""

    portable = True

    def __init__(self, source: Source, reopen: Callable[[], Source]) -> None:
        super().__init__(source.name, source.shape, source.dtype)
        self.chunks = source.chunks
        self.compressed = source.compressed
        self.read_cost = source.read_cost
        self.overhead_bytes = source.overhead_bytes
        self.resident_bytes = source.resident_bytes
        self.worth_prefetching = source.worth_prefetching
        self.schedules_reads = source.schedules_reads
        self._source = source
        self._reopen = reopen

    def __reduce__(self) -> tuple[Callable[[], Source], tuple[()]]:
        return self._reopen, ()

    def __deepcopy__(self, memo: Any) -> "Reopenable":
        return self

    def read(self, box: Box) -> np.ndarray:
        return self._source.read(box)

    def read_into(self, box: Box, out: np.ndarray) -> None:
        self._source.read_into(box, out)

    def prepare(self, job: Job) -> None:
        self._source.prepare(job)

    def prefetch(self, box: Box) -> None:
        self._source.prefetch(box)

    def name_section(self, z: int) -> str:
        return self._source.name_section(z)

    def one_channel(self, index: int) -> Source:
        reopen = partial(_reopened_channel, self._reopen, index)
        return Reopenable(self._source.one_channel(index), reopen)


def _reopened_channel(reopen: Callable[[], Source], index: int) -> Source:
    return reopen().one_channel(index)


def run_reading_stage(
    job: Job,
    stage: str,
    source: Source,
    use: Callable[[Box, np.ndarray], Any],
    plan: Plan,
    part: Box | None = None,
) -> list[Any]:
    """Call ``use(box, voxels)`` for each block of a source or of a `part`, as a stage of `job`."""
    task = partial(_read_and_use, source, use)
    return run_block_stage(job, stage, task, plan, source.merge_events, part)


def _read_and_use(source: Source, use: Callable[[Box, np.ndarray], Any], box: Box) -> Logged[Any]:
    log: ReadLog = []
    voxels = source.read_logged(box, log)
    return Logged(use(box, voxels), log)


def check_volume(source: Source) -> None:
    """Refuse what is not an image, or is past the size limits."""
    if source.dtype.kind not in "iuf" or source.dtype.itemsize > 8:
        raise UnknownFormatError(
            f"{source.name}: holds {source.dtype} values. Only integers and floats of up to "
            "64 bits can be read."
        )
    if min(source.shape) < 1:
        raise EmgradError(f"{source.name}: has no voxels (shape {format_shape(source.shape)}).")
    if source.shape[0] > MAX_SECTIONS or max(source.shape[1:]) > MAX_SIDE:
        raise EmgradError(
            f"{source.name}: claims a size of {format_shape(source.shape)}, past the limit of "
            f"{MAX_SECTIONS} slices of {MAX_SIDE} pixels a side. Check that it is not damaged."
        )
