"""A solved correction, and the lazy volume that applies it to any box of any level."""

import dataclasses
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, floor, prod

import numpy as np

from ..geometry import Box, blocks, extent, within
from ..jobs import Job, ReadEvent, ReadLog, ValuesClipped
from ..kernels.average import Footprints, average_cells, box_footprints
from ..kernels.interpolate import Taps, add_field, identity_taps, spline_taps
from ..volume import (
    Level,
    LoggingSource,
    Source,
    Step,
    Volume,
    VolumeData,
    as_volume_data,
    split_channels,
)
from ._grid import Grid, GridAxis
from ._missing import NOTHING_MISSING, Missing, pixel_centres

_CELLS_AT_ONCE = 2**21
_PIXELS_AT_ONCE = 2**22  # so that the masks of what is missing stay in the cache
_FULL_RESOLUTION = (1, 1, 1)
_NARROWEST_PIXEL = 1e-3  # in full-resolution pixels


def corrected_channels(source: Source) -> int:
    """Count the channels to correct. The alpha channel of RGBA is not a brightness."""
    return min(source.channels, 3)


@dataclass(frozen=True)
class _Resampling:
    """How a run of a level's pixels draws on the cells, along one axis."""

    cells: slice
    areas: Footprints
    """The means to take first, for pixels that are wider than cells."""
    taps: Taps
    """The interpolation that follows, for pixels that are narrower."""

    @classmethod
    def of(cls, axis: GridAxis, pixels: slice, factor: float, dtype: np.dtype) -> "_Resampling":
        edges = np.arange(pixels.start, pixels.stop + 1) * factor
        # The last pixel of a level may overhang the slice, but must keep some width.
        limits = axis.pixels - _NARROWEST_PIXEL * np.arange(len(edges))[::-1]
        edges = np.minimum(edges, limits) / axis.width  # now in cells
        if factor >= axis.width:
            first = floor(edges[0])
            stop = min(ceil(edges[-1]), axis.count)
            taps = identity_taps(len(edges) - 1, dtype)
        else:
            centres = (edges[:-1] + edges[1:]) / 2
            first = max(floor(centres[0]) - 1, 0)
            stop = min(floor(centres[-1]) + 2, axis.count)
            taps = spline_taps(centres - first, dtype)
            edges = np.arange(first, stop + 1.0)  # each cell is its own area
        areas = box_footprints(np.minimum(edges, stop) - first, stop - first, dtype)
        return cls(slice(first, stop), areas, taps)


@dataclass(frozen=True)
class Correction:
    """What a filter does to an image: each channel becomes ``gain * image + field``."""

    grid: Grid
    fields: Sequence[Source]
    """For each channel, a value for each cell. These are coefficients of a quadratic B-spline."""
    gains: np.ndarray
    """For each channel and slice."""
    missing: Missing = NOTHING_MISSING
    """The voxels that stay as they are."""
    gain_fields: Mapping[int, Source] = dataclasses.field(default_factory=dict)
    """For each channel whose gain varies within a slice, what to add to its gain in each cell."""

    @property
    def arrays(self) -> list[Source]:
        """All that is kept for each cell."""
        return [*self.fields, *self.gain_fields.values()]

    def apply(
        self,
        image: np.ndarray,
        box: Box,
        out: np.ndarray,
        factor: tuple[float, ...] = _FULL_RESOLUTION,
    ) -> int:
        """Correct `image` into `out`, and return how many values were clipped.

        `image` holds the voxels of `box`, on the level that has `factor`.
        """
        grid = self.grid
        is_colour = image.ndim == 4
        if is_colour:  # an alpha channel is copied
            out[..., len(self.fields) :] = image[..., len(self.fields) :]
        dtype = np.result_type(self.fields[0].dtype, image.dtype)
        full_shape = (self.gains.shape[1], grid.rows.pixels, grid.columns.pixels)
        pixels_exceed_cells = factor[1] > grid.rows.width or factor[2] > grid.columns.width
        columns = _Resampling.of(grid.columns, box[2], factor[2], dtype)
        clipped = 0
        for band in blocks(box, (box[0].stop, self._band_rows(box, factor), box[2].stop)):
            rows = _Resampling.of(grid.rows, band[1], factor[1], dtype)
            rows_in_box = within(band, box)[1]
            zs, ys, xs = map(pixel_centres, band, factor, full_shape)
            for index, z in enumerate(range(box[0].start, box[0].stop)):
                pixels = image[index, rows_in_box]
                target = out[index, rows_in_box]
                keep = self.missing.find(int(zs[index]), ys, xs, pixels)
                sections = self._sections_under(z, factor[0])
                read = partial(_read_cells, sections, rows, columns, dtype, pixels_exceed_cells)
                for channel, field in enumerate(self.fields):
                    gain_field = self.gain_fields.get(channel)
                    clipped += add_field(
                        pixels[..., channel] if is_colour else pixels,
                        self.gains[channel, sections].mean(),
                        read(field),
                        rows.taps,
                        columns.taps,
                        target[..., channel] if is_colour else target,
                        keep,
                        None if gain_field is None else read(gain_field),
                    )
        return clipped

    def _band_rows(self, box: Box, factor: tuple[float, ...]) -> int:
        """Choose how many rows to correct at once. A coarse level has many cells to a pixel."""
        cells_per_pixel = factor[1] * factor[2] / (self.grid.rows.width * self.grid.columns.width)
        pixels = min(_CELLS_AT_ONCE / cells_per_pixel, _PIXELS_AT_ONCE)
        return max(1, int(pixels / extent(box)[2]))

    def _sections_under(self, z: int, factor: float) -> slice:
        """Find the full-resolution slices that a level's slice `z` covers: at least one."""
        depth = self.gains.shape[1]
        first = min(round(z * factor), depth - 1)
        stop = max(round((z + 1) * factor), first + 1)
        return slice(first, min(stop, depth))


