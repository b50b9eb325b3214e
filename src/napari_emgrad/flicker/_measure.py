"""Step 1 of deflicker: the one pass over the pixels.

It averages each slice down to cells, finds what is missing, and measures each slice's contrast.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import nan, prod
from typing import Any, NamedTuple

import numpy as np

from .._errors import EmgradError
from ..geometry import Box, ceil_div, extent, overlap, whole, within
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
from ..jobs import Job, Logged, ReadLog, cache_folder, free_disk_bytes, free_memory, run_block_stage
from ..volume import Scratch, Source, VolumeData, discarded_on_error, rewriting, slice_sums
from ._contrast import Sample, contrast_of_blocks, contrast_of_slices, sample_step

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
    source = data.source
    source.prepare(job)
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

        sums, lost, missing = _read_cells(data, grid, nodata, copies, job, scratch)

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
        tuple(sums),
        lost,
        missing,
        contrast,
        local_contrast,
        excerpt=cutout.pixels.read(whole(cutout.pixels.shape)) if cutout else None,
        decoded=decoded.pixels if decoded else None,
    )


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


def _read_cells(
    data: VolumeData,
    grid: Grid,
    nodata: Nodata,
    copies: Sequence[_PixelCopy],
    job: Job,
    scratch: list[Scratch],
) -> tuple[list[Scratch], Scratch | None, MissingData]:
    """Make the pass, and return `Measured`'s sums, lost and missing. New arrays join `scratch`."""
    source = data.source
    margin_finder = MarginFinder(source, job) if nodata == "auto" else None
    shape = grid.shape(source.shape[0])
    shrinker = Shrinker(source, shape)
    new_cells = partial(Scratch, source.name, shape, shrinker.dtype, job)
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
    if missing.margins is not None:
        *sums, lost = _take_out_margins([*sums, lost], source, shrinker, missing, job)
    elif not any(report.has_missing for report in reports):
        lost.retire()
        return sums, None, MissingData(nodata, NOTHING_MISSING, share=0.0)
    lost_cells = slice_sums(lost, job.part("missing share"))
    share = float(lost_cells.sum() / prod(shape))
    blank_slices = np.flatnonzero(lost_cells >= _ALL_OF_A_SLICE * prod(shape[1:])).tolist()
    return sums, lost, MissingData(nodata, missing, share, blank_slices)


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
        has_missing, found_nan = self._write_cells(footprint, voxels)
        return Logged(_BlockReport(clues, has_missing, found_nan), log)

    def _write_cells(self, footprint: BlockFootprint, voxels: np.ndarray) -> tuple[bool, bool]:
        """Return whether any voxel is missing, and whether "auto" has found NaN."""
        mask = _find_in_block(self.declared, footprint.pixels, voxels)
        bad_slice = self._write_sums(footprint, voxels, mask)
        # NaN shows in the sums, so a block without any is spared the search for it.
        suspects_nan = bad_slice is not None and self.margin_finder is not None
        if suspects_nan:
            mask = _find_in_block(replace(self.declared, value=nan), footprint.pixels, voxels)
            bad_slice = self._write_sums(footprint, voxels, mask)
        if bad_slice is not None:
            raise EmgradError(
                f"{self.source.name_section(bad_slice)}: "
                "holds NaN or infinite values, which would spread over the whole stack. "
                "Replace them, or mark them with --nodata."
            )
        if mask is not None:
            self.lost.write(footprint.cells, footprint.average(mask.view(np.uint8)))
        return mask is not None, suspects_nan

    def _write_sums(
        self, footprint: BlockFootprint, voxels: np.ndarray, mask: np.ndarray | None
    ) -> int | None:
        """Average what is not in `mask`. Stop at a slice that is not finite, and return its z."""
        for channel, sums in enumerate(self.sums):
            values = voxels[..., channel] if self.source.is_colour else voxels
            cells = footprint.average(values if mask is None else np.where(mask, 0, values))
            if voxels.dtype.kind == "f":
                is_finite = np.isfinite(cells).all(axis=(1, 2))
                if not is_finite.all():
                    return footprint.cells[0].start + int(is_finite.argmin())
            sums.write(footprint.cells, cells)
        return None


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


def _take_out_margins(
    arrays: list[Scratch], source: Source, shrinker: Shrinker, missing: Missing, job: Job
) -> list[Scratch]:
    """Correct the sums and, last in `arrays`, the lost shares: the pass took margins for data.

    A margin is constant, so its outline tells what it added, and no pixel is read again.
    """
    cell_bytes = sum(array.nbytes for array in arrays) / prod(source.shape[:3])
    bytes_per_voxel = _OUTLINING_BYTES_PER_VOXEL + cell_bytes
    plan = job.plan(source.name, source.shape, bytes_per_voxel=bytes_per_voxel)
    with rewriting(arrays, job, "cells without margins") as targets:
        task = partial(_take_margins_out_of_block, arrays, targets, shrinker, missing)
        run_block_stage(job, "Outlining margins", task, plan)
    return arrays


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
    *sums, lost = blocks
    ys, xs = _positions(footprint.pixels)
    for z in sections:
        mask = margins.find(z, ys, xs)
        assert mask is not None
        already_lost = missing.find_uncovered(z, ys, xs)
        if already_lost is not None:
            np.greater(mask, already_lost, out=mask)  # "and not", with no temporary array
        if not mask.any():
            continue
        share = footprint.average(mask.view(np.uint8)[None])[0]
        index = z - box[0].start
        lost[index] += share
        if fill := margins.fills[z]:
            for channel_sums in sums:
                channel_sums[index] -= fill * share
    for target, block in zip(targets, blocks, strict=True):
        target.write(footprint.cells, block)
