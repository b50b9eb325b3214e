"""The solver of ``alpha="auto"``, which removes only the change that it finds to be flicker.

A long stack is solved in overlapping *windows* of slices, which fade into each other. So the time
is linear in the number of slices, and the flicker may change along the stack.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil, prod, sqrt
from typing import NamedTuple

import numpy as np

from ..geometry import Shape, whole_slices
from ..jobs import Job, remember_for_resume, run_stage, single_threaded_blas
from ..volume import Scratch, discarded_on_error
from ._fill_gaps import Filled
from ._window import FEWEST_SLICES, correct_window

_NARROWEST_CELL_PIXELS = 8
_WIDE_CELL_PIXELS = 32
_USUAL_CELLS = 128**2
_MOST_CELLS = 256**2

_SEGMENT_SLICES = 64  # A window is two segments long.
_SEGMENTS_PER_TASK = 8
_ARRAYS_PER_WINDOW = 14
_LEAST_RESPONSE = 0.25  # Undoing a stronger blur would amplify what the cells have aliased.


def automatic_cell_width(shape: Shape) -> float:
    """Choose cells that are fine enough for scan lines, and few enough to solve quickly."""
    area = prod(shape[1:3])
    width = np.clip(sqrt(area / _USUAL_CELLS), _NARROWEST_CELL_PIXELS, _WIDE_CELL_PIXELS)
    return max(float(width), sqrt(area / _MOST_CELLS))


class ChannelSolution(NamedTuple):
    """One channel's part of a `Correction`, and what it does to each slice."""

    field: Scratch
    gains: np.ndarray
    gain_field: Scratch | None
    brightness: np.ndarray
    """How much too bright each slice was on average."""
    unevenness: np.ndarray
    """The RMS of its patches and bands."""
    change: np.ndarray
    """The RMS of all that is taken from its cells, by the gain too."""


def solve_automatically(filled: Filled, channel: int, job: Job) -> ChannelSolution:
    """Find the gains and the field that remove one channel's flicker."""
    assert filled.local_contrast is not None
    means = filled.means[channel]
    edges = remember_for_resume(job, "segments", lambda: _choose_segments(means, job))
    segments = range(len(edges) - 1)
    tasks = [segments[first:][:_SEGMENTS_PER_TASK] for first in segments[::_SEGMENTS_PER_TASK]]
    window_bytes = _window_bytes(means, max(np.subtract(edges[2:], edges[:-2]).tolist()))
    blur = np.maximum(np.outer(*filled.round_trip_responses), _LEAST_RESPONSE)

    layout = (means.name, means.shape, means.dtype, job)
    with discarded_on_error([]) as scratch:
        job.require(means.name, window_bytes, "a window of slices")
        scratch.append(Scratch(*layout, share=0.25, persistent_as="field"))
        scratch.append(Scratch(*layout, share=0.25, persistent_as="gains", allocate_on_write=True))
        job.hold(-window_bytes)  # The arrays have left room for it, which the stage now uses.
        field, gain_field = scratch
        contrast = filled.local_contrast[channel]
        solver = _SegmentSolver(means, contrast, blur, edges, field, gain_field)
        workers = int(np.clip(job.free_bytes // window_bytes, 1, job.workers))
        with single_threaded_blas():
            reports = run_stage(job, "Finding flicker", solver, tasks, len(tasks), workers)
    means.retire()

    gains, has_uneven_gain, *removed = np.concatenate(reports).T
    if not has_uneven_gain.any():
        gain_field.retire()
        return ChannelSolution(field, gains, None, *removed)
    return ChannelSolution(field, gains, gain_field, *removed)


def _choose_segments(means: Scratch, job: Job) -> list[int]:
    """Return the first slice of each segment, and then the number of slices.

    Segments are shorter than usual only if a window of two would not fit in memory.
    """
    depth = means.shape[0]
    slices_that_fit = job.free_bytes // _window_bytes(means, 1)
    length = int(np.clip(slices_that_fit // 2, FEWEST_SLICES, _SEGMENT_SLICES))
    count = max(ceil(depth / length), 2)
    return np.linspace(0, depth, count + 1).round().astype(int).tolist()


def _window_bytes(means: Scratch, slices: int) -> int:
    return _ARRAYS_PER_WINDOW * slices * means.nbytes // means.shape[0]


@dataclass(frozen=True)
class _SegmentSolver:
    """The task of the stage. It writes some segments of `field` and of `gain_field`."""

    means: Scratch
    contrast: Scratch
    blur: np.ndarray
    """The share of each cosine that the averaging and the interpolation together leave."""
    edges: list[int]
    """The first slice of each segment, and then the number of slices."""
    field: Scratch
    gain_field: Scratch

    def __call__(self, segments: range) -> list[list[float]]:
        """Return a row for each slice: its gain, whether that is uneven, and what was removed."""
        solve_window = lru_cache(maxsize=2)(self._solve_window)
        last_window = len(self.edges) - 3
        rows = []
        for segment in segments:
            start, stop = self.edges[segment : segment + 2]
            # The segment is the second half of one window, and the first half of the next.
            if segment == 0:
                solution = solve_window(0)[:, : stop - start]
            elif segment > last_window:
                solution = solve_window(last_window)[:, start - stop :]
            else:
                ending = solve_window(segment - 1)[:, start - stop :]
                beginning = solve_window(segment)[:, : stop - start]
                fade = ((np.arange(stop - start) + 0.5) / (stop - start)).astype(ending.dtype)
                solution = ending + fade[:, None, None] * (beginning - ending)
            rows += self._write(start, *solution)
        return rows

    def _solve_window(self, first_segment: int) -> np.ndarray:
        start, _, stop = self.edges[first_segment : first_segment + 3]
        means = self.means.read(whole_slices(self.means.shape, start, stop))
        contrast = self.contrast.read(whole_slices(self.contrast.shape, start, stop))
        return np.array(correct_window(means, contrast, self.blur), means.dtype)

    def _write(self, start: int, gains: np.ndarray, field: np.ndarray) -> list[list[float]]:
        box = whole_slices(self.means.shape, start, start + len(field))
        self.field.write(box, field)
        is_uneven = np.ptp(gains, axis=(1, 2)) > 0
        slice_gains = np.where(is_uneven, gains.mean(axis=(1, 2)), gains[:, 0, 0])
        uneven_gains = gains - slice_gains[:, None, None]
        if is_uneven.any():
            self.gain_field.write(box, uneven_gains)

        means = self.means.read(box)
        slice_means = means.mean(axis=(1, 2), keepdims=True, dtype=np.float64).astype(means.dtype)
        removed = (1 - gains) * means - field
        brightness = removed.mean(axis=(1, 2), dtype=np.float64)
        change = np.sqrt(np.square(removed, dtype=np.float64).mean(axis=(1, 2)))
        unevenness = (uneven_gains * slice_means + field).std(axis=(1, 2), dtype=np.float64)
        return np.column_stack([slice_gains, is_uneven, brightness, unevenness, change]).tolist()
