"""Finds constant margins and blank slices while the stack streams past.

A margin is what can be reached from a slice's border, along a row or a column, without leaving the
*fill* value. So dark pixels inside the tissue never count.

A slice's margin is stored as the *extent* of each line: where its content starts and stops. The
*lines* are the rows and then the columns, and an array of extents has the shape (2, lines). A block
that holds less than whole slices is a *strip*.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..geometry import Box, bounds, extent
from ..jobs import Job, run_stage
from ..kernels.inputs import as_input
from ..kernels.missing import NOWHERE, content_extents, corner_values, mark_outside_extents
from ..volume import BlockStore, Scratch, Source

# The fill must run from a corner for this many pixels, and for this share of the side.
_SHORTEST_RUN = 16
_SHORTEST_RUN_SHARE = 1 / 8
_LARGEST_FLOAT_FILL = 2**16  # larger ones would swamp the sums that they are later taken out of

_Strip = Sequence[Sequence[int]]
"""A strip's start and stop along z, y and x. Unlike a box, JSON can hold this."""


@dataclass(frozen=True)
class Margins:
    """The margins of a stack. A blank slice is all margin."""

    fills: Mapping[int, float]
    """The fill value of each slice that has a margin."""
    extents: Source
    """The extents of those slices, as (z, 2, lines)."""
    height: int

    def find(self, z: int, ys: np.ndarray, xs: np.ndarray) -> np.ndarray | None:
        """Mark the positions `ys` by `xs` that lie in slice `z`'s margin, if any do."""
        if z not in self.fills:
            return None
        extents = self.extents.read(_box_of_slice(self.extents, z))[0]
        ys, xs = ys.astype(np.int32), xs.astype(np.int32)
        found = np.zeros((len(ys), len(xs)), bool)
        return found if mark_outside_extents(extents, self.height, ys, xs, found) else None


class _Candidate(NamedTuple):
    """A slice that looks as if it had a margin. Whether it has depends on the other slices."""

    z: int
    fill: float
    is_blank: bool


