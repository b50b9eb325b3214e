"""The sections as grey pictures on any level, with NaN wherever they have no data."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, floor, log2, prod, sqrt
from typing import NamedTuple

import numpy as np

from ..archive import Trace
from ..geometry import (
    Box,
    Warp,
    ceil_div,
    extent,
    overlap,
    whole,
    whole_slices,
    within,
)
from ..jobs import Job, run_stage
from ..kernels.correlate import black_areas
from ..kernels.halve import average_2x2
from ..kernels.resample import resample
from ..volume import (
    Scratch,
    Source,
    VolumeData,
    cheap_to_reread,
    reduced_for_a_pass,
    run_reading_stage,
)
from ._survey import padding_value, tissue_box

_MOST_KEPT_PIXELS = 2**20  # of each section
_LEAST_KEPT_FACTOR = 4
_GREY_BYTES_PER_VOXEL = 12
_SMALL_TISSUE = 0.35  # of a section's area


class _Reading(NamedTuple):
    """A level that pictures are read from, and the mask of its gaps if it has any."""

    factor: int
    source: Source
    uncovered: Source | None

    @classmethod
    def of(cls, data: VolumeData, factor: int = 1) -> "_Reading":
        return cls(factor, data.source, data.uncovered[0].source if data.uncovered else None)

    def reduced(self, voxels: np.ndarray, box: Box, factor: int) -> np.ndarray:
        """Turn the voxels of a box into grey, on the level that has `factor`."""
        return _reduced(_grey(voxels, box, self.uncovered), factor // self.factor)


@dataclass(frozen=True)
class Pictures:
    """A series with one reduced copy of each section. Finer levels are read when they are drawn."""

    readings: tuple[_Reading, ...]
    """Full resolution, and then any coarser levels that are quicker to read."""
    own_regions: np.ndarray
    """For each section, the start and the stop of its own pixels."""
    regions: np.ndarray
    """The parts of those that are compared. They are smaller if the tissue is only an island."""
    kept: Scratch
    kept_factor: int
    first_kept: int
    """The number of the first section that `kept` holds."""

    @property
    def source(self) -> Source:
        return self.readings[0].source

    def reading_for(self, factor: int) -> _Reading:
        """Choose what to reduce to a level. One halving is left, to hide the blur of drawing."""
        return [each for each in self.readings if each.factor <= max(factor // 2, 1)][-1]

    @property
    def typical_sides(self) -> np.ndarray:
        """The median height and width of the sections that have any pixels."""
        sides = np.ptp(self.regions, axis=1)
        present = sides[sides.all(axis=1)]
        return np.median(present, axis=0) if len(present) else np.ones(2)

    @property
    def typical_side(self) -> float:
        return sqrt(self.typical_sides.prod())

    @property
    def is_decoded_whole(self) -> bool:
        """Whether any read costs as much as that of a whole section."""
        source = self.source
        return source.compressed and 4 * prod(source.chunks[1:]) > prod(source.shape[1:3])

    @property
    def reading_bytes(self) -> int:
        """The memory that one `Picture` may need for reading."""
        source = self.source
        decoded = source.nbytes // source.shape[0] if self.is_decoded_whole else 0
        return int(source.overhead_bytes + decoded * source.read_cost)

    def __getitem__(self, z: int) -> "Picture":
        return Picture(self, z)


def read_pictures(
    data: VolumeData, regions: np.ndarray, sections: range, job: Job, scratch: list[Scratch]
) -> Pictures:
    """Read some sections once, and keep a reduced copy of each. New arrays join `scratch`."""
    source = data.source
    depth, rows, columns = source.shape[:3]
    is_all = len(sections) == depth
    if is_all and source.chunks[0] > 1:  # Each section would decode its neighbours too.
        source = cheap_to_reread(source, job, scratch)
    elif is_all:
        source.prepare(job)

    factor = max(2 ** ceil(log2(rows * columns / _MOST_KEPT_PIXELS) / 2), _LEAST_KEPT_FACTOR)
    shape = (len(sections), ceil_div(rows, factor), ceil_div(columns, factor))
    kept = Scratch(source.name, shape, np.float32, job, share=0.25, persistent_as="reduced")
    scratch.append(kept)
    readings = [_Reading.of(data)._replace(source=source)]
    for coarser in (2**power for power in range(1, factor.bit_length() - 1)):
        if level := reduced_for_a_pass(data, coarser):
            readings.append(_Reading.of(level, coarser))
    pictures = Pictures(tuple(readings), regions, regions, kept, factor, sections.start)
    reading = _stored_level(data, factor, job) or pictures.reading_for(factor)
    rest = factor // reading.factor
    plan = reading.source.plan(job, work_bytes=_GREY_BYTES_PER_VOXEL, align=(1, rest, rest))
    box = whole_slices(reading.source.shape, sections.start, sections.stop)
    task = partial(_keep_reduced, pictures, reading)
    run_reading_stage(job, "Reducing", reading.source, task, plan, box)
    return _narrowed_to_tissue(pictures, sections, job)


def _narrowed_to_tissue(pictures: Pictures, sections: range, job: Job) -> Pictures:
    """A thumbnail of a wide, empty section would show too little of its tissue."""
    task = partial(_tissue_region, pictures)
    found = np.array(run_stage(job, "Finding the tissue", task, sections, len(sections)))
    own = pictures.regions[sections]
    areas, own_areas = (np.ptp(each, axis=1).prod(axis=1) for each in (found, own))
    has_tissue = (areas > 0) & (own_areas > 0)
    if not has_tissue.any() or np.median(areas[has_tissue] / own_areas[has_tissue]) > _SMALL_TISSUE:
        return pictures
    regions = np.zeros_like(pictures.regions)
    regions[sections] = np.where(has_tissue[:, None, None], found, own)
    return replace(pictures, regions=regions)


def _tissue_region(pictures: Pictures, z: int) -> list[list[int]]:
    return pictures[z].tissue_region()


def _stored_level(data: VolumeData, most_factor: int, job: Job) -> _Reading | None:
    """Return the coarsest level in the file that is as halving would make it, if there is one."""
    if data.uncovered:
        return None
    depth, rows, columns = data.source.shape[:3]
    for level in reversed(data.levels[1 : data.stored_levels]):
        factor = int(level.factor[1])
        is_halved = level.source.shape[:3] == (
            depth,
            ceil_div(rows, factor),
            ceil_div(columns, factor),
        )
        can_be_read = level.source.portable or job.cluster is None
        if is_halved and can_be_read and most_factor % factor == 0:
            return _Reading(factor, level.source, None)
    return None


def _keep_reduced(pictures: Pictures, reading: _Reading, box: Box, voxels: np.ndarray) -> None:
    factor = pictures.kept_factor // reading.factor
    sections = slice(box[0].start - pictures.first_kept, box[0].stop - pictures.first_kept)
    on_level = (slice(side.start // factor, ceil_div(side.stop, factor)) for side in box[1:])
    pictures.kept.write((sections, *on_level), reading.reduced(voxels, box, pictures.kept_factor))


def _grey(voxels: np.ndarray, box: Box, uncovered: Source | None) -> np.ndarray:
    if voxels.ndim == 3:
        grey = voxels.astype(np.float32)
    else:
        grey = (voxels[..., 0].astype(np.float32) + voxels[..., 1] + voxels[..., 2]) / 3
    if voxels.dtype.kind == "f":
        grey[np.isinf(grey)] = np.nan
    if uncovered is not None:
        np.putmask(grey, uncovered.read(box), np.nan)
    return grey


def _reduced(grey: np.ndarray, factor: int) -> np.ndarray:
    for _ in range(factor.bit_length() - 1):
        grey = average_2x2(grey)
    return grey


class Picture:
    """One section. It keeps what it has decoded, so use it for one task only."""

    def __init__(self, pictures: Pictures, z: int) -> None:
        self._pictures = pictures
        self._z = z
        self._coarse_levels: dict[int, np.ndarray] = {}
        self.region = pictures.regions[z]

    def draw(
        self, warp: Warp, first: np.ndarray, step: float, shape: tuple[int, ...]
    ) -> np.ndarray:
        """Sample the aligned frame every `step` pixels, beginning at the point `first`."""
        factor = 2 ** max(floor(log2(step)), 0)
        from_samples = warp.after(np.column_stack([step * np.eye(2), first]))
        trace = Trace.of_box(whole((1, *shape)), from_samples).scaled(1 / factor)
        wanted = tuple(slice(floor(least) - 1, floor(most) + 3) for least, most in trace.ends())
        corner = (wanted[0].start, wanted[1].start)
        out = np.empty(shape, np.float32)
        resample(self._read(wanted, factor), corner, trace.runs, trace.lines, 0, "linear", out)
        return out

    def _read(self, wanted: Box, factor: int) -> np.ndarray:
        """Read rows and columns of a level, which may reach beyond the section."""
        patch = np.full(extent(wanted), np.nan, np.float32)
        own = (slice(ceil_div(start, factor), stop // factor) for start, stop in self.region.T)
        shared = overlap(wanted, tuple(own))
        if min(extent(shared)) <= 0:
            return patch
        if factor >= self._pictures.kept_factor:
            values = self._coarse_level(factor)[shared]
        else:
            values = self._fine_level(shared, factor)
        patch[within(shared, wanted)] = values
        if self._padding is not None:
            patch[black_areas(patch == self._padding)] = np.nan
        return patch

    @cached_property
    def _kept(self) -> np.ndarray:
        index = self._z - self._pictures.first_kept
        return self._pictures.kept.read(whole_slices(self._pictures.kept.shape, index, index + 1))

    def _coarse_level(self, factor: int) -> np.ndarray:
        if factor not in self._coarse_levels:
            level = _reduced(self._kept, factor // self._pictures.kept_factor)
            self._coarse_levels[factor] = level[0]
        return self._coarse_levels[factor]

    def _fine_level(self, on_level: Box, factor: int) -> np.ndarray:
        pictures = self._pictures
        reading = pictures.reading_for(factor)
        rest = factor // reading.factor
        in_plane = tuple(slice(side.start * rest, side.stop * rest) for side in on_level)
        box = (slice(self._z, self._z + 1), *in_plane)
        if pictures.is_decoded_whole and reading.factor == 1:
            voxels = self._decoded[:, in_plane[0], in_plane[1]]
        else:
            voxels = reading.source.read(box)
        if reading.uncovered is not None and not self._is_near_a_gap(on_level, factor):
            reading = reading._replace(uncovered=None)  # For a small box, it costs as much again.
        return reading.reduced(voxels, box, factor)[0]

    def _is_near_a_gap(self, on_level: Box, factor: int) -> bool:
        ratio = self._pictures.kept_factor // factor
        around = (
            slice(max(side.start // ratio - 1, 0), side.stop // ratio + 2) for side in on_level
        )
        return bool(np.isnan(self._kept[0][tuple(around)]).any())

    @cached_property
    def _decoded(self) -> np.ndarray:
        source = self._pictures.source
        return source.read((slice(self._z, self._z + 1), *whole(source.shape)[1:]))

    @cached_property
    def _kept_corner(self) -> np.ndarray:
        return -(-self._pictures.own_regions[self._z, 0] // self._pictures.kept_factor)

    @cached_property
    def _own_kept(self) -> np.ndarray:
        """The reduced copy, without what lies beyond the section."""
        stop = self._pictures.own_regions[self._z, 1] // self._pictures.kept_factor
        return self._kept[0][tuple(map(slice, self._kept_corner, stop))]

    @cached_property
    def _padding(self) -> float | None:
        return padding_value(self._own_kept)

    def tissue_region(self) -> list[list[int]]:
        """Return the start and the stop of the part that shows anything."""
        picture = self._own_kept
        if self._padding is not None:
            picture = np.where(black_areas(picture == self._padding), np.nan, picture)
        return ((tissue_box(picture) + self._kept_corner) * self._pictures.kept_factor).tolist()
