"""An acquisition's list of tiles, followed as it grows."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._defaults import MAX_SECTIONS, MAX_SIDE
from .._errors import EmgradError, WarningSink
from .._units import VoxelSize
from ..formats import THICKNESS_NOTE
from ..geometry import Distortion, NotInvertible, Shape, compose, distortion_of
from ..layouts import (
    TRIM_LESS,
    LayoutOptions,
    TileKey,
    TileList,
    TileRows,
    channels_of_tile,
    file_of,
    is_url,
)
from ..volume import Channel
from ._adjust import PositionAdjuster, retrimmed
from ._files import TileFiles, Unreadable
from ._headers import Header, Headers
from ._index import TileIndex
from ._placement import Placement

_LARGEST_SHAPE = np.array([MAX_SECTIONS, MAX_SIDE, MAX_SIDE])
_LEAST_FILLED_SHARE = 1e-3  # tiles that fill less of their volume get a note
# A list with one of these names says nothing about its archive, which is named after the folder.
_GENERIC_NAMES = ("tiles", "mapsproject", "tileconfiguration", "tileconfiguration.registered")


class _Fault(NamedTuple):
    """A row of the list that is left out."""

    line: int
    cause: str


_Faults = dict[TileKey | int, _Fault]
"""By the row's key, so that a later row can put it right; or by its line if it has no key."""


@dataclass(frozen=True)
class Snapshot:
    """The archive's geometry at one refresh. It stays valid while the archive goes on."""

    number: int
    """Counts the refreshes that found a change."""
    index: TileIndex
    moment: int
    """The number of rows that the index had."""
    origin: tuple[int, int, int]
    shape: Shape
    dtype: np.dtype
    tile_side: float
    """The longer side of a typical tile, in the archive's pixels."""
    crop: tuple[int, ...] | None
    """The top, left, height and width of the part of the frame that the list wants shown."""

    @property
    def channel_shape(self) -> Shape:
        return self.shape[3:]

    def live_rows(self) -> np.ndarray:
        """Return the rows that its tiles have in the index."""
        return self.index.live_rows(self.moment)

    def placements(self) -> Iterator[Placement]:
        return self.index.placements(self.moment)