class MarginFinder:
    """Finds the `Margins` of a source, during a pass that reads it for another purpose.

    Call `collect` on each block, in any order or process, and give all its results to `conclude`.
    """

    def __init__(self, source: Source, job: Job) -> None:
        self._source = source
        self._depth, self._height, self._width = source.shape[:3]
        self._extents = Scratch(
            source.name,
            (self._depth, 2, self._height + self._width),
            np.int32,
            job,
            persistent_as="margin extents",
            allocate_on_write=True,
        )
        self._strips = BlockStore(job.free_bytes // 16, job, "margin strips")

    def collect(self, box: Box, voxels: np.ndarray) -> dict[str, Any]:
        """Look at one block. Whole slices are judged at once, and a strip is put aside."""
        if extent(box)[1:] == (self._height, self._width):
            return {"candidates": self._judge_whole_slices(box, voxels)}
        self._put_strip_aside(box, voxels)
        return {"strip": bounds(box)}

    def conclude(self, collected: Sequence[dict[str, Any]], job: Job) -> Margins | None:
        """Decide which slices have margins. Return None if none has."""
        found = []
        strips_by_first_slice = defaultdict(list)
        for block in collected:
            if "strip" in block:
                first_slice = block["strip"][0][0]
                strips_by_first_slice[first_slice].append(block["strip"])
            else:
                found += block["candidates"]
        if groups := list(strips_by_first_slice.values()):
            for joined in run_stage(job, "Finding margins", self._join_strips, groups, len(groups)):
                found += joined
        # Those from an earlier run have come through JSON, as lists.
        fills = self._accepted_fills([_Candidate(*fields) for fields in found])
        return Margins(fills, self._extents, self._height) if fills else None

    def _accepted_fills(self, candidates: list[_Candidate]) -> dict[int, float]:
        """Tell padding, which keeps its value, from flat background, which flickers."""
        if sum(candidate.is_blank for candidate in candidates) == self._depth:
            return {}
        padding_values: set[float] = {0, 255}
        if self._source.dtype.kind != "f":
            limits = np.iinfo(self._source.dtype)
            padding_values |= {limits.min, limits.max}
        counts = Counter(candidate.fill for candidate in candidates if not candidate.is_blank)
        majority = max(1, counts.total() / 2)
        padding_values |= {fill for fill, count in counts.items() if count > majority}
        return {z: fill for z, fill, is_blank in candidates if is_blank or fill in padding_values}

    def _judge_whole_slices(self, box: Box, voxels: np.ndarray) -> list[_Candidate]:
        fills = corner_values(_comparable(voxels[:, [0, -1]]))
        candidates = []
        for z, (plane, fill) in enumerate(zip(voxels, fills, strict=True), box[0].start):
            if candidate := self._judge(z, float(fill), self._extents_in(box, plane, fill)):
                candidates.append(candidate)
        return candidates

    def _put_strip_aside(self, box: Box, voxels: np.ndarray) -> None:
        """Keep the extents of a strip's short lines. Most lines have content from end to end.

        Each short line is a row of a table: its slice, its index in the strip, its start and stop.
        """
        # Every strip of a slice must arrive at the same fill, so each reads the same two rows.
        outer_rows = [
            self._source.read((box[0], slice(y, y + 1), slice(0, self._width)))
            for y in (0, self._height - 1)
        ]
        fills = corner_values(_comparable(np.hstack(outer_rows)))
        lines, full_extents = self._lines_of(bounds(box))
        tables = []
        for z, (plane, fill) in enumerate(zip(voxels, fills, strict=True), box[0].start):
            extents = self._extents_in(box, plane, fill)[:, lines]
            (short,) = np.nonzero((extents != full_extents).any(axis=0))
            tables.append(np.column_stack([np.full(len(short), z), short, extents[:, short].T]))
        short_lines = np.concatenate(tables, dtype=np.int32)
        self._strips.put(_name_of(bounds(box)), fills=fills, short_lines=short_lines)

    def _join_strips(self, strips: list[_Strip]) -> list[_Candidate]:
        """Put together all the strips of a run of slices, and judge those slices."""
        stored = [self._strips.get(_name_of(strip)) for strip in strips]
        first_slice = strips[0][0][0]
        candidates = []
        for z, fill in enumerate(stored[0]["fills"], first_slice):
            extents = self._empty_extents()
            for strip, arrays in zip(strips, stored, strict=True):
                table = arrays["short_lines"]
                start, stop = np.searchsorted(table[:, 0], (z, z + 1))
                lines, in_strip = self._lines_of(strip)
                in_strip[:, table[start:stop, 1]] = table[start:stop, 2:].T
                extents[0, lines] = np.minimum(extents[0, lines], in_strip[0])
                extents[1, lines] = np.maximum(extents[1, lines], in_strip[1])
            if candidate := self._judge(z, float(fill), extents):
                candidates.append(candidate)
        for strip in strips:
            self._strips.drop(_name_of(strip))
        return candidates

    def _judge(self, z: int, fill: float, extents: np.ndarray) -> _Candidate | None:
        """Tell whether a slice may have a margin, and if so keep its extents."""
        if self._source.dtype.kind == "f" and abs(fill) > _LARGEST_FLOAT_FILL:
            return None
        is_blank = self._height * self._width >= _SHORTEST_RUN and not extents[1].any()
        if not (is_blank or self._fill_runs_along_a_side(extents)):
            return None
        self._extents.write(_box_of_slice(self._extents, z), extents[None])
        return _Candidate(z, fill, is_blank)

    def _fill_runs_along_a_side(self, extents: np.ndarray) -> bool:
        rows, columns = np.split(extents, [self._height], axis=1)
        for lines, length in ((rows, self._width), (columns, self._height)):
            for start, stop in (lines[:, 0], lines[:, -1]):
                run = min(length, max(start, length - stop))
                if run >= max(_SHORTEST_RUN, _SHORTEST_RUN_SHARE * length):
                    return True
        return False

    def _empty_extents(self) -> np.ndarray:
        """Make the extents of a slice that has no content."""
        extents = np.zeros(self._extents.shape[1:], np.int32)
        extents[0] = NOWHERE
        return extents

    def _extents_in(self, box: Box, plane: np.ndarray, fill: float) -> np.ndarray:
        """Find the extents that a slice would have if its only content were `plane`, at `box`."""
        extents = self._empty_extents()
        rows = extents[:, : self._height]
        columns = extents[:, self._height :]
        pixels = _comparable(plane[None])[0]
        content_extents(pixels, fill, box[1].start, box[2].start, rows, columns)
        return extents

    def _lines_of(self, strip: _Strip) -> tuple[np.ndarray, np.ndarray]:
        """List the lines that cross a strip, and their extents if the strip is all content."""
        _, (top, bottom), (left, right) = strip
        lines = np.concatenate([np.arange(top, bottom), self._height + np.arange(left, right)])
        counts = [bottom - top, right - left]
        full_extents = np.repeat([(left, right), (top, bottom)], counts, axis=0).T
        return lines, full_extents


def _name_of(strip: _Strip) -> str:
    return "-".join(str(end) for side in strip for end in side)


def _box_of_slice(extents: Source, z: int) -> Box:
    return (slice(z, z + 1), slice(0, 2), slice(0, extents.shape[2]))


def _comparable(voxels: np.ndarray) -> np.ndarray:
    """Give each voxel one number. Only grey can be a fill, so a colour becomes NaN."""
    if voxels.ndim == 4:
        is_grey = (voxels[..., 0] == voxels[..., 1]) & (voxels[..., 0] == voxels[..., 2])
        voxels = np.where(is_grey, voxels[..., 0], np.float32(np.nan))
    return as_input(voxels)
