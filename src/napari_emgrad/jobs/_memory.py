"""Counts the memory that a job holds, and cuts volumes into blocks that fit in the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

from .._errors import EmgradError
from .._units import format_bytes, format_shape
from ..geometry import Shape, ceil_div
from ._machine import free_memory

_LIBRARIES_BYTES = 400_000_000  # the interpreter with numba, scipy and zarr loaded
_SMALLEST_CHECKED_READ = 2**28
_SMALLEST_BLOCK_VOXELS = 2**18
_BLOCKS_PER_THREAD = 8  # enough for the threads to finish at about the same time


def require_memory(size: int, name: str) -> None:
    """Refuse a read of `size` bytes that the machine has no room for."""
    if size <= _SMALLEST_CHECKED_READ:
        return
    free = free_memory()
    if size > free:
        raise EmgradError(
            f"{name}: this read needs {format_bytes(size)} of memory and {format_bytes(free)} "
            "is free. Ask for a smaller box or a coarser level."
        )


@dataclass(frozen=True)
class Plan:
    """How a volume is cut into blocks, and how many of them may be in memory at once."""

    shape: Shape
    block: Shape
    workers: int
    most_voxels: int
    """The largest block that would fit if no other were in memory."""


@dataclass
class HeldMemory:
    """The bytes that stay in use between stages. A job shares this count with its children."""

    size: int = 0


@dataclass(frozen=True)
class MemoryBudget:
    """What is left of a memory limit, after the libraries and what the job holds."""

    limit: int
    held: HeldMemory

    @property
    def _usable(self) -> int:
        return max(self.limit - _LIBRARIES_BYTES, self.limit // 4)

    @property
    def holdable_bytes(self) -> int:
        """What may still be held. The other half of the budget is kept for the blocks."""
        return self._usable // 2 - self.held.size

    @property
    def free_bytes(self) -> int:
        # What an earlier job with a larger limit left in memory must not starve this one.
        return self._usable - min(self.held.size, self._usable // 2)

    def refusal(self, name: str, what: str, size: float) -> EmgradError:
        """The error for `size` bytes that do not fit. It names a limit that would be enough."""
        usable = 2 * size if self.held.size else size
        enough = min(4 * usable, usable + _LIBRARIES_BYTES)
        return EmgradError(
            f"{name}: {what} must be in memory at once, which a limit of "
            f"{format_bytes(self.limit)} does not allow. "
            f"Raise --memory to {format_bytes(enough * 1.01)}."
        )


def plan_blocks(
    name: str,
    shape: Shape,
    budget: MemoryBudget,
    *,
    workers: int,
    machines: int,
    bytes_per_voxel: float,
    extra_bytes: int,
    align: Sequence[int],
    chunks: Sequence[int],
    voxels: int,
) -> Plan:
    """Start from the smallest sensible block, and grow it. `Job.plan` explains the arguments."""
    free = budget.free_bytes

    def cost(block: Sequence[int]) -> float:
        return prod(block) * bytes_per_voxel + extra_bytes

    block = [
        min(ceil_div(chunk, step) * step, size)
        for chunk, step, size in zip(chunks, align, shape, strict=True)
    ]
    # A block that is thinner than a chunk is slower, since the chunk is read several times.
    while cost(block) > free and block[0] > align[0]:
        block[0] = ceil_div(block[0] // 2, align[0]) * align[0]
    if cost(block) > free:
        raise budget.refusal(name, f"{format_shape(block)} voxels", cost(block))

    workers = min(workers, int(free // cost(block)))
    affordable = int((free / workers - extra_bytes) / bytes_per_voxel)
    balanced = prod(shape) // (_BLOCKS_PER_THREAD * workers * machines)
    wanted = min(voxels, affordable, max(balanced, _SMALLEST_BLOCK_VOXELS))
    for axis in (2, 1, 0):  # x first, so that files are read in order
        times = max(1, wanted // prod(block))
        block[axis] = min(block[axis] * times, shape[axis])
    most_voxels = int((free - extra_bytes) / bytes_per_voxel)
    return Plan(shape, tuple(block), workers, most_voxels)