class Archive:
    """Reads a list of tiles into an index, and takes a new `snapshot` whenever that changes.

    Call `open` once, and then `refresh` as often as wanted, from any thread.
    """

    def __init__(
        self,
        tiles: TileList,
        options: LayoutOptions,
        keep_colour: bool = False,
        sink: WarningSink | None = None,
    ) -> None:
        self.tiles = tiles
        self.options = options
        self.path = tiles.path
        self.identity = object()
        """Stands for the archive in the keys of caches, which must not keep it alive."""
        self.sink = sink or WarningSink()
        self.files = TileFiles(tiles.folder, self.sink, options.fetch, options.channel)
        self.headers = Headers(self.files, keep_colour)
        self.index = TileIndex()
        self.snapshot: Snapshot | None = None
        self.changed_paths: set[str] = set()
        """The files that the last refresh found changed. Each refresh makes a new set."""
        self._adjuster = PositionAdjuster(options)
        self._faults: _Faults = {}
        self._wrongly_sized: set[TileKey] = set()
        self._must_read_anew = False
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        """A worker draws from a snapshot, so it needs no list. Its tasks return their holes."""
        kept = {name: vars(self)[name] for name in ("path", "identity", "files", "headers", "sink")}
        return kept | {"_wrongly_sized": set()}

    @property
    def name(self) -> str:
        if self.path.stem.lower() in _GENERIC_NAMES or self.path.is_dir():
            return self.tiles.folder.name
        return self.path.stem

    @property
    def voxel_size(self) -> VoxelSize | None:
        """What the user says overrides the list, and the list overrides the tiles' headers."""
        stated = self.options.pixel_size or self.tiles.pixel_size
        pixel_size = (stated, stated) if stated else self.headers.pixel_size
        if pixel_size is None:
            return None
        height, width = pixel_size
        return (self.tiles.thickness or self.headers.thickness or width, height, width)

    def channels(self) -> list[Channel]:
        """Return those that the list names, or else those in the file of its first tile."""
        first = next(self.index.placements(len(self.index)), None)
        in_file = channels_of_tile(self.files.folder, first.path) if first else ()
        colours = dict(in_file)
        return [Channel(name, colours.get(name)) for name in self.tiles.channels] or list(in_file)

    def open(self) -> Snapshot:
        """Refresh for the first time, at which a faulty row or a lack of tiles is an error."""
        self.refresh()
        if faults := self.faults():
            message = faults[0]
            if len(faults) > 1:
                message += f" {len(faults) - 1} more row(s) have faults too."
            raise EmgradError(message)
        if self.snapshot is not None:
            return self.snapshot
        if problem := next(iter(self.files.problems.values()), None):
            if problem.endswith(TRIM_LESS) or ": has no channel " in problem:
                raise EmgradError(problem)
            raise EmgradError(
                f"{self.path}: none of the tiles tried can be read. If they have moved, give "
                f"their folder with --root. {problem}"
            )
        if self.tiles.channels:
            raise EmgradError(
                f"{self.path}: has no channel {self.options.channel}. "
                f"Choose from {', '.join(self.tiles.channels)}."
            )
        raise EmgradError(
            f"{self.path}: lists no tiles yet. Wait for the first, or check the path."
        )

    def refresh(self) -> bool:
        """Take up new rows and changed files, and return whether the volume has changed.

        This costs the same however long the list is, unless it was rewritten.
        """
        with self._lock:
            earlier = self.snapshot
            earlier_faults = dict(self._faults)
            self._update_index()
            if not self.index.tile_count or self.headers.dtype is None:
                return False
            if earlier is None:
                self.snapshot = self._take_snapshot(None)
                return True

            has_changed = bool(self.changed_paths) or not self._is_up_to_date(earlier)
            if has_changed:
                self.snapshot = self._take_snapshot(earlier)
            elif earlier.index is not self.index:
                self.snapshot = replace(earlier, index=self.index, moment=len(self.index))
            for key, fault in self._faults.items():
                if earlier_faults.get(key) != fault:
                    self.sink.warn(self._describe(fault))
            return has_changed

    def header(self, tile: Placement) -> Header:
        """Return a tile's header, or raise `Unreadable`.

        If the tile's size was assumed wrongly, the next refresh puts that right.
        """
        header = self.headers.get(tile.path)
        if header.size != tile.size:
            self._wrongly_sized.add(tile.key)
        return header

    def faults(self) -> list[str]:
        """Describe the rows that are left out."""
        return [self._describe(fault) for fault in sorted(self._faults.copy().values())]

    def notes(self) -> list[str]:
        """Return what is worth knowing on opening."""
        notes = self.tiles.notes()
        if self.voxel_size and not (self.tiles.thickness or self.headers.thickness):
            notes.append(THICKNESS_NOTE)
        rows = self.index.live_rows(len(self.index))
        lows, highs = self.index.corners(rows)
        filled = (highs - lows).prod(axis=1, dtype=float).sum()
        volume = (highs.max(axis=0) - lows.min(axis=0)).prod(dtype=float)
        if filled < _LEAST_FILLED_SHARE * volume:
            tiles_from_middle = abs(lows - _middle(lows)) / np.median(highs - lows, axis=0)
            farthest = self.index.placement(int(rows[tiles_from_middle.max(axis=1).argmax()]))
            notes.append(
                f"The tiles fill less than {_LEAST_FILLED_SHARE:.1%} of the volume. The farthest "
                f"out is {self.tiles.where(farthest.line)}, which {_puts_tile(farthest)}. Check it."
            )
        return notes

    def paths(self) -> Iterator[Path]:
        """Yield every file that the list consists of or has named."""
        yield from self.tiles.files()
        names = {name for path, _, mask in self.index.keys for name in (path, mask) if name}
        names.update(self.files.supplied_mipmap_paths())
        yield from {Path(file_of(self.files.folder, name)) for name in names if not is_url(name)}

    def _describe(self, fault: _Fault) -> str:
        return f"{self.tiles.where(fault.line)}: {fault.cause}."

    def _update_index(self) -> None:
        earlier_row_count = len(self.index)
        read_anew = self._must_read_anew or self.tiles.was_rewritten()
        was_undecided = self._adjuster.is_undecided
        self.changed_paths = self.files.take_changes()

        self._must_read_anew = True  # stays so if the reading fails part of the way
        if not read_anew:
            self._add_new_rows(self.tiles, self.index, self._faults)
            has_grown = len(self.index) > earlier_row_count
            read_anew = self.tiles.misread or (was_undecided and has_grown)
        if read_anew:
            self._read_anew()
        self._must_read_anew = False

        self._correct_sizes()
        if read_anew:
            self._remove_strays(first_new_row=0)
        elif len(self.index) > earlier_row_count:
            self._remove_strays(first_new_row=earlier_row_count)

    def _read_anew(self) -> None:
        """Read the whole list into a new index, which replaces the old only once it is complete."""
        tiles = self.tiles.anew()
        index = TileIndex()
        faults: _Faults = {}
        self._adjuster = PositionAdjuster(self.options)
        self._add_new_rows(tiles, index, faults)
        self.tiles = tiles
        self.index = index
        self._faults = faults

    def _add_new_rows(self, tiles: TileList, index: TileIndex, faults: _Faults) -> None:
        for rows in tiles.new_rows():
            _update_faults(faults, rows)
            if not rows.keys:
                continue
            index.trim = self.options.trim or tiles.trim
            rows = retrimmed(rows, tiles.trim, index.trim)
            self.files.set_trim(index.trim)
            self.files.add_supplied_mipmaps(rows.mipmaps)
            sizes = self.headers.sizes(rows)
            matrices, distortions = _split_distortions(tiles, rows, sizes)
            if not tiles.on_grid:
                matrices = self._adjuster.adjusted(rows.keys, matrices, sizes, index.trim)
            index.add(
                rows.keys, matrices, sizes, rows.lines, rows.tones, distortions, rows.flat_fields
            )

    def _correct_sizes(self) -> None:
        """Give a new row to each tile whose file has turned out to have another size."""
        keys = self._wrongly_sized
        self._wrongly_sized = set()
        resized_paths = set()
        for path in self.changed_paths:
            earlier = self.headers.known.get(path)
            if earlier is None and path not in self.headers.unsized:
                continue
            try:
                size = self.headers.get(path).size
            except Unreadable:
                continue
            if earlier is not None:
                if size == earlier.size:
                    continue
                resized_paths.add(path)
            keys |= self.headers.take_unsized(path)
        if resized_paths:
            keys |= {key for key in self.index.keys if key[0] in resized_paths}

        # A copy, since a thread that draws may still be adding to the set.
        placements = [self.index.latest(key) for key in list(keys)]
        for tile in sorted(filter(None, placements), key=lambda tile: tile.line):
            height, width = self.headers.known[tile.path].size
            if (height, width) != tile.size:
                self.index.put(replace(tile, size=(height, width)))

    def _remove_strays(self, first_new_row: int) -> None:
        """Leave out, as faults, the tiles that take the volume past the size limits.

        The older tiles are kept first, and then the new ones from the middle outwards.
        """
        if not self.index.tile_count:
            return
        low, high = self.index.bounds()
        if (high - low <= _LARGEST_SHAPE).all():
            return
        rows = self.index.live_rows(len(self.index))
        lows, highs = self.index.corners(rows)
        is_new = rows >= first_new_row
        middle = _middle(lows if is_new.all() else lows[~is_new])
        distances = (np.maximum(middle - lows, highs - middle) / _LARGEST_SHAPE).max(axis=1)
        order = np.lexsort((distances, is_new))
        shape_so_far = np.maximum.accumulate(highs[order]) - np.minimum.accumulate(lows[order])
        is_stray = (shape_so_far > _LARGEST_SHAPE).any(axis=1)
        for row in rows[order[is_stray]].tolist():
            tile = self.index.placement(row)
            self._faults[tile.key] = _Fault(
                tile.line,
                f"{_puts_tile(tile)}, which takes the volume past the limit of {MAX_SECTIONS} "
                f"sections of {MAX_SIDE} pixels a side. Correct its position or its matrix",
            )
            self.index.remove(row)

    def _is_up_to_date(self, snapshot: Snapshot) -> bool:
        if snapshot.dtype != self.headers.dtype or snapshot.crop != self.tiles.crop:
            return False
        if snapshot.channel_shape != self.headers.channel_shape:
            return False
        if snapshot.moment != len(snapshot.index):
            return False
        return snapshot.index is self.index or self.index.lists_the_same(snapshot.index)

    def _take_snapshot(self, earlier: Snapshot | None) -> Snapshot:
        assert self.headers.dtype is not None
        low, high = self.index.bounds()
        z, y, x = low.tolist()
        depth, height, width = (high - low).tolist()
        if self.tiles.crop:
            y, x, height, width = map(int, self.tiles.crop)
        return Snapshot(
            number=earlier.number + 1 if earlier else 0,
            index=self.index,
            moment=len(self.index),
            origin=(z, y, x),
            shape=(depth, height, width, *self.headers.channel_shape),
            dtype=self.headers.dtype,
            tile_side=earlier.tile_side if earlier else self._typical_tile_side(),
            crop=self.tiles.crop,
        )

    def _typical_tile_side(self) -> float:
        lows, highs = self.index.corners(self.index.live_rows(len(self.index)))
        return float(np.median((highs - lows).max(axis=1)))


