"""The pass over the pixels, which averages them down to cells and copies some on the way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import nan
from typing import Any, NamedTuple

import numpy as np

from .._errors import EmgradError
from ..geometry import (
    Box,
    ceil_div,
    extent,
    overlap,
    within,
)
from ..intensity import (
    BlockFootprint,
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
    run_block_stage,
)
from ..volume import (
    Scratch,
    Source,
    VolumeData,
)


@dataclass(frozen=True)
class PixelCopy:
    """Every `step`-th row and column of a box of the image, copied from the blocks of the pass."""

    pixels: Scratch
    box: Box
    step: int = 1

    @classmethod
    def of(cls, source: Source, box: Box, job: Job, name: str, step: int = 1) -> "PixelCopy":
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


class Cells(NamedTuple):
    """What the pass leaves. `Measured` explains `sums` and `lost`."""

    sums: list[Scratch]
    lost: Scratch
    missing: Missing
    has_lost: bool


def read_cells(
    data: VolumeData,
    shrinker: Shrinker,
    nodata: Nodata,
    copies: Sequence[PixelCopy],
    job: Job,
    scratch: list[Scratch],
) -> Cells:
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
    return Cells(sums, lost, missing, any(report.has_missing for report in reports))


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
    copies: Sequence[PixelCopy]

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


def positions(box: Box) -> tuple[np.ndarray, np.ndarray]:
    """List the rows and the columns of a box."""
    return np.arange(box[1].start, box[1].stop), np.arange(box[2].start, box[2].stop)


def _find_in_block(missing: Missing, box: Box, voxels: np.ndarray) -> np.ndarray | None:
    """Mark the missing voxels of a block, or return None if it has none."""
    ys, xs = positions(box)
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
