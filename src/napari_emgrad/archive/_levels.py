"""A snapshot of an archive as a lazy volume, with levels for viewing and masks of its gaps."""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from math import floor, log2, prod

import numpy as np

from .._defaults import MAX_SIDE
from .._errors import EmgradError
from ..geometry import (
    Box,
    Shape,
    blocks,
    ceil_div,
    central_block,
    even_parts,
    extent,
    grow_in_plane,
    within,
)
from ..jobs import Job, ReadEvent, ReadLog, TileLeftOut
from ..layouts import TiledSource, TileKey
from ..volume import (
    FillingSource,
    Halved,
    Level,
    LoggingSource,
    Source,
    VolumeData,
    cached_block,
    check_volume,
    holds_labels,
    pyramid_shapes,
    reduced_shape,
)
from ._archive import Archive, Snapshot
from ._files import Unreadable
from ._mipmap import TOP_SIDE
from ._placement import Placement
from ._stitch import Stitcher, Style

_DRAWN_SIDE = 1024  # a larger box is drawn in parts
_PLAIN_PART = (1024, 4096)  # wide, since that is how files are read quickly
_PLAIN_COPIES = 6  # pixels held for each one drawn: two copies of a turned patch
_LARGE_SECTION_PIXELS = 2**21
_DRAWN_CHUNKS = (1, 64, 64)
_LARGEST_CHUNK_SIDE = 512
_SMALLEST_CHUNK_SIDE = 8
# A chunk covers no more of the section than this, so that a cold view fills in by small steps.
_CHUNK_REACH = 8192
_TILES_CHECKED_AT_ONCE = 64
_CONTRAST_SAMPLE_VOXELS = 2**20


def archive_data(archive: Archive, snapshot: Snapshot, style: Style) -> VolumeData:
    """Return the volume that a snapshot shows. Nothing is drawn until it is read."""
    source = StitchedSource(archive, snapshot, style)
    check_volume(source)
    # Up to this level, a typical tile's own mipmap has one that matches. The rest are halved.
    last_stitched = max(0, floor(log2(2 * snapshot.tile_side / TOP_SIDE) - 0.2))
    # The gaps between rectangles take no memory to draw, so they need not be drawn in parts.
    gaps_side = MAX_SIDE if snapshot.index.has_only_rectangles else _DRAWN_SIDE
    levels: list[Level] = []
    gaps: list[Level] = []
    for number, shape in enumerate(pyramid_shapes(snapshot.shape)):
        factor = 2**number
        finer = levels[-1].source if number > last_stitched else None
        level = ArchiveLevel(archive, snapshot, style, shape, factor, finer)
        draw_gaps = level.stitcher.draw_gaps
        mask = _DrawnSource(archive.path, shape[:3], np.dtype(np.uint8), draw_gaps, gaps_side)
        levels.append(Level(level, (1, factor, factor)))
        gaps.append(Level(mask, (1, factor, factor)))
    step = {
        "operation": "stitch",
        "blending": style.blending,
        "interpolation": style.interpolation,
        "origin": list(snapshot.origin),
    }
    return VolumeData(
        source,
        tuple(levels),
        name=archive.name,
        format=archive.tiles.format,
        voxel_size=archive.voxel_size,
        inputs=(archive.paths,),
        steps=(step,),
        origin=snapshot.origin,
        uncovered=tuple(gaps),
        unreadable_tiles=source.holes,
    )


def archive_behind(data: VolumeData) -> "ArchiveLevel | None":
    """Return the finest level of a volume, if the volume is an archive just as it was opened."""
    source = data.levels[0].source
    return source if isinstance(source, ArchiveLevel) else None


def listed_channels(data: VolumeData) -> list[str]:
    """Return what a new list of an archive's tiles should call each of its `split_channels`.

    One channel by itself keeps its name, since the files of its tiles may hold others too.
    """
    if data.channels:
        return [channel.name for channel in data.channels]
    level = archive_behind(data)
    chosen = level.archive.options.channel if level and level.archive.channels() else None
    return [chosen or ""]


