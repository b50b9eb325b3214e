"""The one pass over the stack: each slice is averaged down to the cells of a coarse grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import EmgradError
from ..kernels._average import average_cells, tent_footprints
from ..volume._boxes import Box, within
from ..volume._job import Job
from ..volume._scratch import Scratch, discarded_on_error
from ..volume._source import Source
from ._cells import Cells, Grid

Observer = Callable[[Box, np.ndarray], None]
_BLOCK_VOXELS = 2**25  # large, since the cells on a block's edge read into the next chunks


@dataclass(frozen=True)
class Reduction:
    grid: Grid
    means: list[Scratch]
    """One array of cell means per channel."""
    responses: tuple[np.ndarray, np.ndarray]
    """What the averaging has left of each cosine, along y and x."""


def corrected_channels(source: Source) -> int:
    """The alpha channel of RGBA is not a brightness."""
    return min(source.shape[3], 3) if source.shape[3:] else 1


def working_dtype(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.float32)


def pixel_grid(source: Source) -> Grid:
    rows, columns = source.shape[1:3]
    return Cells(rows, rows), Cells(columns, columns)


def reduce_stack(
    source: Source, grid: Grid, job: Job, observers: Sequence[Observer] = ()
) -> Reduction:
    """`observers` are shown every voxel once, so that nothing else needs a pass of its own."""
    fine = pixel_grid(source)
    means = _average(source, fine, grid, job, observers, "Reading")
    rows, columns = (
        cells.averaging_response(finer) for cells, finer in zip(grid, fine, strict=True)
    )
    return Reduction(grid, means, (rows, columns))


def coarsened(reduction: Reduction, grid: Grid, job: Job) -> Reduction:
    """A copy, on `grid` if that is enough coarser for the two averages not to beat."""
    fine = reduction.grid
    if any(c.count < f.count < min(2 * c.count, f.pixels) for c, f in zip(grid, fine, strict=True)):
        grid = fine
    means = [_average(channel, fine, grid, job, (), "Preparing")[0] for channel in reduction.means]
    rows, columns = (
        response[: cells.count] * cells.averaging_response(finer)
        for response, cells, finer in zip(reduction.responses, grid, fine, strict=True)
    )
    return Reduction(grid, means, (rows, columns))


def _average(
    source: Source, fine: Grid, grid: Grid, job: Job, observers: Sequence[Observer], stage: str
) -> list[Scratch]:
    # Whole cells are averaged in one go, so the result does not depend on how the stack is cut.
    dtype = working_dtype(source.dtype)
    axes = [tent_footprints(f.count, c.count, dtype) for f, c in zip(fine, grid, strict=True)]
    shape = (source.shape[0], grid[0].count, grid[1].count)

    def average(box: Box) -> None:
        cells, footprints, wide = [], [], [box[0]]
        for axis, side in zip(axes, box[1:], strict=True):
            cells.append(axis.starting_in(side))
            footprints.append(axis.cut(cells[-1], side.start))
            wide.append(slice(side.start, max(side.stop, side.start + footprints[-1].reach)))
        data = source.read(tuple(wide))
        for observe in observers:
            observe(box, data[within(box, tuple(wide))])
        if not all(part.reach for part in footprints):
            return
        for channel, store in enumerate(means):
            values = data[..., channel] if data.ndim == 4 else data
            block = values if grid == fine else average_cells(values, *footprints)
            _require_finite(source, box[0].start, block)
            store.write((box[0], *cells), block)

    with discarded_on_error([]) as means:
        for _ in range(corrected_channels(source)):
            means.append(Scratch(source.name, shape, dtype, job))
        cell_area = fine[0].count * fine[1].count / (shape[1] * shape[2])
        plan = source.plan(
            job,
            work_bytes=source.voxel_bytes + 2 * dtype.itemsize / cell_area,
            voxels=_BLOCK_VOXELS,
        )
        job.run_blocks(stage, average, plan)
    return means


def _require_finite(source: Source, first: int, block: np.ndarray) -> None:
    if source.dtype.kind == "f" and not (finite := np.isfinite(block).all(axis=(1, 2))).all():
        raise EmgradError(
            f"{source.name_section(first + int(finite.argmin()))}: holds NaN or infinite values, "
            "which would spread over the whole stack. Replace them first."
        )
