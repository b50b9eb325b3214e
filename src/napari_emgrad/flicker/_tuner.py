"""Tries several settings on one stack for the price of one pass, and gives ways to judge them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod, sqrt
from typing import Any

import numpy as np

from .._defaults import NODATA
from ..formats import watched
from ..geometry import Box, Shape
from ..intensity import Grid, GridAxis, checked_nodata, choose_grid, shrunk, working_dtype
from ..jobs import Job, cache_folder, free_disk_bytes
from ..volume import Source, VolumeData, discarded_on_error, require_no_labels, slice_sums
from ._deflicker import Deflickered, apply_correction
from ._fill_gaps import Filled, fill_gaps
from ._measure import Measured, measure
from ._options import DeflickerOptions
from ._solve import solve

_CHEAP_CELLS = 2**28  # so many are worth keeping, in case a later setting needs them
_NARROWEST_SIDE_VIEW = 192
_WIDEST_SIDE_VIEW = 1024


@dataclass(frozen=True)
class Trial:
    """A result, with some figures to judge it by."""

    volume: Deflickered
    brightness: tuple[np.ndarray, np.ndarray]
    """The mean of each slice, with gaps bridged, before rounding and clipping."""
    side_view_clipped_share: float
    """How much is clipped, of the middle of the middle row of each slice."""


class Tuner:
    """Runs the steps of deflicker for one setting after another.

    It keeps the outcome of `measure`, and repeats that only for a setting that needs other cells.
    """

    def __init__(self, data: VolumeData, nodata: Any = NODATA) -> None:
        require_no_labels(data)
        self.volume_data = data
        self._nodata = checked_nodata(nodata, data.source)
        self._side_box = _side_view_box(data.source.shape)
        self._measured: Measured | None = None
        self._measured_data = data

    def run(self, options: DeflickerOptions, job: Job) -> Trial:
        """Deflicker the stack with these options."""
        job = job.local()  # What is kept must outlast this job.
        shape = self.volume_data.source.shape
        grid = choose_grid(shape, options.cell_width(shape))
        if self._measured is not None and _serves(self._measured.grid, grid, options):
            job.hold(sum(array.resident_bytes for array in self._measured.scratch))
        else:
            self._measured_data = watched(self.volume_data)
            self._measured = measure(
                self.volume_data,
                self._grid_to_keep(options, grid),
                self._nodata,
                job,
                with_contrast=True,
                with_local_contrast=True,
                excerpt=self._side_box,
            )
        kept = self._measured
        assert kept.excerpt is not None

        filled = _filled_copy(kept, grid, job)
        with discarded_on_error(list(filled.means)):
            brightness = _slice_means(filled.means, job)
            solved = solve(filled, options, job)

        correction = solved.correction
        side_view = np.empty_like(kept.excerpt)
        clipped = correction.apply(kept.excerpt, self._side_box, side_view)
        before = brightness.mean(axis=0)
        if solved.findings:
            after = before - solved.findings.brightness
        else:
            fields = _slice_means(correction.fields, job)
            after = (correction.gains * brightness + fields).mean(axis=0)
        return Trial(
            apply_correction(self._measured_data, solved),
            brightness=(before, after),
            side_view_clipped_share=clipped / side_view.size,
        )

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
        return grid if _serves(grid, needed, options) else needed


def _serves(kept: Grid, needed: Grid, options: DeflickerOptions) -> bool:
    """Tell whether cells on the grid `kept` give the result that `deflicker` does."""
    if options.is_automatic:
        # It weighs evidence, so cells that were averaged twice could tip its decisions.
        pairs = zip(kept, needed, strict=True)
        return all(axis.count in (axis.pixels, other.count) for axis, other in pairs)
    return kept.rows.count >= needed.rows.count and kept.columns.count >= needed.columns.count


def _filled_copy(kept: Measured, grid: Grid, job: Job) -> Filled:
    """Make cells for `solve` to spend: on the coarser `grid` if that is safe, or on the kept one.

    Averaging cells to others that are less than twice as wide would leave a beat pattern. The gaps
    are filled afterwards, since what goes into them depends on the grid.
    """
    for coarse, fine in zip(grid, kept.grid, strict=True):
        if coarse.count < fine.count < min(2 * coarse.count, fine.pixels):
            grid = kept.grid
            break
    shape = grid.shape(kept.sums[0].shape[0])
    with discarded_on_error([]) as copies:
        for cells in kept.sums:
            copies.append(shrunk(cells, shape, job))
        sums = tuple(copies)
        lost = None
        if kept.lost is not None:
            lost = shrunk(kept.lost, shape, job)
            copies.append(lost)
        filled = fill_gaps(replace(kept, grid=grid, sums=sums, lost=lost), job)
    responses = tuple(
        fine.averaging_response(GridAxis(fine.pixels, fine.pixels))[: coarse.count]
        * coarse.averaging_response(fine)
        for coarse, fine in zip(grid, kept.grid, strict=True)
    )
    return replace(filled, responses=responses)


def _side_view_box(shape: Shape) -> Box:
    depth, rows, columns = shape[:3]
    width = max(4 * depth, _NARROWEST_SIDE_VIEW)  # about square, for thick sections
    width = min(width, _WIDEST_SIDE_VIEW, columns)
    left = (columns - width) // 2
    return (slice(0, depth), slice(rows // 2, rows // 2 + 1), slice(left, left + width))


def _slice_means(channels: Sequence[Source], job: Job) -> np.ndarray:
    return np.array([slice_sums(cells, job) / prod(cells.shape[1:]) for cells in channels])
