"""The solver of ``alpha="auto"``, which removes only the change that it finds to be flicker.

A long stack is solved in overlapping *windows* of slices, which fade into each other. So the time
is linear in the number of slices, and the flicker may change along the stack. Slices that are
wholly missing are left out, so that the ones around them become neighbours.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from math import ceil, prod, sqrt
from typing import NamedTuple

import numpy as np

from ..geometry import Shape, whole_slices
from ..intensity import Correction, Grid, corrected_channels, working_dtype
from ..jobs import Job, remember_for_resume, run_stage, single_threaded_blas
from ..volume import Scratch, Source, discarded_on_error
from ._fill_gaps import Filled
from ._findings import Findings, Removed
from ._separate import FEWEST_SLICES
from ._window import WindowSolution, correct_window

_NARROWEST_CELL_PIXELS = 8
_WIDE_CELL_PIXELS = 32
_USUAL_CELLS = 128**2
_MOST_CELLS = 256**2

_SEGMENT_SLICES = 64  # A window is two segments long.
_SEGMENTS_PER_TASK = 8
_ARRAYS_PER_WINDOW = 8
_ARRAYS_PER_CHANNEL = 7
_LEAST_RESPONSE = 0.25  # Undoing a stronger blur would amplify what the cells have aliased.


def automatic_cell_width(shape: Shape) -> float:
    """Choose cells that are fine enough for scan lines, and few enough to solve quickly."""
    area = prod(shape[1:3])
    width = np.clip(sqrt(area / _USUAL_CELLS), _NARROWEST_CELL_PIXELS, _WIDE_CELL_PIXELS)
    return max(float(width), sqrt(area / _MOST_CELLS))


@contextmanager
def room_for_a_window(source: Source, grid: Grid, job: Job) -> Iterator[None]:
    """Keep memory free for the shortest window, so that too low a limit fails before the pass."""
    slices = min(source.shape[0], 2 * FEWEST_SLICES)
    cell_bytes = prod(grid.shape(slices)) * working_dtype(source.dtype).itemsize
    with _reserved(source.name, _working_bytes(cell_bytes, corrected_channels(source)), job):
        yield


@contextmanager
def _reserved(name: str, window_bytes: int, job: Job) -> Iterator[None]:
    """Make the arrays that are allocated in this context leave room for a window."""
    job.require(name, window_bytes, "a window of slices")
    try:
        yield
    finally:
        job.hold(-window_bytes)


def _working_bytes(cell_bytes: int, channels: int) -> int:
    """Find the memory that it takes to solve for cells that have this size in each channel."""
    return (_ARRAYS_PER_WINDOW + _ARRAYS_PER_CHANNEL * channels) * cell_bytes


def solve_automatically(filled: Filled, job: Job) -> tuple[Correction, Findings]:
    """Find the gains and the fields that remove the flicker. This spends `filled.means`."""
    assert filled.local_contrast is not None
    cells = filled.means[0]
    depth = cells.shape[0]
    present = np.setdiff1d(np.arange(depth), filled.missing.blank_slices)
    slice_bytes = _working_bytes(cells.nbytes // depth, len(filled.means))
    edges = remember_for_resume(
        job, "segments", lambda: _choose_segments(len(present), job.free_bytes // slice_bytes)
    )
    segments = range(len(edges) - 1 if len(present) >= FEWEST_SLICES else 0)
    tasks = [segments[first:][:_SEGMENTS_PER_TASK] for first in segments[::_SEGMENTS_PER_TASK]]
    window_slices = max(np.subtract(edges[2:], edges[:-2]).tolist())
    window_bytes = max(window_slices, 1) * slice_bytes
    blur = np.maximum(np.outer(*filled.round_trip_responses), _LEAST_RESPONSE)

    with discarded_on_error([]) as scratch:
        new_cells = partial(Scratch, cells.name, cells.shape, cells.dtype, job, share=0.25)
        with _reserved(cells.name, window_bytes, job):
            for channel in range(len(filled.means)):
                scratch.append(new_cells(persistent_as=f"field {channel}"))
                scratch.append(new_cells(persistent_as=f"gains {channel}", allocate_on_write=True))
        fields, gain_fields = scratch[::2], scratch[1::2]
        solver = _SegmentSolver(
            filled.means, filled.local_contrast, blur, present, edges, fields, gain_fields
        )
        workers = int(np.clip(job.free_bytes // window_bytes, 1, job.workers))
        with single_threaded_blas():
            results = run_stage(job, "Finding flicker", solver, tasks, len(tasks), workers)
    for means in filled.means:
        means.retire()

    # JSON may have made lists of the reports.
    reports = [_SliceReport(*report) for reports in results for report in reports]
    removed = np.tile(np.array(Removed()), (depth, len(fields), 1))
    for report in reports:
        removed[report.z] = report.removed
    of_channels = Removed(*removed.T)
    uneven_gains = {}
    for channel, gain_field in enumerate(gain_fields):
        if of_channels.has_uneven_gain[channel].any():
            uneven_gains[channel] = gain_field
        else:
            gain_field.retire()
    correction = Correction(
        filled.grid, fields, of_channels.gain, filled.missing.voxels, uneven_gains
    )
    is_shortened = edges != _choose_segments(len(present), 2 * _SEGMENT_SLICES)
    findings = Findings.of(
        of_channels,
        present=present,
        steps=[report.z for report in reports if report.begins_level],
        shifts=[report.z for report in reports if report.is_shifted],
        shortened_window=window_slices if is_shortened else None,
    )
    return correction, findings


def _choose_segments(depth: int, slices_that_fit: int) -> list[int]:
    """Return the first slice of each segment, and then the number of slices.

    Segments are shorter than usual only if a window of two would not fit in memory.
    """
    if depth <= min(slices_that_fit, 2 * _SEGMENT_SLICES):
        length = _SEGMENT_SLICES
    else:
        length = int(np.clip(slices_that_fit // 2, FEWEST_SLICES, _SEGMENT_SLICES))
    count = max(ceil(depth / length), 2)
    return np.linspace(0, depth, count + 1).round().astype(int).tolist()


class _SliceReport(NamedTuple):
    """What a task tells about one slice. `WindowSolution` explains the marks."""

    z: int
    removed: list[Removed]
    """For each channel."""
    begins_level: bool
    is_shifted: bool


@dataclass(frozen=True)
class _SegmentSolver:
    """The task of the stage. It writes some segments of each channel's field and gain field."""

    means: Sequence[Scratch]
    contrast: Sequence[Scratch]
    blur: np.ndarray
    """The share of each cosine that the averaging and the interpolation together leave."""
    present: np.ndarray
    """The slices that are not wholly missing."""
    edges: list[int]
    """Where in `present` each segment starts, and then the length of that."""
    fields: Sequence[Scratch]
    gain_fields: Sequence[Scratch]

    def __call__(self, segments: range) -> list[_SliceReport]:
        solve_window = lru_cache(maxsize=2)(self._solve_window)
        last_window = len(self.edges) - 3
        reports = []
        for segment in segments:
            start, stop = self.edges[segment : segment + 2]
            # The segment is the second half of one window, and the first half of the next.
            earlier = max(segment - 1, 0)
            later = min(segment, last_window)
            ending, beginning = solve_window(earlier), solve_window(later)
            for index in range(start, stop):
                in_ending = index - self.edges[earlier]
                in_beginning = index - self.edges[later]
                fade = (index - start + 0.5) / (stop - start)
                old = ending.corrections[:, :, in_ending]
                new = beginning.corrections[:, :, in_beginning]
                z = int(self.present[index])
                removed = [
                    self._write(channel, z, *correction)
                    for channel, correction in enumerate(old + fade * (new - old))
                ]
                # A window cannot judge the slices at its ends, so ask the one that counts most.
                window, place = (ending, in_ending) if fade < 0.5 else (beginning, in_beginning)
                marks = bool(window.begins_level[place]), bool(window.is_shifted[place])
                reports.append(_SliceReport(z, removed, *marks))
        return reports

    def _solve_window(self, first_segment: int) -> WindowSolution:
        start, _, stop = self.edges[first_segment : first_segment + 3]
        slices = self.present[start:stop].tolist()
        means, contrast = (
            np.array([[_read_slice(channel, z) for z in slices] for channel in channels])
            for channels in (self.means, self.contrast)
        )
        return correct_window(means, contrast, self.blur)

    def _write(self, channel: int, z: int, gains: np.ndarray, field: np.ndarray) -> Removed:
        box = whole_slices(self.fields[channel].shape, z, z + 1)
        self.fields[channel].write(box, field[None])
        is_uneven = bool(np.ptp(gains) > 0)
        gain = gains.mean() if is_uneven else gains[0, 0]
        uneven_gains = gains - gain
        if is_uneven:
            self.gain_fields[channel].write(box, uneven_gains[None])

        means = _read_slice(self.means[channel], z)
        mean = means.mean(dtype=np.float64).astype(means.dtype)
        removed = (1 - gains) * means - field
        return Removed(
            gain=float(gain),
            has_uneven_gain=is_uneven,
            brightness=float(removed.mean(dtype=np.float64)),
            unevenness=float((uneven_gains * mean + field).std(dtype=np.float64)),
            change=sqrt(np.square(removed, dtype=np.float64).mean()),
        )


def _read_slice(cells: Scratch, z: int) -> np.ndarray:
    return cells.read(whole_slices(cells.shape, z, z + 1))[0]
