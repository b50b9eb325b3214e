"""Matches many small blocks in the overlap of two tiles, from coarse to fine.

Positions are in each tile's own pixels: after any distortion that it has, and before its matrix.
"""

from dataclasses import dataclass
from functools import cache
from math import floor, log2
from typing import NamedTuple

import numpy as np

from ..archive import Placement
from ..geometry import apply_matrix, compose, invert, tile_corners
from ..kernels.blocks import BlockCorrelator, precisions_of, reach_of, sample_blocks
from ._groups import Painter, Region, intersection, on_level, sides

_COARSEST_SIDES = (24, 200)  # of an overlap on the first level
_FACTOR_PER_LEVEL = 4
_SMALLEST_BLOCK, _LARGEST_BLOCK = 16, 40
_MOST_ROWS, _MOST_COLUMNS = 3, 32  # of blocks, across and along the overlap
_LEAST_COVERED_SHARE = 0.35
_SHADING_SIDE = 11
_SMOOTHING = 0.7  # pixels
_LEAST_DEVIATIONS = 7.0  # A block's correlation must exceed this, divided by its side.
_LEAST_ERROR = 0.05  # pixels, however sharp the peak
_FEWEST_BLOCKS = 3
_LEAST_OUTLIER = 1.5  # pixels of the level
_TIMES_MEDIAN = 4.0
_ROUNDS = 4
_EXPECTED_BEND = 0.003  # of the overlap's length


class PointPairs(NamedTuple):
    """Places that two tiles both show."""

    first: np.ndarray
    second: np.ndarray
    precisions: np.ndarray
    """The (yy, yx, xx) of the inverse covariance of each pair, along the first tile's axes."""

    def chosen(self, which: np.ndarray) -> "PointPairs":
        return PointPairs(self.first[which], self.second[which], self.precisions[which])

    @classmethod
    def joined(cls, parts: "list[PointPairs]") -> "PointPairs":
        empty = (np.empty((0, 2)), np.empty((0, 2)), np.empty((0, 3)))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))


def overlap_in(first: Placement, second: Placement) -> Region:
    """Return the part of the first tile that the second lies on."""
    corners = apply_matrix(compose(invert(first.matrix), second.matrix), tile_corners(second.size))
    # Of the two corners at each edge, the mean is taken, in case the tiles are a little turned.
    edges = np.sort(corners + 0.5, axis=0).reshape(2, 2, 2).mean(axis=1)
    return intersection(edges, np.array([(0, 0), first.size]))


def match_points(painter: Painter, first: Placement, second: Placement) -> PointPairs | None:
    """Match two tiles that lie roughly right. Returns None if too few blocks agree."""
    overlap = overlap_in(first, second)
    if sides(overlap).min() < _LEAST_COVERED_SHARE * _SMALLEST_BLOCK:
        return None
    mapping = _Mapping(compose(invert(second.matrix), first.matrix), overlap)
    level = None
    for factor in _factors(overlap):
        if level is None or level.factor != factor:
            level = _Level(painter, first, second, mapping, factor)
        points = level.match(mapping, mapping(level.centres))
        if len(points.first) >= _FEWEST_BLOCKS:
            mapping, is_inlier = mapping.fitted(points, factor)
            points = points.chosen(is_inlier)
    if level is None or len(points.first) < _FEWEST_BLOCKS:
        return None
    # A peak is found most exactly where it lies at no shift at all.
    points = level.match(mapping, points.second, points.first)
    return points if len(points.first) >= _FEWEST_BLOCKS else None


