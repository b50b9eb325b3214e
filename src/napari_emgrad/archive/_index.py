"""The placements of all tiles, stored compactly and searched by position.

Rows are only ever added: a tile that moves gets a new row, which replaces its old one. So a count
of rows names a *moment*, and the index can answer for any earlier moment while it goes on growing.
"""

import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from math import floor
from typing import Any

import numpy as np

from ..geometry import Distortion, Transform, apply_matrix, ceil_div
from ..layouts import NO_TRIM, TileKey
from ._placement import Placement

_NEVER = np.iinfo(np.int64).max
_FARTHEST_PIXEL = 2**60
_PAGE_ROWS = 4096  # the bounds of so many rows are remembered together
_MOST_SCANNED_ROWS = 256  # a section with more is searched through a grid
_TILES_PER_CELL_SIDE = 4
_RECORD = np.dtype(
    [
        ("matrix", float, (2, 3)),
        ("size", np.int64, 2),
        ("low", np.int64, 3),  # the first voxel of the tile's bounding box
        ("high", np.int64, 3),  # the one after its last
        ("gain_offset", float, 2),
        ("line", np.int64),
        ("replaced_at", np.int64),  # the row from which on this one no longer counts
    ]
)


class TileIndex:
    """A growing table of placements. One thread may add to it while others search it."""

    def __init__(self) -> None:
        self.keys: list[TileKey] = []
        """The key of each row."""
        self.trim = NO_TRIM
        """What is cut from the file of every tile."""
        self._records = np.empty(0, _RECORD)
        self._distortions: dict[int, Distortion] = {}
        self._flat_fields: dict[int, str] = {}
        self._has_masks = False
        self._latest_rows: dict[TileKey, int] = {}
        self._rows_by_section: dict[int, list[int]] = defaultdict(list)
        self._grids: dict[int, _SearchGrid] = {}
        self._page_bounds = np.empty((0, 2, 3), np.int64)
        self._stale_pages: set[int] = set()
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __len__(self) -> int:
        """Return the number of rows, with those that were replaced. That is the present moment."""
        return len(self.keys)

    @property
    def tile_count(self) -> int:
        return len(self._latest_rows)

    @property
    def section_count(self) -> int:
        return len(self._rows_by_section)

    @property
    def has_only_rectangles(self) -> bool:
        """Whether no tile has had a mask or a distortion to give it another outline."""
        return not (self._has_masks or self._distortions)

    # Changing it

    def add(
        self,
        keys: list[TileKey],
        matrices: np.ndarray,
        sizes: np.ndarray,
        lines: np.ndarray,
        gain_offsets: np.ndarray | None = None,
        distortions: Mapping[int, Distortion] | None = None,
        flat_fields: Mapping[int, str] | None = None,
    ) -> None:
        """Add rows, given as a column for each field of `Placement`.

        The distortions and flat fields are by position in `keys`.
        """
        distortions = distortions or {}
        low, high = _pixel_bounds(matrices, sizes, distortions)
        with self._lock:
            first = len(self.keys)
            stop = first + len(keys)
            self._make_room(stop)
            new = self._records[first:stop]
            new["matrix"] = matrices
            new["size"] = sizes
            new["line"] = lines
            new["gain_offset"] = (1, 0) if gain_offsets is None else gain_offsets
            new["low"][:, 0] = [section for _, section, _ in keys]
            new["low"][:, 1:] = low
            new["high"][:, 0] = new["low"][:, 0] + 1
            new["high"][:, 1:] = high
            new["replaced_at"] = _NEVER
            self._distortions.update((first + row, item) for row, item in distortions.items())
            self._flat_fields.update(
                (first + row, item) for row, item in (flat_fields or {}).items()
            )
            self._make_findable(keys, first)
            self.keys += keys
            self._has_masks = self._has_masks or any(mask for _, _, mask in keys)
            self._stale_pages.update(range(first // _PAGE_ROWS, ceil_div(stop, _PAGE_ROWS)))

    def put(self, tile: Placement) -> None:
        """Add one row."""
        self.add(
            [tile.key],
            np.array([tile.matrix]),
            np.array([tile.size]),
            np.array([tile.line]),
            np.array([tile.gain_offset]),
            None if tile.distortion is None else {0: tile.distortion},
            {0: tile.flat_field} if tile.flat_field else None,
        )

    def remove(self, row: int) -> None:
        """Take a tile's latest row out, at every moment."""
        with self._lock:
            self._retire(row, replaced_at=row)
            del self._latest_rows[self.keys[row]]

    def _make_room(self, row_count: int) -> None:
        if row_count > len(self._records):
            grown = np.empty(2 * row_count, _RECORD)  # what is not yet touched costs no memory
            grown[: len(self)] = self._records[: len(self)]
            self._records = grown

    def _make_findable(self, keys: list[TileKey], first_row: int) -> None:
        """Enter new rows under their key and section, and retire the rows that they replace."""
        in_large_sections = defaultdict(list)
        for row, key in enumerate(keys, first_row):
            if key in self._latest_rows:
                self._retire(self._latest_rows[key], replaced_at=row)
            self._latest_rows[key] = row
            _, section, _ = key
            section_rows = self._rows_by_section[section]
            section_rows.append(row)
            if len(section_rows) > _MOST_SCANNED_ROWS:
                in_large_sections[section].append(row)
        for section, rows in in_large_sections.items():
            if section not in self._grids:
                self._grids[section] = _SearchGrid()
                rows = self._rows_by_section[section]
            self._grids[section].add(rows, self._records[rows])

    def _retire(self, row: int, replaced_at: int) -> None:
        self._records["replaced_at"][row] = replaced_at
        self._stale_pages.add(row // _PAGE_ROWS)

    # Asking it

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first voxel that any tile reaches, and the one after the last.

        Only the pages of rows that have changed since the last call are gone through.
        """
        new_pages = ceil_div(len(self), _PAGE_ROWS) - len(self._page_bounds)
        self._page_bounds = np.pad(self._page_bounds, [(0, new_pages), (0, 0), (0, 0)])
        while self._stale_pages:
            page = self._stale_pages.pop()
            start = page * _PAGE_ROWS
            records = self._records[start : min(start + _PAGE_ROWS, len(self))]
            is_live = records["replaced_at"] == _NEVER
            self._page_bounds[page] = (
                [along.min(initial=_NEVER, where=is_live) for along in records["low"].T],
                [along.max(initial=-_NEVER, where=is_live) for along in records["high"].T],
            )
        return self._page_bounds[:, 0].min(axis=0), self._page_bounds[:, 1].max(axis=0)

    def live_rows(self, moment: int) -> np.ndarray:
        """Return the rows that had been added, and not yet replaced, at a moment."""
        return np.flatnonzero(self._records["replaced_at"][:moment] >= moment)

    def corners(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first voxel of each of these tiles' boxes, and the one after its last."""
        return self._records["low"][rows], self._records["high"][rows]

    def boxes(self, rows: np.ndarray) -> np.ndarray:
        """Return the same `corners` as one array of ``(rows, 2, 3)``."""
        return np.stack(self.corners(rows), axis=1)

    def latest(self, key: TileKey) -> Placement | None:
        """Return the present placement of a tile, if it has one."""
        return self.placement(self._latest_rows[key]) if key in self._latest_rows else None

    def placement(self, row: int) -> Placement:
        matrix, size, _, _, gain_offset, line, _ = self._records[row].item()
        return Placement(
            self.keys[row],
            matrix.copy(),
            tuple(size.tolist()),
            line,
            tuple(gain_offset.tolist()),
            self._distortions.get(row),
            self.trim,
            self._flat_fields.get(row, ""),
        )

    def placements(self, moment: int) -> Iterator[Placement]:
        return map(self.placement, self.live_rows(moment).tolist())

    def touching(
        self, moment: int, section: int, low: Sequence[float], high: Sequence[float]
    ) -> list[int]:
        """Return, in order, the rows whose box may hold a point (y, x) from `low` to `high`."""
        with self._lock:
            records = self._records
            if section in self._grids:
                rows = np.array(self._grids[section].near(low, high), int)
            else:
                rows = np.array(self._rows_by_section.get(section, ()), int)
        near = records[rows]
        touches = ((near["low"][:, 1:] - 1 < high) & (near["high"][:, 1:] > low)).all(axis=1)
        is_live = (rows < moment) & (near["replaced_at"] >= moment)
        return rows[touches & is_live].tolist()

    def lists_the_same(self, other: "TileIndex") -> bool:
        """Return whether both now have the same tiles, in the same places and the same order."""
        if self.trim != other.trim:
            return False
        rows = self.live_rows(len(self))
        other_rows = other.live_rows(len(other))
        for name in ("matrix", "size", "gain_offset", "low", "high"):
            if not np.array_equal(self._records[name][rows], other._records[name][other_rows]):
                return False
        if self._distortion_transforms(rows) != other._distortion_transforms(other_rows):
            return False
        if self._flat_fields or other._flat_fields:
            own = list(map(self._flat_fields.get, rows.tolist()))
            if own != list(map(other._flat_fields.get, other_rows.tolist())):
                return False
        return [self.keys[row] for row in rows] == [other.keys[row] for row in other_rows]

    def _distortion_transforms(self, rows: np.ndarray) -> dict[int, Transform]:
        """Return the transforms of the rows that have a distortion, by position in `rows`."""
        if not self._distortions:
            return {}
        found = enumerate(map(self._distortions.get, rows.tolist()))
        return {position: item.transform for position, item in found if item is not None}


class _SearchGrid:
    """Finds the tiles of a large section that are near a box.

    Tiles are grouped by their *reach*, the power of two that their longer side fits in. Each group
    has a grid of cells wider than that, and a tile is listed only in the cell of its first pixel.
    """

    def __init__(self) -> None:
        self._cells_by_reach: dict[int, dict[tuple[int, int], list[int]]] = defaultdict(dict)

    def add(self, rows: list[int], records: np.ndarray) -> None:
        low = records["low"][:, 1:]
        high = records["high"][:, 1:]
        reaches = 2 ** np.ceil(np.log2((high - low).max(axis=1))).astype(np.int64)
        cell_ys, cell_xs = (low // reaches[:, None] // _TILES_PER_CELL_SIDE).T.tolist()
        for row, reach, y, x in zip(rows, reaches.tolist(), cell_ys, cell_xs, strict=True):
            self._cells_by_reach[reach].setdefault((y, x), []).append(row)

    def near(self, low: Sequence[float], high: Sequence[float]) -> list[int]:
        rows: list[int] = []
        for reach, cells in self._cells_by_reach.items():
            side = reach * _TILES_PER_CELL_SIDE
            ys, xs = (
                range(floor((first - reach - 1) / side), floor((last + 1) / side) + 1)
                for first, last in zip(low, high, strict=True)
            )
            # For a large box it is quicker to take all the cells that there are.
            wanted: Iterable[tuple[int, int]] = cells
            if len(ys) * len(xs) < len(cells):
                wanted = product(ys, xs)
            for cell in wanted:
                rows += cells.get(cell, ())
        return sorted(rows)


def _pixel_bounds(
    matrices: np.ndarray,
    sizes: np.ndarray,
    distortions: Mapping[int, Distortion],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first whole pixel inside each tile's bounding box, and the one after the last."""
    linear = matrices[:, :, :2]
    centres = (linear * (sizes[:, None] - 1) / 2).sum(axis=2) + matrices[:, :, 2]
    half_sides = (abs(linear) * sizes[:, None] / 2).sum(axis=2)
    low = np.ceil(centres - half_sides).clip(-_FARTHEST_PIXEL, _FARTHEST_PIXEL)
    high = np.ceil(centres + half_sides).clip(-_FARTHEST_PIXEL, _FARTHEST_PIXEL)
    high = np.maximum(high, low + 1)
    for row, distortion in distortions.items():
        outline = np.ceil(apply_matrix(matrices[row], distortion.outline))
        low[row] = outline.min(axis=0)
        high[row] = outline.max(axis=0) + 1
    return low, high
