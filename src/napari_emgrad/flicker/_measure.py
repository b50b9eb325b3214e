"""Step 1 of deflicker: the one pass over the pixels.

It averages each slice down to cells, finds what is missing, and measures each slice's contrast.

Large sections of tiles are read at half their resolution, which is several times as quick and
changes the cells very little. Margins must be known to the pixel, though. So if the tiles
themselves prove to have any, the pass is made again at full resolution.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from math import nan, prod
from typing import Any, NamedTuple

import numpy as np

from .._errors import EmgradError
from ..geometry import (
    Box,
    Shape,
    ceil_div,
    even_parts,
    extent,
    overlap,
    whole,
    whole_slices,
    within,
)
from ..intensity import (
    NOTHING_MISSING,
    BlockFootprint,
    Grid,
    MarginFinder,
    Missing,
    Nodata,
    Shrinker,
    corrected_channels,
)
from ..jobs import (
    Job,
    Logged,
    ReadLog,
    cache_folder,
    free_disk_bytes,
    free_memory,
    run_block_stage,
    run_stage,
)
from ..volume import (
    Scratch,
    Source,
    VolumeData,
    discarded_on_error,
    reduced_for_a_pass,
    rewriting,
    slice_sums,
)
from ._contrast import Sample, contrast_of_blocks, contrast_of_slices, sample_step

_NARROWEST_CELL_TO_HALVE = 7.5  # pixels; those of the default strength are a little wider
_COUNTED_AT_ONCE = (1, 1024, 2048)
_OUTLINING_BYTES_PER_VOXEL = 20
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
            decoded = _PixelCopy(pixels, everything)
            scratch.append(decoded.pixels)
        if with_contrast or with_local_contrast:
            sample = _PixelCopy.of(source, everything, job, "contrast sample", sample_step(source))
            scratch.append(sample.pixels)
        if excerpt is not None:
            cutout = _PixelCopy.of(source, excerpt, job, "excerpt")
            scratch.append(cutout.pixels)
        copies = [copy for copy in (decoded, sample, cutout) if copy is not None]

        shrinker = Shrinker(source, grid.shape(source.shape[0]))
        cells = _read_cells(data, shrinker, nodata, copies, job, scratch)
        if cells.missing.margins is not None:
            cells = _take_out_margins(cells, source, shrinker, job)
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
            copies.append(_PixelCopy.of(source, whole(source.shape), job, "contrast sample", step))
            scratch.append(copies[0].pixels)
        sides = [axis.pixels / 2 for axis in grid]
        shrinker = Shrinker(source, grid.shape(source.shape[0]), sides)
        cells = _read_cells(halved, shrinker, nodata, copies, job, scratch)
        if _has_margins_besides_gaps(cells.missing, source, job):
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


def _has_margins_besides_gaps(missing: Missing, source: Source, job: Job) -> bool:
    """Tell whether a slice has more of them than one line along a side would hold.

    Less is mostly tissue that is clipped to black, and happens to touch a gap.
    """
    if missing.margins is None:
        return False
    sections = sorted(missing.margins.fills)
    task = partial(_count_margin_besides_gaps, missing, source.shape)
    counts = run_stage(job, "Checking margins", task, sections, len(sections))
    return max(counts) > sum(source.shape[1:3]) / 2


def _count_margin_besides_gaps(missing: Missing, shape: Shape, z: int) -> int:
    parts = even_parts(whole_slices(shape, z, z + 1), _COUNTED_AT_ONCE)
    masks = (_margin_besides_gaps(missing, z, part) for part in parts)
    return sum(int(np.count_nonzero(mask)) for mask in masks if mask is not None)


def _margin_besides_gaps(missing: Missing, z: int, box: Box) -> np.ndarray | None:
    """Mark the margin of slice `z` where tiles lie, in the rows and columns of a box, if any."""
    assert missing.margins is not None
    ys, xs = _positions(box)
    mask = missing.margins.find(z, ys, xs)
    if mask is None:
        return None
    gaps = missing.find_uncovered(z, ys, xs)
    if gaps is not None:
        np.greater(mask, gaps, out=mask)  # "and not", with no temporary array
    return mask if mask.any() else None


def _is_worth_decoding_once(source: Source, job: Job) -> bool:
    """Decoding costs more than the filter does, so a copy pays if the system can cache it."""
    if job.cluster or (job.workspace and job.workspace.resumed):
        return False  # Not every block would pass through this process.
    if not source.compressed:
        return False
    room = min(free_memory() // 2, free_disk_bytes(cache_folder()) // 16)
    return source.nbytes <= room


@dataclass(frozen=True)
class _PixelCopy:
    """Every `step`-th row and column of a box of the image, copied from the blocks of the pass."""

    pixels: Scratch
    box: Box
    step: int = 1

    @classmethod
    def of(cls, source: Source, box: Box, job: Job, name: str, step: int = 1) -> "_PixelCopy":
        depth, rows, columns = extent(box)
        shape = (depth, ceil_div(rows, step), ceil_div(columns, step), *source.channel_shape)
        return cls(Scratch(source.name, shape, source.dtype, job, persistent_as=name), box, step)

    def copy_from(self, block: Box, voxels: np.ndarray) -> None:
        """Take this copy's part of the `voxels` of a block."""
        shared = overlap(block, self.box)
        if min(extent(shared)) <= 0:
            return
        step = self.step
        sections, rows, columns = within(shared, self.box)
        picked = voxels[within(shared, block)]
        picked = picked[:, -rows.start % step :: step, -columns.start % step :: step]
        if picked.size:
            rows = slice(ceil_div(rows.start, step), ceil_div(rows.stop, step))
            columns = slice(ceil_div(columns.start, step), ceil_div(columns.stop, step))
            self.pixels.write((sections, rows, columns), picked)