def _factors(overlap: Region) -> list[int]:
    """The first level comes twice, so that the match can spread from where it began."""
    room = (np.sort(sides(overlap)) / _COARSEST_SIDES).min()
    factors = [2 ** max(floor(log2(room)), 0)] * 2
    while factors[-1] > 1:
        factors.append(max(factors[-1] // _FACTOR_PER_LEVEL, 1))
    return factors


@dataclass(frozen=True)
class _Mapping:
    """From the first tile to the second: a matrix, and a polynomial over the overlap."""

    matrix: np.ndarray
    overlap: Region
    coefficients: np.ndarray | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        mapped = apply_matrix(self.matrix, points)
        return (
            mapped
            if self.coefficients is None
            else mapped + self._terms(points) @ self.coefficients
        )

    def slopes(self, points: np.ndarray) -> np.ndarray:
        return np.stack([self(points + step) - self(points) for step in np.eye(2)], axis=-1)

    def _terms(self, points: np.ndarray) -> np.ndarray:
        lengths = sides(self.overlap)
        scaled = (points - self.overlap.mean(axis=0)) / (lengths.max() / 2)
        across, along = scaled[:, np.argsort(lengths)].T
        terms = [np.ones_like(along), along, across, along**2, along * across, along**3]
        return np.column_stack(terms)

    def fitted(self, points: PointPairs, factor: int) -> tuple["_Mapping", np.ndarray]:
        """Fit the polynomial, and mark the pairs that agree with it."""
        terms = self._terms(points.first)
        moves = points.second - apply_matrix(self.matrix, points.first)
        expected = _EXPECTED_BEND * sides(self.overlap).max() * np.array([100, 5, 5, 1, 2, 1])
        misses = np.linalg.norm(points.second - self(points.first), axis=1)
        for _ in range(_ROUNDS):
            usual = max(float(np.median(misses)), _LEAST_ERROR * factor)
            weighted = terms.T / (usual**2 + misses**2)
            coefficients = np.linalg.solve(
                weighted @ terms + np.diag(expected**-2), weighted @ moves
            )
            misses = np.linalg.norm(terms @ coefficients - moves, axis=1)
        limit = max(_LEAST_OUTLIER * factor, _TIMES_MEDIAN * float(np.median(misses)))
        return _Mapping(self.matrix, self.overlap, coefficients), misses < limit


class _Level:
    """The overlap of two tiles at one reduction, and a grid of blocks on it."""

    def __init__(
        self, painter: Painter, first: Placement, second: Placement, mapping: _Mapping, factor: int
    ) -> None:
        self.factor = factor
        box = on_level(mapping.overlap, factor)
        self._side = int(np.clip(sides(box).min() // 8 * 4, _SMALLEST_BLOCK, _LARGEST_BLOCK))
        self.centres = self._to_full(_block_centres(box, self._side))

        reach = (self._side + 2 * reach_of(self._side)) * factor / 2
        seen = mapping(self.centres)
        wanted = np.array([seen.min(axis=0) - 1.5 * reach, seen.max(axis=0) + 1.5 * reach])
        second_box = on_level(intersection(wanted, np.array([(0, 0), second.size])), factor)
        second_box[1] = np.maximum(second_box[1], second_box[0] + 1)
        self._first = (painter.draw_unplaced(first, box, factor), box[0])
        self._second = (painter.draw_unplaced(second, second_box, factor), second_box[0])

    def _to_full(self, points: np.ndarray) -> np.ndarray:
        return (points + 0.5) * self.factor - 0.5

    def _blocks(
        self, picture: tuple[np.ndarray, np.ndarray], centres: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        values, corner = picture
        on_picture = (centres + 0.5) / self.factor - 0.5 - corner
        return sample_blocks(values, on_picture, np.ascontiguousarray(slopes), self._side)

    def match(
        self, mapping: _Mapping, guesses: np.ndarray, centres: np.ndarray | None = None
    ) -> PointPairs:
        """Look for the blocks at `centres`, by default all, around `guesses` in the second tile."""
        centres = self.centres if centres is None else centres
        slopes = mapping.slopes(centres)
        straight = np.broadcast_to(np.eye(2), slopes.shape)
        blocks = np.array(
            [
                self._blocks(self._first, centres, straight),
                self._blocks(self._second, guesses, slopes),
            ]
        )
        is_shared = np.isfinite(blocks).all(axis=0)
        correlator = _correlator(self._side)
        details = _without_shading(blocks, is_shared) * correlator.taper
        peaks = correlator.peaks(*map(correlator.spectra, details))

        shares = is_shared.mean(axis=(1, 2))
        is_clear = peaks[:, 5] * self._side * np.sqrt(shares) > _LEAST_DEVIATIONS
        found = guesses + np.einsum("nij,nj->ni", slopes, peaks[:, :2] * self.factor)
        precisions = precisions_of(peaks[:, 2:5] * shares[:, None], self._side, _LEAST_ERROR)
        points = PointPairs(centres, found, precisions)
        return points.chosen(is_clear & (shares >= _LEAST_COVERED_SHARE))


def _block_centres(box: Region, side: int) -> np.ndarray:
    """Spread blocks over a box, on its pixels. They do not overlap, so their errors are apart."""
    most = np.where(sides(box) == sides(box).max(), _MOST_COLUMNS, _MOST_ROWS)
    if sides(box).min() > sides(box).max() / 2:
        most[:] = round((_MOST_COLUMNS * _MOST_ROWS) ** 0.5)
    counts = np.clip(sides(box) // side, 1, most)
    axes = [
        np.rint(start + (np.arange(count) + 0.5) * length / count - side / 2) + (side - 1) / 2
        for start, length, count in zip(box[0], sides(box), counts, strict=True)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


def _without_shading(blocks: np.ndarray, is_shared: np.ndarray) -> np.ndarray:
    """Subtract the local mean of the pixels that both blocks of a pair have."""
    known = np.where(is_shared, blocks, np.float32(0))
    counts = np.maximum(is_shared.sum(axis=(1, 2), keepdims=True), 1).astype(np.float32)
    known = (known - known.sum(axis=(2, 3), keepdims=True) / counts) * is_shared
    # Blocks are small, so a matrix filters them faster than scipy does.
    offsets = np.arange(blocks.shape[-1])
    window = (abs(offsets[:, None] - offsets) <= _SHADING_SIDE // 2).astype(np.float32)
    weights = np.maximum(window @ is_shared.astype(np.float32) @ window, 1)
    return (known - window @ known @ window / weights) * is_shared


@cache
def _correlator(side: int) -> BlockCorrelator:
    return BlockCorrelator(side, _SMOOTHING)
