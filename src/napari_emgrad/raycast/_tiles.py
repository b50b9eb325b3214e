"""What the list of an archive's tiles tells the 3D view without a pixel being read.

A box here is an array of two rows, the first voxel and the one after the last, in the frame of the
acquisition.
"""

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from ..archive import ArchiveLevel, Snapshot
from ._hierarchy import Hierarchy
from ._tables import TABLE_SHAPE, covered_cells


class ArchiveTiles:
    """Knows where one snapshot has tiles, which are unreadable, and which have since changed."""

    def __init__(
        self, level: ArchiveLevel, hierarchy: Hierarchy, earlier: "ArchiveTiles | None" = None
    ) -> None:
        self._level = level
        self._snapshot = level.snapshot
        self._files = level.archive.files
        self._hierarchy = hierarchy
        # The version of each file that went into a block, by its path and the bytes of its box.
        # It is shared with earlier snapshots, whose reads may still be under way.
        self._versions_read: dict[tuple[str, bytes], Hashable] = (
            earlier._versions_read if earlier else {}
        )

    def continues_as(self, level: ArchiveLevel) -> bool:
        """Return whether `level` is the same archive, drawn in the same way."""
        return _how_drawn(level) == _how_drawn(self._level)

    def occupancy(self, level: int, first_block: np.ndarray, span: int) -> np.ndarray:
        """Return which entries of a page table have a tile within their reach."""
        touched = self._hierarchy.blocks_touched(self._all_boxes, level)
        return covered_cells((touched - first_block) // span, TABLE_SHAPE)

    @cached_property
    def _all_boxes(self) -> np.ndarray:
        return self._snapshot.index.boxes(self._snapshot.live_rows())

    def note_reading(self, sections: list[int], low: list[int], high: list[int]) -> np.ndarray:
        """Note the versions of the files in a part of some sections, before that part is read.

        Returns the rows that its tiles have in the index.
        """
        index = self._snapshot.index
        moment = self._snapshot.moment
        rows = np.array(
            [row for z in sections for row in index.touching(moment, z, low, high)], int
        )
        for path, box in self._files_and_boxes(rows):
            key = (path, box.tobytes())
            if key not in self._versions_read:
                self._versions_read[key] = self._files.version(path)
        return rows

    def unreadable(self, rows: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """Return the box and the problem of each of these tiles that could not be read."""
        problems = self._files.problems.copy()
        return [
            (box, problems[path]) for path, box in self._files_and_boxes(rows) if path in problems
        ]

    def _files_and_boxes(self, rows: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """List the picture and any mask of each tile, with the tile's box."""
        index = self._snapshot.index
        files = []
        for row, box in zip(rows, index.boxes(rows), strict=True):
            path, _, mask = index.keys[row]
            files.append((path, box))
            if mask:
                files.append((mask, box))
        return files

    def changes_since(self, earlier: "ArchiveTiles") -> np.ndarray:
        """Return the boxes of the tiles that came, went, moved or were written again."""
        old = earlier._snapshot
        new = self._snapshot
        if old.index is new.index:
            rows = np.setxor1d(old.live_rows(), new.live_rows(), assume_unique=True)
            boxes = [new.index.boxes(rows)]
        else:
            boxes = _boxes_of_differences(old, new)
        for (path, box), version in self._versions_read.copy().items():
            if version != self._files.version(path):
                del self._versions_read[path, box]
                boxes.append(np.frombuffer(box, boxes[0].dtype).reshape(1, 2, 3))
        return np.concatenate(boxes)


def _how_drawn(level: ArchiveLevel) -> tuple[object, ...]:
    return level.archive, level.style, level.dtype, level.channel_shape, level.snapshot.crop


def _boxes_of_differences(old: Snapshot, new: Snapshot) -> list[np.ndarray]:
    """Compare two lists tile by tile, since a list that was read anew has other row numbers."""
    old_rows = _rows_by_content(old)
    new_rows = _rows_by_content(new)
    gone = [row for content, row in old_rows.items() if content not in new_rows]
    come = [row for content, row in new_rows.items() if content not in old_rows]
    return [old.index.boxes(np.array(gone, int)), new.index.boxes(np.array(come, int))]


def _rows_by_content(snapshot: Snapshot) -> dict[Hashable, int]:
    rows = snapshot.live_rows().tolist()
    return {
        (t.key, t.matrix.tobytes(), t.size, t.gain_offset, t.distortion): row
        for row, t in zip(rows, snapshot.placements(), strict=True)
    }
