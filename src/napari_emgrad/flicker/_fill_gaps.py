"""Step 2 of deflicker: fills in missing cells, so that the solver sees a stack without gaps.

A gap should hold the tissue of the slices around it, and the flicker of its own slice. A weighted
diffusion on a *rough* grid, in which missing cells are tied only along z, tells each slice's
flicker. That is continued across the slice's gaps, and the tissue is bridged along z.
"""

from dataclasses import dataclass
from functools import partial
from math import ceil, fsum, prod

import numpy as np

from .. import _defaults, multigrid  # The solver is slow to load, and most stacks have no gaps.
from ..geometry import Box
from ..intensity import Correction, Grid, GridAxis, shrunk
from ..jobs import Job, remember_for_resume, run_block_stage
from ..kernels.missing import bridge_gaps
from ..volume import Scratch, Source, rewriting, slice_sums
from ._measure import Measured, MissingData

_ROUGH_CELL_PIXELS = 64
_FEWEST_ROUGH_CELLS = 8
_LEAST_SHARE = 0.05  # a cell with less of its pixels tells nothing
_FAINT_TIE = 1e-4  # keeps the systems regular where whole columns or slices are missing
_LEAST_PRESENT = 1e-9  # avoids 0 / 0 if everything is missing


@dataclass(frozen=True)
class Filled:
    """An image on a grid of cells, with no gaps."""

    grid: Grid
    means: tuple[Scratch, ...]
    """For each channel, the mean of each cell."""
    responses: tuple[np.ndarray, ...]
    """The share of each cosine that the averaging has left, along y and along x."""
    missing: MissingData
    contrast: np.ndarray | None
    """As it was measured."""
    local_contrast: tuple[Scratch, ...] | None
    """As it was measured."""

    @property
    def round_trip_responses(self) -> tuple[np.ndarray, ...]:
        """As `responses`, but after the interpolation back to pixels too."""
        return tuple(
            response * axis.spline_response
            for response, axis in zip(self.responses, self.grid, strict=True)
        )


def fill_gaps(measured: Measured, job: Job) -> Filled:
    """Turn the sums over the pixels that are there into means over whole cells.

    This spends the `sums` and `lost` of `measured`.
    """
    grid = measured.grid
    means = measured.sums
    if measured.lost is not None:
        with job.holding():
            means = _fill_channels(measured.sums, measured.lost, grid, job.phase("Bridging gaps"))
        measured.lost.retire()
    responses = tuple(axis.averaging_response(GridAxis(axis.pixels, axis.pixels)) for axis in grid)
    return Filled(
        grid, means, responses, measured.missing, measured.contrast, measured.local_contrast
    )


def _fill_channels(
    channels: tuple[Scratch, ...], lost: Scratch, grid: Grid, job: Job
) -> tuple[Scratch, ...]:
    depth = lost.shape[0]
    rough_grid = Grid(_rough_axis(grid.rows), _rough_axis(grid.columns))
    shape = rough_grid.shape(depth)
    rough_lost = shrunk(lost, shape, job)
    present = max(prod(shape) - slice_sums(rough_lost, job).sum(), _LEAST_PRESENT)
    # The weight along z grows with the pixels in a cell, to stand for the same diffusion.
    beta_z = _defaults.BETA_Z * (grid.rows.pixels * grid.columns.pixels) / prod(shape[1:])
    filled = []
    for channel, sums in enumerate(channels):
        part = job.part(f"channel {channel}")
        rough_sums = shrunk(sums, shape, part)
        mean = slice_sums(rough_sums, part).sum() / present
        flicker = _estimate_flicker(
            _RoughCells(rough_sums, rough_lost, mean, present), beta_z, part
        )
        # As a correction of zeros, the flicker is interpolated from the rough grid to the cells.
        smooth_flicker = Correction(rough_grid, [flicker], gains=np.ones((1, depth)))
        filled.append(_bridge(sums, lost, smooth_flicker, mean, part.part("filling")))
    return tuple(filled)