def contrast_limits_of(data: VolumeData) -> tuple[float, float]:
    """Return contrast limits from a small sample of an archive, or of any other volume."""
    source = data.levels[0].source
    if source.dtype == np.uint8:
        return 0, 255
    if level := archive_behind(data):
        sample = level.sample()  # the middle of an archive may be empty
    else:
        block = grow_in_plane(source.chunks, source.shape, _CONTRAST_SAMPLE_VOXELS)
        sample = source.read(central_block(source.shape, block))
    values = sample[np.isfinite(sample)]
    if values.size and values.min() < values.max():
        return float(values.min()), float(values.max())
    if source.dtype.kind == "f":
        return 0, 1
    return np.iinfo(source.dtype).min, np.iinfo(source.dtype).max


def is_drawn_plainly(snapshot: Snapshot, style: Style) -> bool:
    """Tell whether large sections are drawn with no arrays of owners, weights or channels."""
    is_grey = not snapshot.channel_shape
    has_seams = style.blending != "feather"
    return _is_large(snapshot) and is_grey and has_seams and snapshot.index.has_only_rectangles


def is_worth_reducing(snapshot: Snapshot, factor: int) -> bool:
    """Tell whether a pass gains by drawing halved tiles, instead of halving what it has drawn."""
    has_level = snapshot.tile_side >= factor * TOP_SIDE
    return _is_large(snapshot) and has_level and not holds_labels(snapshot.dtype)


def _is_large(snapshot: Snapshot) -> bool:
    return prod(snapshot.shape[1:3]) > _LARGE_SECTION_PIXELS


def log_hole(log: ReadLog, tile: Placement, message: str) -> None:
    """Note in the log of a read that a tile was left out."""
    log.append(TileLeftOut(tile.path, tile.section, tile.mask, message))


def _warn_of_hole(archive: Archive, _: Placement, message: str) -> None:
    archive.sink.warn_of_hole(message)


