"""The one pass over the stack: each slice is averaged down to the cells of a coarse grid."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from .._errors import EmgradError
from ..volume._boxes import Box, extent, within
from ..volume._job import Job
from ..volume._scratch import Scratch, discarded_on_error, slice_sums
from ..volume._source import Source
from ..volume._stack import Stack
from ._cells import Cells, Grid
from ._margins import Margins
from ._missing import Missing, Nodata
from ._shrink import Piece, Shrinker, shrunk

Observer = Callable[[Box, np.ndarray], None]


@dataclass(frozen=True)
class Reduction:
    grid: Grid
    means: list[Scratch]
    """One array of cell means per channel, with any gaps filled in."""
    responses: tuple[np.ndarray, ...]
    """What the averaging has left of each cosine, along y and x."""
    missing: Missing


def corrected_channels(source: Source) -> int:
    """The alpha channel of RGBA is not a brightness."""
    return min(source.shape[3], 3) if source.shape[3:] else 1


def pixel_grid(source: Source) -> Grid:
    rows, columns = source.shape[1:3]
    return Cells(rows, rows), Cells(columns, columns)


def reduce_stack(
    stack: Stack, grid: Grid, nodata: Nodata, job: Job, observers: Sequence[Observer] = ()
) -> Reduction:
    """`observers` are shown every voxel once, so that nothing else needs a pass of its own."""
    source = stack.source
    missing = Missing(nodata, source, job, () if nodata is None else stack.gaps)
    with discarded_on_error([]) as scratch:
        reducer = _Reducer(source, grid, missing, job, scratch)
        reducer.read([*observers, *([missing.margins.collect] if missing.margins else [])])
        if missing.margins:
            reducer.take_out(missing.margins)
        if reducer.lost is not None:
            from ._bridge import fill_gaps  # the multigrid solver takes a while to import

            missing.share = float(slice_sums(reducer.lost, job).sum() / prod(reducer.lost.shape))
            fill_gaps(reducer.sums, reducer.lost, grid, job)
            reducer.lost.discard()
        else:
            missing.gaps = ()
    responses = tuple(map(Cells.averaging_response, grid, pixel_grid(source)))
    return Reduction(grid, reducer.sums, responses, missing)


def coarsened(reduction: Reduction, grid: Grid, job: Job) -> Reduction:
    """A copy, on `grid` if that is enough coarser for the two averages not to beat."""
    fine = reduction.grid
    if any(c.count < f.count < min(2 * c.count, f.pixels) for c, f in zip(grid, fine, strict=True)):
        grid = fine
    means = [shrunk(m, (m.shape[0], grid[0].count, grid[1].count), job) for m in reduction.means]
    responses = tuple(
        response[: cells.count] * cells.averaging_response(finer)
        for response, cells, finer in zip(reduction.responses, grid, fine, strict=True)
    )
    return Reduction(grid, means, responses, reduction.missing)


class _Reducer:
    """Sums each cell's pixels that hold data, and the share that is `lost`."""

    def __init__(
        self, source: Source, grid: Grid, missing: Missing, job: Job, scratch: list[Scratch]
    ) -> None:
        self._source, self._missing, self._job, self._scratch = source, missing, job, scratch
        self._shape = (source.shape[0], grid[0].count, grid[1].count)
        self._shrinker, self._lock = Shrinker(source, self._shape), threading.Lock()
        self.sums = [self._new_store() for _ in range(corrected_channels(source))]
        self.lost: Scratch | None = None

    def _new_store(self) -> Scratch:
        self._scratch.append(
            Scratch(self._source.name, self._shape, self._shrinker.dtype, self._job)
        )
        return self._scratch[-1]

    def _add_lost(self, cells: Box, share: np.ndarray) -> None:
        with self._lock:
            self.lost = lost = self.lost or self._new_store()
        lost.write(cells, lost.read(cells) + share)

    def read(self, observers: Sequence[Observer]) -> None:
        def reduce(box: Box) -> None:
            piece = self._shrinker.piece(box)
            data = self._source.read(piece.pixels)
            for observe in observers:
                observe(box, data[within(box, piece.pixels)])
            if 0 not in extent(piece.cells):
                self._sum(piece, data)

        self._job.run_blocks("Reading", reduce, self._shrinker.plan(self._job, copies=3))

    def _sum(self, piece: Piece, data: np.ndarray, *, again: bool = False) -> None:
        mask = self._missing_at_sight(piece.pixels, data)
        for channel, store in enumerate(self.sums):
            values = data[..., channel] if data.ndim == 4 else data
            block = piece.average(values if mask is None else np.where(mask, 0, values))
            if data.dtype.kind == "f" and not (finite := np.isfinite(block).all(axis=(1, 2))).all():
                if not again and np.isnan(values).any() and self._missing.met_nan():
                    return self._sum(piece, data, again=True)
                raise EmgradError(
                    f"{self._source.name_section(piece.cells[0].start + int(finite.argmin()))}: "
                    "holds NaN or infinite values, which would spread over the whole stack. "
                    "Replace them, or mark them with --nodata."
                )
            store.write(piece.cells, block)
        if mask is not None:
            self._add_lost(piece.cells, piece.average(mask.view(np.uint8)))
        return None

    def _missing_at_sight(self, box: Box, data: np.ndarray) -> np.ndarray | None:
        ys, xs = (np.arange(side.start, side.stop) for side in box[1:])
        mask = None
        for index, plane in enumerate(data):
            found = self._missing.at_sight(box[0].start + index, ys, xs, plane)
            if found is not None and found.any():
                mask = np.zeros(data.shape[:3], bool) if mask is None else mask
                mask[index] = found
        return mask

    def take_out(self, margins: Margins) -> None:
        """A margin is constant, so its outline tells what it added without reading it again."""
        margins.conclude()

        def subtract(box: Box) -> None:
            for z in margins.fills.keys() & range(box[0].start, box[0].stop):
                piece = self._shrinker.piece((slice(z, z + 1), *box[1:]))
                ys, xs = (np.arange(side.start, side.stop) for side in piece.pixels[1:])
                mask = margins.find(z, ys, xs)
                if mask is not None and 0 not in extent(piece.cells):
                    if (counted := self._missing.in_gaps(z, ys, xs)) is not None:
                        mask &= ~counted
                    share = piece.average(mask.view(np.uint8)[None])
                    self._add_lost(piece.cells, share)
                    for store in self.sums if margins.fills[z] else ():
                        store.write(piece.cells, store.read(piece.cells) - margins.fills[z] * share)

        if margins.fills:
            plan = self._job.plan(self._source.name, self._source.shape, bytes_per_voxel=20)
            self._job.run_blocks("Outlining margins", subtract, plan)
