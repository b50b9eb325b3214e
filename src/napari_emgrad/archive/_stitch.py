"""A box of one level, drawn from the tiles that touch it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import floor, prod
from typing import Any

import numpy as np

from .._defaults import BLENDING, BLENDINGS, INTERPOLATION, INTERPOLATIONS
from .._errors import EmgradError
from .._units import format_shape
from ..formats._planes import is_grey, opaque
from ..volume._boxes import Box, extent
from ..volume._pyramid import holds_labels
from ._archive import Archive, Snapshot
from ._files import Unreadable
from ._geometry import Footprint, hits_whole_pixels
from ._index import Placement
from ._tile import Tile

# How far the taps reach before and after the point, in pixels.
_TAPS = {"nearest": (-0.5, 0.5), "linear": (0, 1), "cubic": (1, 2)}
_ROUNDING = 1e-3
_LARGEST_WINDOW = 2**28  # well within the kernels' 32-bit offsets, padding included
_NO_MASK = np.empty((0, 0), bool)
_REFRESH = "Refresh the volume, or follow the acquisition, to take it up."


@dataclass(frozen=True)
class Style:
    blending: str = BLENDING
    interpolation: str = INTERPOLATION

    def __post_init__(self) -> None:
        for name, choices in (("blending", BLENDINGS), ("interpolation", INTERPOLATIONS)):
            if (value := getattr(self, name)) not in choices:
                raise EmgradError(f"Unknown {name} {value!r}. Choose from {', '.join(choices)}.")


def _warp() -> Any:
    from ..kernels import _warp  # opening an archive need not wait for numba

    return _warp


class Stitcher:
    """Boxes have a depth of one. `on_hole` is told of each tile that is left out."""

    def __init__(
        self,
        archive: Archive,
        snapshot: Snapshot,
        factor: int,
        style: Style,
        on_hole: Callable[[Placement, str], None],
        *,
        lossless: bool = False,
    ) -> None:
        self._archive, self._snapshot, self._factor = archive, snapshot, factor
        self._style = Style("nearest", "nearest") if holds_labels(snapshot.dtype) else style
        self._on_hole, self._lossless = on_hole, lossless
        self._dtype = np.dtype(np.float32) if snapshot.dtype == np.float16 else snapshot.dtype

    def tiles_touching(self, box: Box) -> list[Placement]:
        snapshot, factor = self._snapshot, self._factor
        z, *corner = snapshot.origin
        low = [
            at + side.start * factor - factor // 4 for at, side in zip(corner, box[1:], strict=True)
        ]
        high = [
            at + side.stop * factor - 1 + factor // 4
            for at, side in zip(corner, box[1:], strict=True)
        ]
        rows = snapshot.index.touching(snapshot.moment, z + box[0].start, low, high)
        return list(map(snapshot.index.placement, rows))

    def draw(self, box: Box, out: np.ndarray) -> None:
        draw = self._feather if self._style.blending == "feather" else self._draw_nearest
        planes = self._without_unreadable(box, lambda tiles: draw(box, tiles))
        out[0] = np.moveaxis(planes, 0, -1) if out.ndim == 4 else planes[0]

    def draw_gaps(self, box: Box, out: np.ndarray) -> None:
        """1 where no tile lies. Only masks are read."""
        out[0] = self._without_unreadable(box, lambda tiles: self._owners(box, tiles) < 0)

    def _without_unreadable(
        self, box: Box, draw: Callable[[list[Footprint]], np.ndarray]
    ) -> np.ndarray:
        """Neighbours fill as much as they can of a tile that turns out to be unreadable."""
        tiles = [found for tile in self.tiles_touching(box) if (found := self.footprint(tile))]
        while True:
            try:
                return draw(tiles)
            except Unreadable as error:
                lost = [t.tile for t in tiles if error.path in (t.tile.path, t.tile.mask)]
                for tile in lost:
                    self._on_hole(tile, str(error))
                tiles = [t for t in tiles if error.path not in (t.tile.path, t.tile.mask)]

    def footprint(self, tile: Placement) -> Footprint | None:
        try:
            header = self._archive.header(tile)
        except Unreadable as error:
            self._on_hole(tile, str(error))
            return None
        size = tuple(map(min, header.size, tile.size))
        if size != header.size:
            self._on_hole(
                tile,
                f"{self._archive.files.folder / tile.path}: is {format_shape(header.size)} pixels, "
                f"and is cut to the {format_shape(tile.size)} expected. {_REFRESH}",
            )
        if not np.can_cast(header.dtype, self._snapshot.dtype):
            self._on_hole(
                tile,
                f"{self._archive.files.folder / tile.path}: holds {header.dtype} values, but the "
                f"tiles seen before hold {self._snapshot.dtype}. {_REFRESH}",
            )
            return None
        return Footprint.of(tile, size, self._snapshot.origin, self._factor)

    def _owners(self, box: Box, tiles: list[Footprint], *, masked: bool = True) -> np.ndarray:
        shape = extent(box)[1:]
        owners, distances = np.full(shape, -1, np.int32), np.full(shape, np.inf, np.float32)
        for number, tile in enumerate(tiles):
            allowed = self._allowed(box, tile) if masked and tile.tile.mask else _NO_MASK
            place = (tile.to_covered, tile.covered_size, tile.centre)
            _warp().claim(owners, distances, _corner(box), number, *place, allowed)
        return owners

    def _allowed(self, box: Box, tile: Footprint) -> np.ndarray:
        runs = _warp().owned_runs(self._owners(box, [tile], masked=False))
        valid = np.zeros(extent(box)[1:], np.uint8)
        size = self._archive.header(tile.tile).size
        with self._archive.files.using(tile.tile.mask, is_mask=True) as mask:
            if len(runs):
                level, mapping = tile.on_mipmap(
                    len(mask.shapes), np.divide(mask.size, size)[:, None]
                )
                window, start = self._window(mask, level, mapping, runs, box, "nearest")
                _warp().resample(window, start, mapping, runs, _corner(box), "nearest", valid)
        return valid >= 128

    def _planes(self, box: Box) -> np.ndarray:
        return np.zeros(((self._snapshot.shape[3:] or (1,))[0], *extent(box)[1:]), self._dtype)

    def _draw_nearest(self, box: Box, tiles: list[Footprint]) -> np.ndarray:
        planes = self._planes(box)
        runs = _warp().owned_runs(self._owners(box, tiles))
        for number, own in _by_tile(runs):
            self._paint(box, tiles[number], own, planes)
        return planes

    def _feather(self, box: Box, tiles: list[Footprint]) -> np.ndarray:
        planes = self._planes(box)
        means, totals = np.zeros(planes.shape), np.zeros(planes.shape[1:])
        for tile in tiles:
            if len(runs := _warp().owned_runs(self._owners(box, [tile]))):
                self._paint(box, tile, runs, planes)
                place = (_corner(box), tile.to_covered, tile.covered_size)
                _warp().blend_in(planes, runs, *place, means, totals)
        return means if self._dtype.kind == "f" else np.rint(means)

    def _paint(self, box: Box, tile: Footprint, runs: np.ndarray, planes: np.ndarray) -> None:
        with self._archive.files.using(tile.tile.path) as file:
            level, mapping = tile.on_mipmap(len(file.shapes))
            interpolation = self._style.interpolation
            if hits_whole_pixels(mapping):
                interpolation, mapping = "nearest", np.rint(mapping)
            window, start = self._window(file, level, mapping, runs, box, interpolation)
        for channel, plane in zip(self._channels(tile.tile, window), planes, strict=False):
            pixels = channel.astype(self._dtype, copy=False)
            _warp().resample(pixels, start, mapping, runs, _corner(box), interpolation, plane)

    def _channels(self, tile: Placement, window: np.ndarray) -> list[np.ndarray]:
        """As many as the volume has, or more."""
        wanted = self._snapshot.shape[3:]
        if window.ndim == 3 and not wanted and not is_grey(window):
            self._archive.headers.in_colour = True
            raise Unreadable(
                tile.path,
                f"{self._archive.files.folder / tile.path}: is in colour, but the tiles seen "
                f"before are grey. {_REFRESH} Or open it with --keep-colour.",
            )
        channels = list(np.moveaxis(window, 2, 0)) if window.ndim == 3 else [window] * 3
        if wanted == (4,) and len(channels) == 3:
            channels.append(np.full(window.shape[:2], opaque(self._snapshot.dtype)))
        return channels

    def _window(
        self,
        file: Tile,
        level: int,
        mapping: np.ndarray,
        runs: np.ndarray,
        box: Box,
        interpolation: str,
    ) -> tuple[np.ndarray, tuple[int, int]]:
        """The pixels that `runs` draw on, with the edge repeated, and where they start."""
        before, after = _TAPS[interpolation]
        stored, padding, start = [], [], []
        reach = _warp().reach(runs, _corner(box), mapping).tolist()
        for (least, most), size in zip(reach, file.shapes[level][1:3], strict=True):
            first = min(floor(least - before - _ROUNDING), size - 1)
            stop = max(floor(most + after + _ROUNDING) + 1, 1)
            stored.append(slice(max(first, 0), min(stop, size)))
            padding.append((max(-first, 0), max(stop - size, 0)))
            start.append(first)
        if prod(extent(tuple(stored))) > _LARGEST_WINDOW:
            raise EmgradError(f"{file.path}: is too distorted to draw. Check its matrix.")
        window = file.read(level, (slice(0, 1), *stored), lossless=self._lossless)[0]
        return _padded(window, padding), (start[0], start[1])


def _corner(box: Box) -> tuple[int, int]:
    return int(box[1].start), int(box[2].start)


def _by_tile(runs: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    ordered = runs[np.argsort(runs[:, 0], kind="stable")]
    for own in np.split(ordered, np.flatnonzero(np.diff(ordered[:, 0])) + 1) if len(runs) else ():
        yield int(own[0, 0]), own


def _padded(window: np.ndarray, padding: list[tuple[int, int]]) -> np.ndarray:
    if padding == [(0, 0), (0, 0)]:
        return window
    return np.pad(window, padding + [(0, 0)] * (window.ndim - 2), "edge")
