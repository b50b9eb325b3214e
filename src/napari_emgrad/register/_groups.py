"""Drawing one tile, or a group of them, apart from the rest of the archive."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import ndimage

from ..archive import Archive, GreyPicture, Placement, Snapshot, Stitcher, Style
from ..jobs import Job, Logged, ReadEvent, ReadLog, TileLeftOut, run_stage
from ..kernels.correlate import black_areas

_BLACK = 0.02  # of the median, since a JPEG's black is not quite 0

Item = TypeVar("Item")
Result = TypeVar("Result")

Sections = dict[int, list[Placement]]
"""The tiles of each section, by its number, in ascending order."""

Region = np.ndarray
"""A rectangle as two rows of (y, x): where it starts, and where it stops."""


def intersection(first: Region, second: Region) -> Region:
    return np.array([np.maximum(first[0], second[0]), np.minimum(first[1], second[1])])


def enclosing(regions: np.ndarray) -> Region:
    """Return the smallest region that holds all of an array of regions."""
    return np.array([regions[:, 0].min(axis=0), regions[:, 1].max(axis=0)])


def sides(region: Region) -> np.ndarray:
    """Return the height and width. An empty region has 0 for at least one of them."""
    return np.maximum(region[1] - region[0], 0)


def on_level(region: Region, factor: int) -> Region:
    """Return the whole pixels that a region touches on the level reduced by `factor`."""
    return np.array([np.floor(region[0] / factor), np.ceil(region[1] / factor)]).astype(np.int64)


def as_slices(region: Region) -> tuple[slice, ...]:
    return tuple(slice(int(start), int(stop)) for start, stop in region.T)


def shifted(tile: Placement, shift: np.ndarray) -> Placement:
    """Return a tile moved by `shift`, with its position rounded as the list will have it."""
    matrix = tile.matrix.copy()
    matrix[:, 2] = (matrix[:, 2] + shift).round(3)
    return replace(tile, matrix=matrix)


def _black_frame(picture: GreyPicture) -> np.ndarray:
    """Mark the black that an earlier correction has left around a tile."""
    values = picture.brightness
    sample = values[::7, ::7][picture.covered[::7, ::7]]
    typical = float(np.median(sample)) if sample.size else 0.0
    is_black = (abs(values) <= _BLACK * typical) & picture.covered
    if not is_black.any():
        return is_black
    # A frame may be only a line, or be so wide that it passes for a black background.
    is_empty = is_black | ~picture.covered
    is_line = is_black & (is_empty.all(axis=0) | is_empty.all(axis=1)[:, None])
    is_frame = ndimage.maximum_filter(is_line, 5)
    return is_frame | black_areas(is_black) if typical > 0 else is_frame


class Painter:
    """Draws chosen tiles of one snapshot, and adds those that it has to leave out to its `log`."""

    def __init__(self, archive: Archive, snapshot: Snapshot) -> None:
        self._archive = archive
        self._snapshot = snapshot
        self.log: ReadLog = []
        self.origin = np.array(snapshot.origin[1:])
        self.name = str(archive.path)
        self.largest_decode = archive.files.largest_decode

    def logging_to(self, log: ReadLog) -> "Painter":
        """Return a painter for one task, which may run on another machine."""
        painter = copy(self)
        painter.log = log
        return painter

    def regions(self, tiles: Sequence[Placement]) -> np.ndarray:
        """Return the region of the volume that each tile lies in."""
        # An outline counts from the centre of a pixel, and a region from its corner.
        outlines = [tile.outline() + 0.5 - self.origin for tile in tiles]
        return np.array([(points.min(axis=0), points.max(axis=0)) for points in outlines])

    def draw(self, tiles: Sequence[Placement], region: Region, factor: int) -> GreyPicture:
        """Draw a region of the level reduced by `factor`, given in that level's pixels."""
        stitcher = Stitcher(self._archive, self._snapshot, factor, Style(), self._log_hole)
        return stitcher.draw_only((slice(0, 1), *as_slices(region)), tiles)

    def draw_unplaced(self, tile: Placement, region: Region, factor: int) -> np.ndarray:
        """Do as `draw_untoned` does, in the tile's own pixels."""
        at_origin = replace(tile, matrix=np.column_stack([np.eye(2), self.origin]))
        return self.draw_untoned(at_origin, region, factor)

    def draw_untoned(self, tile: Placement, region: Region, factor: int) -> np.ndarray:
        """Draw one tile without its gain and offset. A gap or a black frame is NaN."""
        picture = self.draw([replace(tile, gain_offset=(1, 0))], region, factor)
        return np.where(picture.covered & ~_black_frame(picture), picture.brightness, np.nan)

    def run_stage(
        self,
        job: Job,
        stage: str,
        task: Callable[["Painter", Item], Result],
        items: Iterable[Item],
        total: int,
    ) -> list[Result]:
        """Return ``task(painter, item)`` for each item, and warn of the holes that tasks met."""
        logged_task = partial(self._run_logged, task)
        return run_stage(job, stage, logged_task, items, total, merge_events=self.warn_of_holes)

    def _run_logged(self, task: Callable[["Painter", Item], Result], item: Item) -> Logged[Result]:
        painter = self.logging_to([])
        return Logged(task(painter, item), painter.log)

    def _log_hole(self, tile: Placement, message: str) -> None:
        self.log.append(TileLeftOut(tile.path, tile.section, tile.mask, message))

    def warn_of_holes(self, events: Sequence[ReadEvent]) -> None:
        for event in events:
            if isinstance(event, TileLeftOut):
                self._archive.sink.warn_of_hole(event.message)


class Group:
    """Tiles that move as one, and are compared as one picture: a single tile, or a section."""

    def __init__(self, painter: Painter, tiles: Sequence[Placement]) -> None:
        self._painter = painter
        self._tiles = tiles
        self._tile_regions = painter.regions(tiles)
        self.region = enclosing(self._tile_regions)

    def draw(self, region: Region, factor: int) -> GreyPicture:
        """Draw a region of the level reduced by `factor`, in its pixels, without black frames."""
        start, stop = region * factor
        tile_starts = self._tile_regions[:, 0]
        tile_stops = self._tile_regions[:, 1]
        touches = ((tile_stops > start) & (tile_starts < stop)).all(axis=1)
        chosen = [self._tiles[index] for index in np.flatnonzero(touches).tolist()]
        picture = self._painter.draw(chosen, region, factor)
        return picture._replace(covered=picture.covered & ~_black_frame(picture))
