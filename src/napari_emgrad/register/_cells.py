"""Measures how bright each tile is, as a whole and in a few *cells* of each overlap.

All values are those after any flat field that a tile has, and before its gain and offset.
"""

from dataclasses import dataclass
from math import floor, log2
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..archive import Placement
from ..geometry import apply_matrix, invert
from ..jobs import Job
from ._groups import Painter, Sections, intersection, on_level, sides
from ._neighbours import neighbours

# The means of blocks are compared, which leaves out most of the noise and of the interpolation.
_BLOCK_SIDE = 8
_THIN_BLOCK_SIDE = 4
_LEAST_WIDTH = 40  # an overlap is drawn on the coarsest level that leaves it so many pixels wide
_FEWEST_BLOCKS = 8
_CELLS_ACROSS, _CELLS_ALONG = 3, 12
_THUMBNAIL_SIDE = 32


class Overlap(NamedTuple):
    """How two tiles show their overlap. The first axis of each array is for the two."""

    means: np.ndarray
    """Of each cell."""
    places: np.ndarray
    """The middle of each cell, in the tile's pixels."""
    deviations: np.ndarray
    correlation: float


@dataclass(frozen=True)
class Compared:
    """The tiles of one section, and what was measured on them."""

    tiles: list[Placement]
    centres: np.ndarray
    means: np.ndarray
    """Of each whole tile, as are the `deviations`. They are NaN for one that shows nothing."""
    deviations: np.ndarray
    edges: np.ndarray
    """The two tiles of each overlap."""
    overlaps: list[Overlap]

    def steps(self, tiles: list[Placement]) -> np.ndarray:
        """Return by what share the two sides of each cell differ, with these gains and offsets."""
        tones = np.array([tile.gain_offset for tile in tiles])
        steps = [np.empty(0)]
        for overlap, edge in zip(self.overlaps, self.edges, strict=True):
            first, second = overlap.means * tones[edge, :1] + tones[edge, 1:]
            steps.append(2 * abs(first - second) / np.maximum(abs(first) + abs(second), 1e-30))
        return np.concatenate(steps)


def compare_sections(painter: Painter, sections: Sections, job: Job) -> dict[int, Compared]:
    """Measure tiles that are in their right positions. All sections make up one stage."""
    tiles = [tile for of_section in sections.values() for tile in of_section]
    levels = iter(painter.run_stage(job, "Measuring", _measure_tile, tiles, len(tiles)))
    regions = {z: painter.regions(of_section) for z, of_section in sections.items()}
    pairs = {z: neighbours(regions[z], widest_gap=0) for z in sections}
    items = [(sections[z][a], sections[z][b]) for z in sections for a, b in pairs[z]]
    overlaps = iter(painter.run_stage(job, "Comparing", _compare, items, len(items)))

    compared = {}
    for z, of_section in sections.items():
        means, deviations = np.array([next(levels) for _ in of_section]).T
        found = {pair: overlap for pair in pairs[z] if (overlap := next(overlaps)) is not None}
        edges = np.array(list(found), int).reshape(-1, 2)
        centres = regions[z].mean(axis=1)
        compared[z] = Compared(of_section, centres, means, deviations, edges, list(found.values()))
    return compared


def _measure_tile(painter: Painter, tile: Placement) -> tuple[float, float]:
    factor = 2 ** max(floor(log2(min(tile.size) / _THUMBNAIL_SIDE)), 0)
    picture = painter.draw_unplaced(tile, on_level(np.array([(0, 0), tile.size]), factor), factor)
    known = picture[np.isfinite(picture)]
    if not known.size:
        return np.nan, np.nan
    changes = np.diff(picture)  # Unlike the values themselves, these do not include the shading.
    changes = changes[np.isfinite(changes)]
    return float(known.mean()), float(changes.std()) if changes.size else np.nan


def _compare(painter: Painter, tiles: tuple[Placement, Placement]) -> Overlap | None:
    """Compare the overlap of two tiles where they lie, unless it is too small."""
    regions = painter.regions(tiles)
    shared = intersection(regions[0], regions[1])
    width = sides(shared).min()
    side = _BLOCK_SIDE if width >= _LEAST_WIDTH else _THIN_BLOCK_SIDE
    if width < side:
        return None
    factor = 2 ** max(floor(log2(width / _LEAST_WIDTH)), 0)
    box = on_level(shared, factor)
    box[1] -= sides(box) % side
    pictures = np.array([painter.draw_untoned(tile, box, factor) for tile in tiles], float)
    # A frame that is thinner than this level's pixels has darkened the outermost ones.
    pictures[ndimage.maximum_filter(np.isnan(pictures), (1, 3, 3), mode="constant", cval=True)] = (
        np.nan
    )
    rows, columns = sides(box) // side
    blocks = pictures.reshape(2, rows, side, columns, side)
    in_both = np.isfinite(blocks).all(axis=0)
    sums = np.where(in_both, blocks, 0).sum(axis=(2, 4))
    pixel_counts = in_both.sum(axis=(1, 3))
    is_shared = 2 * pixel_counts >= side**2
    if is_shared.sum() < _FEWEST_BLOCKS:
        return None

    values = sums[:, is_shared] / pixel_counts[is_shared]
    indices = np.argwhere(is_shared)
    counts = np.where(sides(box) == sides(box).max(), _CELLS_ALONG, _CELLS_ACROSS)
    cell_indices = (indices - indices.min(axis=0)) * counts // (np.ptp(indices, axis=0) + 1)
    _, cells = np.unique(cell_indices @ [_CELLS_ALONG, 1], return_inverse=True)

    def in_cells(arrays: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(cells, array) for array in arrays]) / np.bincount(cells)

    middles = (box[0] + side * (in_cells(indices.T).T + 0.5)) * factor - 0.5 + painter.origin
    places = np.array([apply_matrix(invert(tile.matrix), middles) for tile in tiles])
    means = in_cells(values)
    # Within cells, since a difference in shading would pass for one in contrast.
    details = values - means[:, cells] if len(cells) >= 4 * means.shape[1] else values
    deviations = details.std(axis=1)
    correlation = float(np.corrcoef(details)[0, 1]) if deviations.all() else 0.0
    return Overlap(means.astype(np.float32), places.astype(np.float32), deviations, correlation)
