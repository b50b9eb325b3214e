"""Step 1 of deflicker: the one pass over the pixels.

It averages each slice down to cells, finds what is missing, and measures each slice's contrast.

Large sections of tiles are read at half their resolution, which is several times as quick and
changes the cells very little. Margins must be known to the pixel, though. So if the tiles
themselves prove to have any, the pass is made again at full resolution.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ..geometry import (
    Box,
    whole,
)
from ..intensity import (
    NOTHING_MISSING,
    Grid,
    Missing,
    Nodata,
    Shrinker,
)
from ..jobs import (
    Job,
    cache_folder,
    free_disk_bytes,
    free_memory,
)
from ..volume import (
    Scratch,
    Source,
    VolumeData,
    discarded_on_error,
    reduced_for_a_pass,
    slice_sums,
)
from ._cells import Cells, PixelCopy, read_cells
from ._contrast import Sample, contrast_of_blocks, contrast_of_slices, sample_step
from ._margin_cells import has_margins_besides_gaps, take_out_margins

_NARROWEST_CELL_TO_HALVE = 7.5  # pixels; those of the default strength are a little wider
_ALL_OF_A_SLICE = 1 - 1e-5  # The shares of the cells are rounded.


@dataclass(frozen=True)
class MissingData:
    """What `measure` has found to be missing. The later steps hand it on to the result."""

    nodata: Nodata
    """What the user asked to count as missing."""
    voxels: Missing
    share: float
    """Of all voxels, from 0 to 1."""
    blank_slices: Sequence[int] = ()
    """Those that are wholly missing."""


@dataclass(frozen=True)
class Measured:
    """All that deflicker needs to know about an image."""

    grid: Grid
    sums: tuple[Scratch, ...]
    """For each channel, the mean of each cell if its missing pixels count as zero."""
    lost: Scratch | None
    """The share of each cell that is missing, or None if nothing is."""
    missing: MissingData
    contrast: np.ndarray | None
    """For each channel and slice, if it was asked for. It is 0 where a slice is blank."""
    local_contrast: tuple[Scratch, ...] | None
    """For each channel, the deviation and the lean in coarse blocks, if they were asked for."""
    excerpt: np.ndarray | None
    """The voxels of the box that was asked for, if one was."""
    decoded: Scratch | None
    """A copy of a compressed image, if that was allowed and is worth its room."""

    @property
    def scratch(self) -> list[Scratch]:
        """The arrays to discard if a later step fails."""
        arrays = (*self.sums, *(self.local_contrast or ()), self.lost, self.decoded)
        return [array for array in arrays if array is not None]


def measure(
    data: VolumeData,
    grid: Grid,
    nodata: Nodata,
    job: Job,
    *,
    with_contrast: bool = False,
    with_local_contrast: bool = False,
    excerpt: Box | None = None,
    may_keep_decoded: bool = False,
) -> Measured:
    """Read the image once. The keywords ask for things that would otherwise take a second pass."""
    data.source.prepare(job)
    needs_pixels = with_contrast or excerpt is not None
    if not needs_pixels and (halved := _halved_if_it_will_do(data, grid, nodata)):
        measured = _measure_halved(
            data, halved, grid, nodata, job.part("halved"), with_local_contrast
        )
        if measured is not None:
            return measured
    source = data.source
    everything = whole(source.shape)
    decoded = sample = cutout = None
    with discarded_on_error([]) as scratch:
        if may_keep_decoded and _is_worth_decoding_once(source, job):
            pixels = Scratch(source.name, source.shape, source.dtype, job, share=0.5)
            decoded = PixelCopy(pixels, everything)
            scratch.append(decoded.pixels)
        if with_contrast or with_local_contrast:
            sample = PixelCopy.of(source, everything, job, "contrast sample", sample_step(source))
            scratch.append(sample.pixels)
        if excerpt is not None:
            cutout = PixelCopy.of(source, excerpt, job, "excerpt")
            scratch.append(cutout.pixels)
        copies = [copy for copy in (decoded, sample, cutout) if copy is not None]

        shrinker = Shrinker(source, grid.shape(source.shape[0]))
        cells = read_cells(data, shrinker, nodata, copies, job, scratch)
        if cells.missing.margins is not None:
            cells = take_out_margins(cells, source, shrinker, job)
        lost, missing = _conclude(cells, nodata, job)

        contrast = local_contrast = None
        if sample is not None:
            sampled = Sample(sample.pixels, sample.step, missing.voxels)
            if with_contrast:
                contrast = contrast_of_slices(sampled, job)
            if with_local_contrast:
                local_contrast = contrast_of_blocks(sampled, job)
            sample.pixels.discard()
    return Measured(
        grid,
        tuple(cells.sums),
        lost,
        missing,
        contrast,
        local_contrast,
        excerpt=cutout.pixels.read(whole(cutout.pixels.shape)) if cutout else None,
        decoded=decoded.pixels if decoded else None,
    )


def _halved_if_it_will_do(data: VolumeData, grid: Grid, nodata: Nodata) -> VolumeData | None:
    """A mask, a missing value and NaN all have to be met pixel by pixel."""
    has_wide_cells = min(grid.rows.width, grid.columns.width) >= _NARROWEST_CELL_TO_HALVE
    if has_wide_cells and nodata in (None, "auto") and data.source.dtype.kind != "f":
        return reduced_for_a_pass(data, 2)
    return None


def _measure_halved(
    data: VolumeData,
    halved: VolumeData,
    grid: Grid,
    nodata: Nodata,
    job: Job,
    with_local_contrast: bool,
) -> Measured | None:
    """Do as `measure` does, at half the resolution. Return None if the tiles have margins."""
    source = halved.source
    with discarded_on_error([]) as scratch:
        copies = []
        if with_local_contrast:
            step = sample_step(source)
            copies.append(PixelCopy.of(source, whole(source.shape), job, "contrast sample", step))
            scratch.append(copies[0].pixels)
        sides = [axis.pixels / 2 for axis in grid]
        shrinker = Shrinker(source, grid.shape(source.shape[0]), sides)
        cells = read_cells(halved, shrinker, nodata, copies, job, scratch)
        if has_margins_besides_gaps(cells.missing, source, job):
            for array in scratch:
                array.retire()
            return None
        gaps = Missing.declared(nodata, halved)
        lost, missing = _conclude(cells._replace(missing=gaps), nodata, job)
        local_contrast = None
        for sample in copies:
            local_contrast = contrast_of_blocks(Sample(sample.pixels, sample.step, gaps), job)
            sample.pixels.discard()
    # Even if none was met, there may be gaps that are too narrow to show at this resolution.
    missing = replace(missing, voxels=Missing.declared(nodata, data))
    return Measured(grid, tuple(cells.sums), lost, missing, None, local_contrast, None, None)


def _is_worth_decoding_once(source: Source, job: Job) -> bool:
    """Decoding costs more than the filter does, so a copy pays if the system can cache it."""
    if job.cluster or (job.workspace and job.workspace.resumed):
        return False  # Not every block would pass through this process.
    if not source.compressed:
        return False
    room = min(free_memory() // 2, free_disk_bytes(cache_folder()) // 16)
    return source.nbytes <= room


def _conclude(cells: Cells, nodata: Nodata, job: Job) -> tuple[Scratch | None, MissingData]:
    """Return `Measured`'s lost and missing."""
    lost, shape = cells.lost, cells.lost.shape
    if not cells.has_lost:
        lost.retire()
        return None, MissingData(nodata, NOTHING_MISSING, share=0.0)
    lost_cells = slice_sums(lost, job.part("missing share"))
    share = float(lost_cells.sum() / prod(shape))
    blank_slices = np.flatnonzero(lost_cells >= _ALL_OF_A_SLICE * prod(shape[1:])).tolist()
    return lost, MissingData(nodata, cells.missing, share, blank_slices)