def _rough_axis(axis: GridAxis) -> GridAxis:
    """Choose the rough cells along an axis. They count the cells of `axis` as their pixels."""
    count = max(_FEWEST_ROUGH_CELLS, ceil(axis.pixels / _ROUGH_CELL_PIXELS))
    return GridAxis(axis.count, min(count, axis.count))


@dataclass(frozen=True)
class _RoughCells:
    """One channel on the rough grid."""

    sums: Source
    lost: Source
    mean: float
    """Of all the pixels that are there."""
    present: float
    """How many cells those pixels would fill."""

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return the share of each cell that is there, and its mean less the stack's.

        Both are zero for a cell that tells nothing.
        """
        share = 1 - self.lost.read(box)
        is_known = share > _LEAST_SHARE
        means = self.sums.read(box) / np.maximum(share, _LEAST_SHARE) - self.mean
        return (
            np.where(is_known, share, 0).astype(np.float32),
            np.where(is_known, means, 0).astype(np.float32),
        )


def _estimate_flicker(cells: _RoughCells, beta_z: float, job: Job) -> Source:
    """Find what diffusion along z takes from each slice, and continue that across its gaps."""
    problem = partial(multigrid.Problem, cells.sums.name, cells.sums.shape)
    # A rough answer will do, since the filter removes any smooth flicker that is put into a gap.
    options = multigrid.Options("constant", cycles=2)

    def diffusion(box: Box, _: np.dtype) -> multigrid.Terms:
        share, means = cells.read(box)
        weights: list[float | np.ndarray] = [beta_z]
        gradients: list[np.ndarray | None] = [None]
        for axis in (1, 2):
            before = share[multigrid.along(axis, slice(-1))]
            after = share[multigrid.along(axis, slice(1, None))]
            tie = np.minimum(before, after)
            weights.append(tie + _FAINT_TIE)
            gradients.append(np.where(tie > 0, np.diff(means, axis=axis), 0))
        return multigrid.Terms(0.0, weights, gradients=gradients)

    diffused = multigrid.solve(problem(diffusion), options, job.part("diffusion"))

    # Diffusion leaves a constant open. Choose it so that the flicker has a mean of zero.
    def sum_block(box: Box) -> float:
        share, means = cells.read(box)
        return float(np.sum(share * (means - diffused.read(box)), dtype=float))

    def sum_all() -> float:
        plan = cells.sums.plan(job, work_bytes=32)
        return fsum(run_block_stage(job.local(), "", sum_block, plan))

    constant = remember_for_resume(job, "total flicker", sum_all) / cells.present

    def continuation(box: Box, _: np.dtype) -> multigrid.Terms:
        share, means = cells.read(box)
        flicker = np.where(share > 0, means - diffused.read(box) - constant, 0)
        return multigrid.Terms(share + _FAINT_TIE, (0, 1, 1), values=flicker)

    return multigrid.solve(problem(continuation), options, job.part("continuation"))


def _bridge(sums: Scratch, lost: Scratch, flicker: Correction, mean: float, job: Job) -> Scratch:
    """Complete the sums of one channel, in blocks that span all slices."""
    depth = sums.shape[0]
    plan = job.plan(
        sums.name,
        sums.shape,
        bytes_per_voxel=5 * sums.dtype.itemsize + 16 / depth,
        align=(depth, 1, 1),
        voxels=2**20 if sums.resident_bytes else 2**26,  # few, long reads from disk
    )
    with rewriting([sums], job, "means") as (means,):
        # The stage has no name, so the user sees only that of the phase.
        run_block_stage(job, "", partial(_bridge_block, sums, means, lost, flicker, mean), plan)
    return means


def _bridge_block(
    sums: Scratch, means: Scratch, lost: Scratch, flicker: Correction, mean: float, box: Box
) -> None:
    shares = np.ascontiguousarray(lost.read(box))
    if shares.any():
        cells = np.ascontiguousarray(sums.read(box))
        own_flicker = np.empty_like(shares)
        flicker.apply(np.zeros_like(shares), box, own_flicker)
        flat = (len(shares), -1)
        bridge_gaps(cells.reshape(flat), shares.reshape(flat), own_flicker.reshape(flat), mean)
        means.write(box, cells)
    elif means is not sums:
        means.write(box, sums.read(box))