# The cells


class _Cells(NamedTuple):
    """What the pass leaves. `Measured` explains `sums` and `lost`."""

    sums: list[Scratch]
    lost: Scratch
    missing: Missing
    has_lost: bool


def _read_cells(
    data: VolumeData,
    shrinker: Shrinker,
    nodata: Nodata,
    copies: Sequence[_PixelCopy],
    job: Job,
    scratch: list[Scratch],
) -> _Cells:
    """Make the pass, which takes any margins for data. New arrays join `scratch`."""
    source = data.source
    margin_finder = MarginFinder(source, job) if nodata == "auto" else None
    new_cells = partial(Scratch, source.name, shrinker.shape, shrinker.dtype, job)
    sums = []
    for channel in range(corrected_channels(source)):
        sums.append(new_cells(persistent_as=f"sums {channel}"))
        scratch.append(sums[-1])
    lost = new_cells(persistent_as="lost", allocate_on_write=True)
    scratch.append(lost)

    missing = Missing.declared(nodata, data)
    reader = _BlockReader(source, shrinker, missing, margin_finder, sums, lost, copies)
    plan = shrinker.plan(job, copies=3)
    results = run_block_stage(job, "Reading", reader, plan, source.merge_events)
    reports = [_BlockReport(*fields) for fields in results]  # JSON has made lists of some

    if any(report.found_nan for report in reports):
        missing = replace(missing, value=nan)
    if margin_finder is not None:
        margins = margin_finder.conclude([report.margin_clues for report in reports], job)
        missing = replace(missing, margins=margins)
    return _Cells(sums, lost, missing, any(report.has_missing for report in reports))


def _conclude(cells: _Cells, nodata: Nodata, job: Job) -> tuple[Scratch | None, MissingData]:
    """Return `Measured`'s lost and missing."""
    lost, shape = cells.lost, cells.lost.shape
    if not cells.has_lost:
        lost.retire()
        return None, MissingData(nodata, NOTHING_MISSING, share=0.0)
    lost_cells = slice_sums(lost, job.part("missing share"))
    share = float(lost_cells.sum() / prod(shape))
    blank_slices = np.flatnonzero(lost_cells >= _ALL_OF_A_SLICE * prod(shape[1:])).tolist()
    return lost, MissingData(nodata, cells.missing, share, blank_slices)


class _BlockReport(NamedTuple):
    """What one block has shown about missing data."""

    margin_clues: dict[str, Any]
    """For `MarginFinder.conclude`."""
    has_missing: bool = False
    """Not counting margins, which are known only after the pass."""
    found_nan: bool = False
    """Whether "auto" has met NaN, and taken it for missing."""


