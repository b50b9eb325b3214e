"""Estimates the flat field that all tiles share, from how their overlaps differ.

Its logarithm is a polynomial over the tile. The curved terms show within each overlap, whatever the
two gains are. The slope shows only in the gains, and is their trend, unless that is real.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ..geometry import apply_matrix
from ..layouts import Trim
from ._brightness import trends
from ._cells import Compared
from ._lens import legendre_terms, powers_up_to, to_unit_square

_DEGREE = 6
_EXPECTED = {2: 0.1, 3: 0.01, 4: 0.01, 5: 0.002, 6: 0.002}  # of a term, by its degree
_MOST_OVERLAPS = 3000
_FEWEST_CELLS = 100
_ROUNDS = 3
_MOST_LEFT = 0.85  # of the differences within overlaps. A shading that explains less is noise.
_LEAST_NOISE = 1e-3
_PICTURE_SIDE = 128


@dataclass(frozen=True)
class Shading:
    """How bright an even field looks, for tiles of one size."""

    size: tuple[int, int]
    coefficients: np.ndarray
    """Of the terms from the first degree up."""

    def at(self, points: np.ndarray) -> np.ndarray:
        on_square = apply_matrix(to_unit_square(self.size), points.reshape(-1, 2)).clip(-1, 1)
        logs = legendre_terms(on_square, _DEGREE, 1) @ self.coefficients
        return np.exp(logs).reshape(points.shape[:-1])

    def picture(self, trim: Trim) -> np.ndarray:
        """Return it as a flat field, which covers a tile's whole file."""
        shares = (np.moveaxis(np.indices((_PICTURE_SIDE,) * 2), 0, -1) + 0.5) / _PICTURE_SIDE
        return self.at(shares * (self.size + trim.lost) - 0.5 - trim.corner)

    def removed_from(self, section: Compared, mean: float = 1) -> Compared:
        """Return what would have been measured with this flat field, divided by its `mean`."""
        has_it = np.array([tile.size == self.size for tile in section.tiles])
        overlaps = []
        for overlap, edge in zip(section.overlaps, section.edges, strict=True):
            light = np.where(has_it[edge, None], self.at(overlap.places) / mean, 1)
            deviations = overlap.deviations / light.mean(axis=1)
            overlaps.append(overlap._replace(means=overlap.means / light, deviations=deviations))
        return replace(section, overlaps=overlaps)


def estimate_shading(sections: Collection[Compared], has_gains: bool) -> Shading | None:
    """Return the shading of the commonest size of tile, if the overlaps show one."""
    sizes = Counter(tile.size for section in sections for tile in section.tiles)
    (size, _), *_ = sizes.most_common()
    usable = [_bright_overlaps(section, size) for section in sections]
    overlaps = [overlap for section in usable for overlap in section.overlaps]
    to_square = to_unit_square(size)
    terms = [np.empty((0, len(powers_up_to(_DEGREE, 2))))]
    ratios = [np.empty(0)]
    for overlap in overlaps[:: len(overlaps) // _MOST_OVERLAPS + 1]:
        first, second = (
            legendre_terms(apply_matrix(to_square, p), _DEGREE, 2) for p in overlap.places
        )
        logs = np.log(overlap.means[0] / overlap.means[1])
        terms.append(first - second - (first - second).mean(axis=0))
        ratios.append(logs - logs.mean())
    if sum(map(len, ratios)) < _FEWEST_CELLS:
        return None
    curved = Shading(size, np.r_[0, 0, _fit(np.concatenate(terms), np.concatenate(ratios))])

    slopes = [_slope_in_tiles(curved.removed_from(section), has_gains) for section in usable]
    slope = np.average(slopes, axis=0, weights=[len(section.overlaps) for section in usable])
    if not slope.any() and not curved.coefficients.any():
        return None
    # The terms of the first degree are x and then y.
    return Shading(size, np.r_[(slope * size / 2)[::-1], curved.coefficients[2:]])


def _bright_overlaps(section: Compared, size: tuple[int, int]) -> Compared:
    """Keep the overlaps that have logarithms, between tiles of one size."""
    kept = [
        index
        for index, (overlap, edge) in enumerate(zip(section.overlaps, section.edges, strict=True))
        if overlap.means.min() > 0 and all(section.tiles[tile].size == size for tile in edge)
    ]
    overlaps = [section.overlaps[index] for index in kept]
    return replace(section, overlaps=overlaps, edges=section.edges[kept])


def _fit(terms: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Fit robustly. Terms that the overlaps hardly show stay near 0."""
    expected = np.array([_EXPECTED[degree] for degree in powers_up_to(_DEGREE, 2).sum(axis=1)])
    misses = ratios
    for _ in range(_ROUNDS):
        noise = max(3 * float(np.median(abs(misses))), _LEAST_NOISE)
        weighted = terms.T / (noise**2 + misses**2)
        coefficients = np.linalg.solve(weighted @ terms + np.diag(expected**-2), weighted @ ratios)
        misses = ratios - terms @ coefficients
    is_worthwhile = np.mean(abs(misses)) < _MOST_LEFT * np.mean(abs(ratios))
    return coefficients * is_worthwhile


def _slope_in_tiles(section: Compared, has_gains: bool) -> np.ndarray:
    """Return by how much the logarithm of the shading grows for each pixel of a tile."""
    if not section.overlaps:
        return np.zeros(2)
    steps = np.array([np.log(each.means[0] / each.means[1]).mean() for each in section.overlaps])
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = np.log(section.means)
    edges = section.edges
    weights = np.ones(len(steps))
    found = trends(section.centres, levels, edges, steps, weights)
    # Where the whole tiles show about this trend too, the lamp has changed instead.
    is_real = abs(found.levelling - found.wanted) < abs(found.wanted) / 2
    slope = found.wanted - has_gains * is_real * found.allowed
    return slope @ np.median([tile.matrix[:, :2] for tile in section.tiles], axis=0)
