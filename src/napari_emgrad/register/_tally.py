"""Gathers what the report needs from each mosaic, so that its points can be dropped."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..geometry import apply_matrix
from ..layouts import TileKey
from ._groups import sides
from ._models import Problem
from ._mosaics import Mosaic
from ._points import overlap_in
from ._seams import Seam
from ._solve import component_labels

_BINS = np.geomspace(1e-3, 1e7, 4001)  # of a mismatch, in pixels


class SeamRow(NamedTuple):
    """The report on one seam. Its mismatch is the RMS of the blocks that were not fitted."""

    sections: range
    """More than one, between z-stacks."""
    first: str
    second: str
    status: str
    before: float
    after: float
    line: tuple[float, ...]
    """The y and x of its two ends, in the frame of the new list."""


class Mismatches:
    """The distribution of any number of distances, in little memory."""

    def __init__(self) -> None:
        self._counts = np.zeros(len(_BINS), np.int64)
        self._squares = 0.0

    def add(self, distances: np.ndarray) -> None:
        np.add.at(self._counts, np.searchsorted(_BINS[:-1], distances), 1)
        self._squares += float(np.square(distances).sum())

    @property
    def rms(self) -> float:
        return (self._squares / max(int(self._counts.sum()), 1)) ** 0.5

    def median_and_95(self) -> tuple[float, float] | None:
        totals = self._counts.cumsum()
        if not totals[-1]:
            return None
        median, high = _BINS[np.searchsorted(totals, totals[-1] * np.array([0.5, 0.95]))]
        return float(median), float(high)


class Tally:
    """The seams, tiles and groups of all mosaics so far."""

    def __init__(self) -> None:
        self.seams: list[SeamRow] = []
        self.before = Mismatches()
        self.after = Mismatches()
        self.statuses: dict[TileKey, str] = {}
        """What the new list says of each tile in its ``status`` column."""
        self.loose_groups: Counter[int] = Counter()
        """By section, how many groups of tiles there are besides the largest."""
        self.models: set[str] = set()
        """Those that the mosaics have needed."""
        self.remarks: tuple[str, ...] = ()
        """The notes that tell of a measurement, and not of what was or could be asked for."""

    def add(
        self,
        mosaic: Mosaic,
        seams: Sequence[Seam],
        problem: Problem,
        before: np.ndarray,
        after: np.ndarray,
    ) -> None:
        """Add a mosaic, with the misses of all its points as it was listed and as it is now."""
        held_out = problem.is_held_out
        self.before.add(before[held_out])
        self.after.add(after[held_out])
        numbers = problem.seams[held_out]
        counts = np.bincount(numbers, minlength=len(seams))
        with np.errstate(invalid="ignore"):  # A seam without blocks gets NaN.
            by_seam = [
                np.sqrt(np.bincount(numbers, misses[held_out] ** 2, len(seams)) / counts).tolist()
                for misses in (before, after)
            ]
        for seam, *misses in zip(seams, *by_seam, strict=True):
            first, second = (mosaic[body] for body in seam.pair)
            start = max(first[0].section, second[0].section)
            sections = range(start, min(first[-1].section, second[-1].section) + 1)
            overlap = overlap_in(first[0], second[0])
            across = sides(overlap).argmin()
            overlap[:, across] = overlap[:, across].mean()
            line = tuple(apply_matrix(first[0].matrix, overlap - 0.5).ravel().tolist())
            row = SeamRow(
                sections, first[0].path, second[0].path, seam.status, misses[0], misses[1], line
            )
            self.seams.append(row)
        self._add_tiles(mosaic, seams)

    def move_sections(self, shifts: Mapping[int, np.ndarray]) -> None:
        """Let the seams follow their sections."""
        self.seams = [
            seam._replace(line=tuple(np.tile(shifts[seam.sections[0]], 2) + seam.line))
            for seam in self.seams
        ]

    def _add_tiles(self, mosaic: Mosaic, seams: Sequence[Seam]) -> None:
        def edges_with(*statuses: str) -> np.ndarray:
            pairs = [seam.pair for seam in seams if seam.status in statuses]
            return np.array(pairs, int).reshape(-1, 2)

        matched = edges_with("matched")
        is_matched = np.isin(np.arange(len(mosaic)), matched)
        for body, has_match in zip(mosaic, is_matched.tolist(), strict=True):
            status = "matched" if has_match else "alone" if len(mosaic) == 1 else "unmatched"
            self.statuses.update((tile.key, status) for tile in body)
        groups = len(np.unique(component_labels(len(mosaic), matched)[is_matched]))
        if groups > 1:
            self.loose_groups[mosaic[0][0].section] = groups - 1