class StitchedSource(LoggingSource, TiledSource):
    """The archive at full resolution, for passes over all of it.

    It caches nothing, never draws from lossy mipmaps, and keeps a list of the holes that it meets.
    """

    chunks = _DRAWN_CHUNKS
    portable = True

    def __init__(self, archive: Archive, snapshot: Snapshot, style: Style) -> None:
        super().__init__(archive.path, snapshot.shape, snapshot.dtype)
        self.folder = archive.files.folder
        self.crop = snapshot.crop
        self._archive = archive
        self._snapshot = snapshot
        self._style = style
        self._is_plain = is_drawn_plainly(snapshot, style)
        self._holes: dict[TileKey, str] = {}
        self._checker = Stitcher(archive, snapshot, 1, style, self._note_hole)

    @property
    def compressed(self) -> bool:  # type: ignore[override]
        """To draw plain tiles again takes no longer than to keep a copy in a file."""
        is_quick = self._is_plain and self._style.interpolation != "cubic"
        return self._archive.files.has_compressed or not is_quick

    @property
    def overhead_bytes(self) -> int:  # type: ignore[override]
        decoding_bytes = self._archive.files.largest_decode
        if self._is_plain:
            part_pixels = min(prod(_PLAIN_PART), prod(self.shape[1:3]))
            return part_pixels * _PLAIN_COPIES * self.voxel_bytes + decoding_bytes
        bytes_per_pixel = 8 + 4 * self.voxel_bytes  # owners and distances; planes and patches
        if self._style.blending == "feather":
            bytes_per_pixel += 16  # running means and their weights
        return _DRAWN_SIDE**2 * bytes_per_pixel + decoding_bytes

    def placements(self) -> Iterator[Placement]:
        return self._snapshot.placements()

    def name_section(self, z: int) -> str:
        return f"{self.name}, section {self._snapshot.origin[0] + z}"

    def fill(self, box: Box, out: np.ndarray, log: ReadLog) -> None:
        self.draw(box, out, log, 1)

    def draw(self, box: Box, out: np.ndarray, log: ReadLog, factor: int) -> None:
        """`fill` a box of the level that is reduced by `factor`."""
        setting = (self._archive, self._snapshot, factor, self._style, partial(log_hole, log))
        stitcher = Stitcher(*setting, lossless=True, afresh=factor > 1)
        sides = _PLAIN_PART if self._is_plain else (_DRAWN_SIDE, _DRAWN_SIDE)
        for part in even_parts(box, (1, *sides)):
            stitcher.draw(part, out[within(part, box)])

    def reduced(self, factor: int) -> Source | None:
        return _Reduced(self, factor) if is_worth_reducing(self._snapshot, factor) else None

    def merge_events(self, events: Sequence[ReadEvent]) -> None:
        for event in events:
            if isinstance(event, TileLeftOut):
                self._holes.setdefault((event.path, event.section, event.mask), event.message)
                self._archive.sink.warn_of_hole(event.message)

    def prepare(self, job: Job) -> None:
        """Open every tile and mask, to find the holes before any pixel is drawn."""
        self._holes.clear()
        batch_count = ceil_div(len(self._snapshot.live_rows()), _TILES_CHECKED_AT_ONCE)
        tiles = self._snapshot.placements()
        batches = (list(islice(tiles, _TILES_CHECKED_AT_ONCE)) for _ in range(batch_count))
        # The check goes on to its end, so that a refusal names every tile.
        # It has one worker, since parsing headers holds the GIL.
        job.with_holes_allowed().run("Checking tiles", self._check, batches, batch_count, workers=1)
        job.check_holes()

    def holes(self, box: Box | None = None) -> list[str]:
        """Describe the faulty rows, and the holes met by the last `prepare` and since.

        With a `box`, only the holes that touch it are described.
        """
        holes = self._holes.copy()
        if box is not None:
            touching: set[TileKey] = set()
            for z in {section - self._snapshot.origin[0] for _, section, _ in holes}:
                if box[0].start <= z < box[0].stop:
                    tiles = self._checker.tiles_touching((slice(z, z + 1), *box[1:]))
                    touching.update(tile.key for tile in tiles)
            holes = {key: message for key, message in holes.items() if key in touching}
        return [*self._archive.faults(), *dict.fromkeys(holes.values())]

    def _check(self, tiles: list[Placement]) -> None:
        for tile in tiles:
            self._checker.footprint(tile)  # which reports what is wrong with the header
            if tile.mask:
                try:
                    self._archive.files.require(tile.mask, is_mask=True)
                except Unreadable as error:
                    self._note_hole(tile, str(error))

    def _note_hole(self, tile: Placement, message: str) -> None:
        self._holes.setdefault(tile.key, message)


class _Reduced(LoggingSource):
    """A coarser level for passes. It is drawn from tiles that are halved as they are read."""

    chunks = _DRAWN_CHUNKS
    compressed = True
    portable = True

    def __init__(self, full: StitchedSource, factor: int) -> None:
        super().__init__(full.name, reduced_shape(full.shape, factor), full.dtype)
        self.overhead_bytes = full.overhead_bytes
        self._full = full
        self._factor = factor

    def fill(self, box: Box, out: np.ndarray, log: ReadLog) -> None:
        self._full.draw(box, out, log, self._factor)

    def merge_events(self, events: Sequence[ReadEvent]) -> None:
        self._full.merge_events(events)

    def prepare(self, job: Job) -> None:
        self._full.prepare(job)

    def name_section(self, z: int) -> str:
        return self._full.name_section(z)