def _read_cells(
    sections: slice,
    rows: _Resampling,
    columns: _Resampling,
    dtype: np.dtype,
    average: bool,
    field: Source,
) -> np.ndarray:
    """Read the cells under some pixels of one slice of a level, and `average` them if asked."""
    cells = field.read((sections, rows.cells, columns.cells)).astype(dtype, copy=False)
    if average:
        cells = average_cells(cells, rows.areas, columns.areas)
    return cells[0] if len(cells) == 1 else cells.mean(axis=0)


class _CorrectedSource(LoggingSource):
    """One level of an image, corrected as it is read. It counts the values that it clips."""

    def __init__(
        self,
        original: Source,
        correction: Correction,
        factor: tuple[float, ...] = _FULL_RESOLUTION,
    ) -> None:
        super().__init__(original.name, original.shape, original.dtype)
        self.chunks = original.chunks
        self.compressed = original.compressed
        self.overhead_bytes = original.overhead_bytes
        self.worth_prefetching = original.worth_prefetching
        self.read_cost = original.read_cost + 1  # for the output
        if self.is_colour:
            self.read_cost += 2  # for plain copies of a channel, before and after
        self.resident_bytes = original.resident_bytes + sum(
            field.resident_bytes + 4 * _CELLS_AT_ONCE * field.dtype.itemsize
            for field in correction.arrays
        )
        self.portable = original.portable and all(field.portable for field in correction.arrays)
        self._original = original
        self._correction = correction
        self._factor = factor
        self._lock = threading.Lock()
        self._seen = 0
        self._clipped = 0
        self._clipped_share: float | None = None

    def prepare(self, job: Job) -> None:
        self._original.prepare(job)
        self._seen = 0
        self._clipped = 0

    def prefetch(self, box: Box) -> None:
        self._original.prefetch(box)

    def name_section(self, z: int) -> str:
        return self._original.name_section(z)

    def fill(self, box: Box, out: np.ndarray, log: ReadLog) -> None:
        original_log: ReadLog = []
        image = self._original.read_logged(box, original_log)
        clipped = self._correction.apply(image, box, out, self._factor)
        # If the original is a correction too, what it clipped is not this one's to count.
        log += [event for event in original_log if not isinstance(event, ValuesClipped)]
        log.append(ValuesClipped(out.size, int(clipped)))

    def merge_events(self, events: Sequence[ReadEvent]) -> None:
        others = []
        for event in events:
            if isinstance(event, ValuesClipped):
                with self._lock:
                    self._seen += event.seen
                    self._clipped += event.clipped
            else:
                others.append(event)
        self._original.merge_events(others)

    def clipped_share(self, job: Job) -> float:
        """Return the count of the last pass if that read each voxel just once, or make a pass."""
        if self._clipped_share is None:
            if self._seen != prod(self.shape):
                self.prepare(job)
                job.run_blocks("Counting", lambda box: len(self.read(box)), self.plan(job))
            self._clipped_share = self._clipped / self._seen
        return self._clipped_share


def corrected_data(data: VolumeData, correction: Correction, suffix: str, step: Step) -> VolumeData:
    """Put a correction over every level. `suffix` joins the name, and `step` the record."""
    return replace(
        data,
        source=_CorrectedSource(data.source, correction),
        levels=tuple(
            Level(_CorrectedSource(level.source, correction, level.factor), level.factor)
            for level in data.levels
        ),
        name=f"{data.name} {suffix}",
        steps=(*data.steps, step),
        notes=(),
        opened_from=None,
        opening=None,
    )


class CorrectedVolume(Volume):
    """A `Volume` over what `corrected_data` returns, and the base of the filters' results."""

    @property
    def clipped_share(self) -> float:
        """The share of values, from 0 to 1, that left the data type's range and were clipped.

        They are counted while the volume is written or turned into an array. If you ask before
        that, it takes a pass over the volume.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_emgrad as eg
        >>> stripes = np.tile(np.array([0, 255], "uint8"), (2, 16, 8))
        >>> eg.amplify_gradients(stripes).clipped_share  # black and white can go no further
        1.0
        """
        return count_clipped(self, Job())


def count_clipped(volume: CorrectedVolume, job: Job) -> float:
    """Find a volume's `clipped_share`. If that takes a pass, it is part of `job`."""
    shares = []
    for channel in split_channels(as_volume_data(volume)):
        assert isinstance(channel.source, _CorrectedSource)
        shares.append(channel.source.clipped_share(job))
    return sum(shares) / len(shares)


def describe_clipping(volume: CorrectedVolume) -> str:
    """Say in a sentence how much was clipped. Floats never are, so for them it is empty."""
    if volume.dtype.kind == "f":
        return ""
    return f"Clipped to the {volume.dtype} range: {100 * volume.clipped_share:.3g}% of the values."
