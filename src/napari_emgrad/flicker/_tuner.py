"""Tries several settings on one stack for the price of one pass, and gives ways to judge them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod, sqrt
from typing import Any

import numpy as np

from .._defaults import NODATA
from ..geometry import Box, Shape
from ..intensity import Grid, checked_nodata, choose_grid, working_dtype
from ..jobs import Job, cache_folder, free_disk_bytes
from ..volume import Source, VolumeData, discarded_on_error, slice_sums
from ._deflicker import Deflickered, apply_correction
from ._fill_gaps import Filled, fill_gaps
from ._measure import measure
from ._options import DeflickerOptions
from ._solve import solve

_CHEAP_CELLS = 2**28  # so many are worth keeping, in case a later setting needs them
_NARROWEST_SIDE_VIEW = 192
_WIDEST_SIDE_VIEW = 1024
_STEP_BLOCK_PIXELS = 128


@dataclass(frozen=True)
class Trial:
    """A result, with some figures to judge it by."""

    volume: Deflickered
    brightness: tuple[np.ndarray, np.ndarray]
    """The mean of each slice, with gaps bridged, before rounding and clipping."""
    side_view_clipped_share: float
    """How much is clipped, of the middle of the middle row of each slice."""


@dataclass(frozen=True)
class _Pass:
    """What a `Tuner` keeps from its pass over the pixels."""

    filled: Filled
    side_view: np.ndarray
    brightness: np.ndarray
    """The mean of each channel and slice."""


class Tuner:
    """Runs the steps of deflicker for one setting after another.

    It keeps the outcome of `measure` and `fill_gaps`, and repeats those only for a setting that
    needs finer cells.
    """

    def __init__(self, data: VolumeData, nodata: Any = NODATA) -> None:
        self.volume_data = data
        self._nodata = checked_nodata(nodata, data.source)
        self._side_box = _side_view_box(data.source.shape)
        self._pass: _Pass | None = None

    def run(self, options: DeflickerOptions, job: Job) -> Trial:
        """Deflicker the stack with these options."""
        job = job.local()  # What is kept must outlast this job.
        shape = self.volume_data.source.shape
        grid = choose_grid(shape, options.cell_width(shape))
        if self._pass is not None and _is_as_fine(self._pass.filled.grid, grid):
            job.hold(sum(means.resident_bytes for means in self._pass.filled.means))
        else:
            self._pass = self._make_pass(self._grid_to_keep(options, grid), job)
        kept = self._pass

        filled = kept.filled.copy_on(grid, job)
        with discarded_on_error(list(filled.means)):
            solved = solve(filled, options, job)

        correction = solved.correction
        side_view = np.empty_like(kept.side_view)
        clipped = correction.apply(kept.side_view, self._side_box, side_view)
        before = kept.brightness.mean(axis=0)
        if solved.findings:
            after = before - solved.findings.brightness
        else:
            fields = _slice_means(correction.fields, job)
            after = (correction.gains * kept.brightness + fields).mean(axis=0)
        return Trial(
            apply_correction(self.volume_data, solved),
            brightness=(before, after),
            side_view_clipped_share=clipped / side_view.size,
        )

    def _make_pass(self, grid: Grid, job: Job) -> _Pass:
        measured = measure(
            self.volume_data,
            grid,
            self._nodata,
            job,
            with_contrast=True,
            with_local_contrast=True,
            excerpt=self._side_box,
        )
        assert measured.excerpt is not None
        with discarded_on_error(measured.scratch):
            filled = fill_gaps(measured, job)
            return _Pass(filled, measured.excerpt, _slice_means(filled.means, job))

    def _grid_to_keep(self, options: DeflickerOptions, needed: Grid) -> Grid:
        """If there is room, choose finer cells than needed, which serve later settings too."""
        source = self.volume_data.source
        values = prod(source.shape)
        width = options.cell_width(source.shape) / 2
        size = values * working_dtype(source.dtype).itemsize / max(width, 1) ** 2
        if size > free_disk_bytes(cache_folder()) / 4:
            return needed
        if values <= _CHEAP_CELLS:
            width = 1  # the pixels themselves serve every setting
        else:
            cheap_width = max(sqrt(values / _CHEAP_CELLS), 2)
            width = min(width, cheap_width)
        grid = choose_grid(source.shape, width)
        return grid if _is_as_fine(grid, needed) else needed


def _side_view_box(shape: Shape) -> Box:
    depth, rows, columns = shape[:3]
    width = max(4 * depth, _NARROWEST_SIDE_VIEW)  # about square, for thick sections
    width = min(width, _WIDEST_SIDE_VIEW, columns)
    left = (columns - width) // 2
    return (slice(0, depth), slice(rows // 2, rows // 2 + 1), slice(left, left + width))


def _is_as_fine(grid: Grid, other: Grid) -> bool:
    return grid.rows.count >= other.rows.count and grid.columns.count >= other.columns.count


def _slice_means(channels: Sequence[Source], job: Job) -> np.ndarray:
    return np.array([slice_sums(cells, job) / prod(cells.shape[1:]) for cells in channels])


def slice_step(stack: np.ndarray) -> float:
    """Measure flicker, as the RMS change from slice to slice of the means of 128 x 128 blocks."""
    side = _STEP_BLOCK_PIXELS
    depth, rows, columns = stack.shape
    whole_blocks = stack[:, : rows - rows % side, : columns - columns % side]
    means = whole_blocks.reshape(depth, rows // side, side, -1, side).mean(axis=(2, 4))
    return float(np.sqrt(np.mean(np.diff(means, axis=0) ** 2)))
