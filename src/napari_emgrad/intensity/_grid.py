"""The grid of cells that carries a correction, and averaging slices down to it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, prod, sqrt
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from ..geometry import Box, Shape, even_parts, extent
from ..jobs import Job, Plan, run_block_stage
from ..kernels.average import Footprints, average_cells, tent_footprints
from ..volume import Scratch, Source, discarded_on_error

_CELLS_PER_LENGTH = 3.5
_FEWEST_CELLS = 32
_NARROWEST_CELL = 2.0
_PART_SIDE = 2200
_BLOCK_VOXELS = 2**25  # large, since the cells on a block's edge read into the next chunks


@dataclass(frozen=True)
class GridAxis:
    """`count` equal cells that cover `pixels` exactly, so their width may be fractional."""

    pixels: int
    count: int

    @property
    def width(self) -> float:
        """The width of a cell, in pixels."""
        return self.pixels / self.count

    @property
    def frequencies(self) -> np.ndarray:
        """The frequencies of the cosines that the cells can hold, in cycles per pixel."""
        return np.arange(self.count) / (2 * self.pixels)

    @property
    def eigenvalues(self) -> np.ndarray:
        """For each cosine, the eigenvalue of the second difference on pixels, not on cells."""
        return (2 * np.sin(np.pi * self.frequencies)) ** 2

    def averaging_response(self, finer: "GridAxis") -> np.ndarray:
        """Find the share of each cosine that is left after averaging `finer` cells to these."""
        if finer.count == self.count:
            return np.ones(self.count)
        return np.sinc(self.frequencies * self.width) ** 2 * np.sinc(self.frequencies * finer.width)

    @property
    def spline_response(self) -> np.ndarray:
        """The share of each cosine that is left after interpolating the cells to pixels."""
        if self.count == self.pixels:
            return np.ones(self.count)
        return np.sinc(self.frequencies * self.width) ** 3


class Grid(NamedTuple):
    """The cells of a slice. Every slice has the same, and slices are never merged."""

    rows: GridAxis
    columns: GridAxis

    def shape(self, depth: int) -> Shape:
        """Give the shape of an array that has a value for each cell of `depth` slices."""
        return (depth, self.rows.count, self.columns.count)


def cell_width(alpha: float) -> float:
    """Find how wide cells may be, for a correction that is smooth over ``1 / sqrt(alpha)``."""
    return 1 / (_CELLS_PER_LENGTH * sqrt(alpha))


def choose_grid(shape: Shape, width: float) -> Grid:
    """Choose cells of at most `width` pixels, in numbers whose cosine transform is fast."""
    rows, columns = shape[1:3]
    # A thin slice averages out less noise, so it needs finer cells along its length too.
    width = min(width, min(rows, columns) / _FEWEST_CELLS)
    if width < _NARROWEST_CELL:
        return pixel_grid(shape)
    return Grid(
        GridAxis(rows, next_fast_len(ceil(rows / width), real=True)),
        GridAxis(columns, next_fast_len(ceil(columns / width), real=True)),
    )


def pixel_grid(shape: Shape) -> Grid:
    """Make the grid whose cells are the pixels of a volume."""
    rows, columns = shape[1:3]
    return Grid(GridAxis(rows, rows), GridAxis(columns, columns))


def working_dtype(dtype: np.dtype) -> np.dtype:
    """Choose the type of the cells for an image: float32, unless that would lose digits."""
    return np.result_type(dtype, np.float32)


@dataclass(frozen=True)
class BlockFootprint:
    """The cells that start in a block, and the pixels that they need, which reach beyond it."""

    cells: Box
    pixels: Box
    footprints: list[Footprints] | None
    """Along y and x, or None if the cells are the pixels."""

    def average(self, voxels: np.ndarray) -> np.ndarray:
        """Average slices of the box `pixels` down to the cells."""
        if self.footprints is None:
            return voxels
        return average_cells(voxels, *self.footprints)


class Shrinker:
    """Averages a source down to cells of `shape`, block by block.

    Each cell is computed whole by one block, so no result depends on how the source is cut.
    The cells cover these `sides`, which by default are the source's height and width.
    """

    def __init__(self, source: Source, shape: Shape, sides: Sequence[float] | None = None) -> None:
        self.dtype = working_dtype(source.dtype)
        self._source = source
        self.shape = shape
        self._axes = [
            tent_footprints(side, count, self.dtype)
            for side, count in zip(sides or source.shape[1:3], shape[1:3], strict=True)
        ]

    def footprint(self, box: Box) -> BlockFootprint:
        """Find the cells that the block `box` has to compute. A small block may have none."""
        if self.shape == self._source.shape[:3]:
            return BlockFootprint(box, box, None)
        cells = [box[0]]
        pixels = [box[0]]
        footprints = []
        for axis, side in zip(self._axes, box[1:], strict=True):
            own_cells = axis.starting_in(side)
            own_footprints = axis.cut(own_cells, side.start)
            cells.append(own_cells)
            pixels.append(slice(side.start, max(side.stop, side.start + own_footprints.reach)))
            footprints.append(own_footprints)
        return BlockFootprint(tuple(cells), tuple(pixels), footprints)

    def parts(self, box: Box) -> Iterator[BlockFootprint]:
        """Cut a block's footprint into parts that suit the cache. Each has some cells."""
        for part in even_parts(box, (box[0].stop, _PART_SIDE, _PART_SIDE)):
            footprint = self.footprint(part)
            if 0 not in extent(footprint.cells):
                yield footprint

    def plan(self, job: Job, copies: float = 1) -> Plan:
        """Choose the blocks for a pass that holds this many `copies` of what it reads."""
        source = self._source
        cell_bytes = 3 * self.dtype.itemsize * prod(self.shape) / prod(source.shape[:3])
        return source.plan(
            job, work_bytes=copies * source.voxel_bytes + cell_bytes, voxels=_BLOCK_VOXELS
        )


def shrunk(source: Source, shape: Shape, job: Job) -> Scratch:
    """Average a source down to a new array of `shape`."""
    shrinker = Shrinker(source, shape)
    out = Scratch(source.name, shape, shrinker.dtype, job, persistent_as="shrunk")
    with discarded_on_error([out]):
        task = partial(_shrink_block, shrinker, source, out)
        run_block_stage(job, "Preparing", task, shrinker.plan(job))
    return out


def _shrink_block(shrinker: Shrinker, source: Source, out: Scratch, box: Box) -> None:
    footprint = shrinker.footprint(box)
    out.write(footprint.cells, footprint.average(source.read(footprint.pixels)))
