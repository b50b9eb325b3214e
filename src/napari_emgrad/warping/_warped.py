"""A series and its warps as a lazy volume, with levels and with masks of what is empty."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._errors import EmgradError
from ..archive import ArchiveLevel, Style, archive_behind
from ..geometry import Box, Shape, Warp, blocks, enlarging_matrix, even_parts, whole_slices, within
from ..jobs import Job, ReadEvent, ReadLog
from ..volume import (
    Cached,
    Halved,
    Level,
    LoggingSource,
    Source,
    VolumeData,
    check_volume,
    map_channels,
    pyramid_shapes,
    reduced_shape,
)
from ._painters import (
    PART_SIDE,
    OutsidePainter,
    Painter,
    StackGapPainter,
    StackPainter,
    TileGapPainter,
    TilePainter,
    is_decoded_whole,
)
from ._series import Series

ALIGNED_FORMAT = "aligned sections"
_FACTOR_SLACK = 1.05  # Stored levels of an odd size have factors that are not quite whole.
_LEAST_SIDE = 16
# A chunk covers no more of the section than this, so that a cold view fills in by small steps.
_CHUNK_REACH = 8192
_DIGEST_LENGTH = 16


def warped_data(
    series: Series, warps: Sequence[Warp | None], shape: tuple[int, int], *, labels: bool = False
) -> VolumeData:
    """Return the aligned volume, whose sections have this height and width.

    A section whose warp is None is empty. With `labels`, and for a volume that `holds_labels`,
    values are never mixed. All channels are warped, and so are the stored labels that lie on the
    same voxels. Nothing is drawn until it is read.
    """

    def warp(part: VolumeData) -> VolumeData:
        return _warped_volume(
            Series(part, series.regions), warps, shape, labels or part.holds_labels
        )

    data = series.whole
    label_images = []
    notes = list(series.data.notes)
    for image in data.label_images:
        if image.lies_like(data):
            label_images.append(replace(warp(image), name=image.name))
        else:
            notes.append(f"The labels {image.name} lie on other voxels, and are left out.")
    return replace(map_channels(data, warp), label_images=tuple(label_images), notes=tuple(notes))


def _warped_volume(
    series: Series, warps: Sequence[Warp | None], shape: tuple[int, int], labels: bool
) -> VolumeData:
    data = series.data
    if len(warps) != len(series.regions):
        raise EmgradError(
            f"{data.source.name}: has {len(series.regions)} sections, but the alignment has "
            f"{len(warps)}. Give the volume that was aligned, or one of the same shape."
        )
    has_pixels = np.ptp(series.regions, axis=1).all(axis=1)
    drawn = tuple(warp if filled else None for warp, filled in zip(warps, has_pixels, strict=True))
    painters = _Painters(series, labels=labels)
    full_shape = (len(warps), *map(int, shape), *data.source.channel_shape)
    source = _Warped(data.source, painters.for_passes(), drawn, full_shape, 1)
    check_volume(source)

    levels: list[Level] = []
    gaps: list[Level] = []
    for number, level_shape in enumerate(pyramid_shapes(full_shape)):
        factor = 2**number
        painter = painters.for_viewing(factor)
        level: Source
        if painter is None:
            level = Halved(levels[-1].source, labels)
        else:
            level = _Warped(data.source, painter, drawn, level_shape, factor)
        side = min(max(_CHUNK_REACH // factor, _LEAST_SIDE), PART_SIDE)
        level.chunks = (1, min(side, level_shape[1]), min(side, level_shape[2]))
        if factor > 1:
            level = Cached(level, level.chunks)
        mask = _WarpedGaps(data.source, painters.for_gaps(factor), drawn, level_shape, factor)
        levels.append(Level(level, (1, factor, factor)))
        gaps.append(Level(mask, (1, factor, factor)))

    step = {
        "operation": "align",
        "interpolation": painters.style.interpolation,
        "warps": _digest(drawn, series.regions),
    }
    return VolumeData(
        source,
        tuple(levels),
        name=f"{data.name} aligned",
        format=ALIGNED_FORMAT,
        voxel_size=data.voxel_size,
        inputs=data.inputs,
        steps=(*data.steps, step),
        notes=data.notes,
        origin=(data.origin[0], 0, 0),
        offset=data.offset,
        labels=True if labels else data.labels,
        chosen_channel=data.chosen_channel,
        uncovered=tuple(gaps),
        unreadable_tiles=partial(_unreadable_tiles, data),
    )


def _digest(warps: Sequence[Warp | None], regions: np.ndarray) -> str:
    """Return a hash of the warps. As part of a step, it keeps work on others from being resumed."""
    digest = hashlib.sha256(regions.astype("<i8").tobytes())
    for warp in warps:
        digest.update(b"-" if warp is None else b"+" + warp.matrix[:2].astype("<f8").tobytes())
        if warp is not None and warp.offsets is not None:
            digest.update(np.array([*warp.grid, *warp.offsets.shape], "<f8").tobytes())
            digest.update(warp.offsets.astype("<f4").tobytes())
    return digest.hexdigest()[:_DIGEST_LENGTH]


def _unreadable_tiles(data: VolumeData, box: Box | None = None) -> list[str]:
    """Describe the holes of a series: all of them, or those in the sections of an aligned box."""
    if box is None:
        return data.unreadable_tiles()
    return data.unreadable_tiles(whole_slices(data.source.shape, box[0].start, box[0].stop))


class _Painters:
    """Chooses what each level of an aligned volume is drawn from."""

    def __init__(self, series: Series, *, labels: bool) -> None:
        self._series = series
        self._data = series.data
        self._labels = labels
        self._tiles = archive_behind(series.data)
        self.style = self._tiles.style if self._tiles else Style(interpolation="linear")
        if labels:
            self.style = Style("nearest", "nearest")

    def for_passes(self) -> Painter:
        if self._tiles:
            return TilePainter(self._tiles, 1, self.style)
        level = Level(self._data.source)
        return StackPainter(self._series, level, self.style.interpolation, keep_chunks=True)

    def for_viewing(self, factor: int) -> Painter | None:
        """Return None if the series has no such level, so that the finer one must be halved."""
        usable = [level for level in self._data.levels if not _is_halved_mosaic(level.source)]
        if self._labels and not self._data.holds_labels:
            usable = usable[:1]  # The others are averages.
        level = _coarsest_within(usable, factor)
        if not self._labels and min(level.factor[1:]) < factor / 2 * _FACTOR_SLACK:
            return None
        if self._tiles:
            return TilePainter(self._tiles, int(level.factor[1]), self.style)
        return StackPainter(self._series, level, self.style.interpolation)

    def for_gaps(self, factor: int) -> Painter:
        if self._tiles:
            return TileGapPainter(self._tiles, factor, self.style)
        if self._data.uncovered:
            level = _coarsest_within(self._data.uncovered, factor)
            return StackGapPainter(self._series, level, self.style.interpolation)
        return OutsidePainter(self._series.regions, factor)


def _is_halved_mosaic(source: Source) -> bool:
    """Tell whether a level of an archive is too coarse for the mipmaps of its tiles."""
    return isinstance(source, ArchiveLevel) and not source.is_stitched


def _coarsest_within(levels: Sequence[Level], factor: int) -> Level:
    """Return the coarsest level that is fine enough, among those that keep the sections apart."""
    chosen = levels[0]
    for level in levels:
        if level.factor[0] == 1 and max(level.factor) <= factor * _FACTOR_SLACK:
            chosen = level
    return chosen


class _Warped(LoggingSource):
    """The level of an aligned volume that is reduced by `factor`. It caches nothing.

    `unaligned` is the series at full resolution, which keeps track of what reads meet.
    """

    compressed = True
    _EMPTY = 0

    def __init__(
        self,
        unaligned: Source,
        painter: Painter,
        warps: Sequence[Warp | None],
        shape: Shape,
        factor: int,
    ) -> None:
        super().__init__(unaligned.name, shape, unaligned.dtype)
        self.chunks = _chunks_for(unaligned, shape)
        self.resident_bytes = unaligned.resident_bytes
        self.portable = unaligned.portable
        self._unaligned = unaligned
        self._painter = painter
        self._warps = warps
        self._factor = factor

    @property
    def overhead_bytes(self) -> int:  # type: ignore[override]
        return self._painter.overhead_bytes + self._unaligned.overhead_bytes

    def fill(self, box: Box, out: np.ndarray, log: ReadLog) -> None:
        paint = self._painter.begin(log)
        to_full = enlarging_matrix(self._factor)
        warps = [warp and warp.after(to_full) for warp in self._warps[box[0]]]
        # Each part goes through all its sections, since a chunk of the source may hold several.
        for part in self._parts(box, warps):
            for z in range(part[0].start, part[0].stop):
                in_section = (slice(z, z + 1), *part[1:])
                target = out[within(in_section, box)]
                if warp := warps[z - box[0].start]:
                    paint(in_section, warp, target)
                else:
                    target[...] = self._EMPTY

    def _parts(self, box: Box, warps: Sequence[Warp | None]) -> Iterator[Box]:
        """Cut a box, so that no part needs much of the source."""
        steps = (np.hypot(*warp.matrix[:2, :2]).max() for warp in warps if warp)
        stretch = max(round(max(steps, default=1) / self._painter.factor), 1)
        sides = [max(side // stretch, _LEAST_SIDE) for side in self._painter.part_sides]
        depth = self._unaligned.chunks[0]
        for slab in blocks(box, (depth, box[1].stop, box[2].stop)):
            yield from even_parts(slab, (depth, *sides))

    def reduced(self, factor: int) -> Source | None:
        painter = self._painter.reduced(factor) if self._factor == 1 else None
        if painter is None:
            return None
        shape = reduced_shape(self.shape, factor)
        return type(self)(self._unaligned, painter, self._warps, shape, factor)

    def merge_events(self, events: Sequence[ReadEvent]) -> None:
        self._unaligned.merge_events(events)

    def prepare(self, job: Job) -> None:
        self._unaligned.prepare(job)

    def name_section(self, z: int) -> str:
        return self._unaligned.name_section(z)


class _WarpedGaps(_Warped):
    """The mask of a level, which is 1 where no section lies."""

    _EMPTY = 1

    def __init__(
        self,
        unaligned: Source,
        painter: Painter,
        warps: Sequence[Warp | None],
        shape: Shape,
        factor: int,
    ) -> None:
        super().__init__(unaligned, painter, warps, shape[:3], factor)
        self.dtype = np.dtype(np.uint8)


def _chunks_for(unaligned: Source, shape: Shape) -> Shape:
    """Return boxes that are large enough for each chunk of the series to be decoded seldom."""
    depth, *sides = unaligned.chunks[:3]
    if is_decoded_whole(unaligned):
        return depth, shape[1], shape[2]
    return depth, *(
        min(max(side, PART_SIDE), size) for side, size in zip(sides, shape[1:], strict=False)
    )