@dataclass(frozen=True)
class _BlockReader:
    """The task of the pass. It writes one block's part of `sums`, `lost` and the `copies`."""

    source: Source
    shrinker: Shrinker
    declared: Missing
    margin_finder: MarginFinder | None
    """There is one only if `nodata` is "auto"."""
    sums: Sequence[Scratch]
    lost: Scratch
    copies: Sequence[_PixelCopy]

    def __call__(self, box: Box) -> Logged[_BlockReport]:
        footprint = self.shrinker.footprint(box)
        log: ReadLog = []
        voxels = self.source.read_logged(footprint.pixels, log)
        own_voxels = voxels[within(box, footprint.pixels)]
        for copy in self.copies:
            copy.copy_from(box, own_voxels)
        clues = self.margin_finder.collect(box, own_voxels) if self.margin_finder else {}
        if 0 in extent(footprint.cells):
            return Logged(_BlockReport(clues), log)
        has_missing, found_nan = self._write_cells(box, footprint, voxels)
        return Logged(_BlockReport(clues, has_missing, found_nan), log)

    def _write_cells(
        self, box: Box, footprint: BlockFootprint, voxels: np.ndarray
    ) -> tuple[bool, bool]:
        """Return whether any voxel is missing, and whether "auto" has found NaN."""
        sums, lost = self._average(box, footprint, voxels, self.declared)
        bad_slice = _first_slice_not_finite(sums)
        # NaN shows in the sums, so a block without any is spared the search for it.
        suspects_nan = bad_slice is not None and self.margin_finder is not None
        if suspects_nan:
            sums, lost = self._average(box, footprint, voxels, replace(self.declared, value=nan))
            bad_slice = _first_slice_not_finite(sums)
        if bad_slice is not None:
            raise EmgradError(
                f"{self.source.name_section(box[0].start + bad_slice)}: "
                "holds NaN or infinite values, which would spread over the whole stack. "
                "Replace them, or mark them with --nodata."
            )
        for array, cells in zip(self.sums, sums, strict=True):
            array.write(footprint.cells, cells)
        if lost is not None:
            self.lost.write(footprint.cells, lost)
        return lost is not None, suspects_nan

    def _average(
        self, box: Box, footprint: BlockFootprint, voxels: np.ndarray, missing: Missing
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a block's sums for each channel, and its lost shares if anything is missing.

        Most parts of a large block lack nothing, and are spared the work on masks.
        """
        shape = extent(footprint.cells)
        sums = np.empty((len(self.sums), *shape), self.shrinker.dtype)
        lost = None
        for part in self.shrinker.parts(box):
            cells = within(part.cells, footprint.cells)
            own_voxels = voxels[within(part.pixels, footprint.pixels)]
            mask = _find_in_block(missing, part.pixels, own_voxels)
            for channel, of_channel in enumerate(sums):
                values = own_voxels[..., channel] if self.source.is_colour else own_voxels
                of_channel[cells] = part.average(values if mask is None else _zeroed(values, mask))
            if mask is not None:
                lost = np.zeros(shape, sums.dtype) if lost is None else lost
                lost[cells] = part.average(mask.view(np.uint8))
        return sums, lost


def _zeroed(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Multiplying is many times as quick as choosing, but would leave NaN as it is."""
    if values.dtype.kind == "f":
        return np.where(mask, 0, values)
    return values * (~mask).view(np.uint8 if values.dtype.kind == "u" else np.int8)


def _first_slice_not_finite(sums: np.ndarray) -> int | None:
    is_finite = np.isfinite(sums).all(axis=(0, 2, 3))
    return None if is_finite.all() else int(is_finite.argmin())


def _positions(box: Box) -> tuple[np.ndarray, np.ndarray]:
    """List the rows and the columns of a box."""
    return np.arange(box[1].start, box[1].stop), np.arange(box[2].start, box[2].stop)


def _find_in_block(missing: Missing, box: Box, voxels: np.ndarray) -> np.ndarray | None:
    """Mark the missing voxels of a block, or return None if it has none."""
    ys, xs = _positions(box)
    mask = None
    for index, plane in enumerate(voxels):
        found = missing.find(box[0].start + index, ys, xs, plane)
        if found is None or not found.any():
            continue
        if len(voxels) == 1:
            return found[None]  # saves a copy
        if mask is None:
            mask = np.zeros(voxels.shape[:3], bool)
        mask[index] = found
    return mask


def _take_out_margins(cells: _Cells, source: Source, shrinker: Shrinker, job: Job) -> _Cells:
    """Correct the sums and the lost shares, since the pass took margins for data.

    A margin is constant, so its outline tells what it added, and no pixel is read again.
    """
    arrays = [*cells.sums, cells.lost]
    cell_bytes = sum(array.nbytes for array in arrays) / prod(source.shape[:3])
    bytes_per_voxel = _OUTLINING_BYTES_PER_VOXEL + cell_bytes
    plan = job.plan(source.name, source.shape, bytes_per_voxel=bytes_per_voxel)
    with rewriting(arrays, job, "cells without margins") as targets:
        task = partial(_take_margins_out_of_block, arrays, targets, shrinker, cells.missing)
        run_block_stage(job, "Outlining margins", task, plan)
    return _Cells(arrays[:-1], arrays[-1], cells.missing, has_lost=True)


def _take_margins_out_of_block(
    arrays: list[Scratch], targets: list[Scratch], shrinker: Shrinker, missing: Missing, box: Box
) -> None:
    margins = missing.margins
    assert margins is not None
    footprint = shrinker.footprint(box)
    sections = [z for z in range(box[0].start, box[0].stop) if z in margins.fills]
    is_in_place = targets[0] is arrays[0]
    if 0 in extent(footprint.cells) or (is_in_place and not sections):
        return
    blocks = [array.read(footprint.cells) for array in arrays]
    for part, z in product(shrinker.parts(box), sections):
        mask = _margin_besides_gaps(missing, z, part.pixels)
        if mask is None:
            continue
        share = part.average(mask.view(np.uint8)[None])[0]
        cells = (z - box[0].start, *within(part.cells, footprint.cells)[1:])
        *sums, lost = (block[cells] for block in blocks)
        lost += share
        if fill := margins.fills[z]:
            for channel_sums in sums:
                channel_sums -= fill * share
    for target, block in zip(targets, blocks, strict=True):
        target.write(footprint.cells, block)