def _update_faults(faults: _Faults, rows: TileRows) -> None:
    """Add the faults of a batch of rows, and drop those that a later row has put right."""
    for key, line, cause in rows.faults:
        faults[key or line] = _Fault(line, cause)
    if faults:
        for key, line in zip(rows.keys, rows.lines, strict=True):
            if key in faults and faults[key].line < line:
                del faults[key]


def _split_distortions(
    tiles: TileList, rows: TileRows, sizes: np.ndarray
) -> tuple[np.ndarray, dict[int, Distortion]]:
    """Return the matrices, which take in each distortion's affine part, and the distortions."""
    matrices = rows.matrices.copy()
    distortions = {}
    for row, transform in rows.distortions.items():
        try:
            distortions[row] = distortion_of(transform, tuple(sizes[row].tolist()))
        except NotInvertible:
            raise EmgradError(
                f"{tiles.where(rows.lines[row])}: its {transform.name} "
                "bends the tile too much to be inverted. Check its numbers and the tile's size."
            ) from None
        matrices[row] = compose(matrices[row], distortions[row].fit)
    return matrices, distortions


def _middle(positions: np.ndarray) -> np.ndarray:
    """Return the median. With an even count, the first row decides between the middle two."""
    if len(positions) % 2 == 0:
        positions = np.vstack([positions, positions[:1]])
    return np.median(positions, axis=0)


def _puts_tile(tile: Placement) -> str:
    y, x = tile.matrix[:, 2]
    return f"puts {tile.path} in section {tile.section} at y {y:g}, x {x:g}"