class ArchiveLevel(FillingSource):
    """One level of an archive, for viewing. It is stitched, or made by halving a `finer` one.

    Boxes are cached by what they are made of, and not by the snapshot. So after a refresh only
    those that the change touches are drawn again.
    """

    worth_prefetching = True

    def __init__(
        self,
        archive: Archive,
        snapshot: Snapshot,
        style: Style,
        shape: Shape,
        factor: int,
        finer: Source | None,
    ) -> None:
        super().__init__(archive.path, shape, snapshot.dtype)
        self.archive = archive
        self.snapshot = snapshot
        self.style = style
        self._factor = factor
        side = min(max(_CHUNK_REACH // factor, _SMALLEST_CHUNK_SIDE), _LARGEST_CHUNK_SIDE)
        self._chunk_side = side
        self.chunks = (1, min(side, shape[1]), min(side, shape[2]))
        self.stitcher = Stitcher(archive, snapshot, factor, style, partial(_warn_of_hole, archive))
        self.is_stitched = finer is None
        self.uncached: Source
        """The same voxels, for a reader that has a cache of its own."""
        if finer is None:
            self.uncached = _DrawnSource(self.name, shape, self.dtype, self.stitcher.draw)
        else:
            self.uncached = Halved(finer)

    def read_into(self, box: Box, out: np.ndarray) -> None:
        for part in _drawable_parts(box, self._chunk_side):
            out[within(part, box)] = self._read_cached(part)

    def prefetch(self, box: Box) -> None:
        with suppress(EmgradError):
            for part in _drawable_parts(box, self._chunk_side):
                self._read_cached(part)

    def sample(self) -> np.ndarray:
        """Return the middle of a tile, or nothing if none that was opened can be read."""
        for path in list(self.archive.headers.known):
            with suppress(Unreadable), self.archive.files.using(path) as tile:
                middle = central_block(tile.shapes[0], (1, _DRAWN_SIDE, _DRAWN_SIDE))
                return tile.read(0, middle, lossless=True)
        return np.empty(0)

    def _read_cached(self, box: Box) -> np.ndarray:
        tiles = self.stitcher.tiles_touching(box)
        if not tiles:
            return np.zeros(extent(box) + self.channel_shape, self.dtype)
        return cached_block(self._cache_key(box, tiles), lambda: self.uncached.read(box))

    def _cache_key(self, box: Box, tiles: list[Placement]) -> Hashable:
        """Return all that decides the voxels of a box, and nothing that a refresh merely shifts."""
        origin = self.snapshot.origin
        shape = self.snapshot.shape
        in_frame = tuple(
            (
                origin[axis] + box[axis].start * self._factor,
                origin[axis] + min(box[axis].stop * self._factor, shape[axis]),
            )
            for axis in (1, 2)
        )
        how_drawn = (self._factor, self.style, self.dtype, self.channel_shape)
        return self.archive.identity, how_drawn, in_frame, self._tiles_key(tiles)

    def _tiles_key(self, tiles: list[Placement]) -> Hashable:
        """Condense the placements and the versions of their files, of which there may be many.

        Transforms stay in the key themselves, since two that differ can have the same hash. Tiles
        share them, so each is listed once, and the digest has its number.
        """
        version_of = self.archive.files.version
        numbers: dict[Hashable, int] = {}
        digest = hashlib.sha256()
        for tile in tiles:
            versions = (version_of(tile.path), version_of(tile.mask) if tile.mask else None)
            distortion = tile.distortion.transform if tile.distortion else None
            transforms_number = numbers.setdefault(distortion, len(numbers))
            fields = (tile.key, tile.size, tile.gain_offset, transforms_number, versions)
            digest.update(ascii(fields).encode() + tile.matrix.tobytes())
        return digest.digest(), tuple(numbers)


class _DrawnSource(FillingSource):
    """A source whose voxels come from a function that draws boxes of one section."""

    chunks = _DRAWN_CHUNKS
    portable = True

    def __init__(
        self,
        name: object,
        shape: Shape,
        dtype: np.dtype,
        draw: Callable[[Box, np.ndarray], None],
        side: int = _DRAWN_SIDE,
    ) -> None:
        super().__init__(name, shape, dtype)
        self._draw = draw
        self._side = side

    def read_into(self, box: Box, out: np.ndarray) -> None:
        for part in _drawable_parts(box, self._side):
            self._draw(part, out[within(part, box)])


def _drawable_parts(box: Box, side: int) -> Iterator[Box]:
    """Cut a box into sections, and those into squares only if they are large: each has a cost."""
    if prod(extent(box)[1:]) <= side**2:
        return blocks(box, (1, box[1].stop, box[2].stop))
    return blocks(box, (1, side, side))
