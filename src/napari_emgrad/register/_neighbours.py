"""Choosing the pairs of tiles that are neighbours."""

import numpy as np
from scipy.spatial import KDTree

_SHORTEST_SEAM_SHARE = 0.25  # of the smaller tile's side
_NEAREST_CANDIDATES = 16

Pair = tuple[int, int]
"""Two tiles or bodies, by their positions in a list."""


def neighbours(regions: np.ndarray, widest_gap: float) -> list[Pair]:
    """Return the pairs that share more than a corner, or would if the gap between them closed."""
    starts = regions[:, 0]
    stops = regions[:, 1]
    sizes = stops - starts
    centres = regions.mean(axis=1)
    pairs = nearest_pairs((centres - centres[0]) / np.median(sizes, axis=0), _NEAREST_CANDIDATES)
    overlaps = stops[pairs].min(axis=1) - starts[pairs].max(axis=1)  # negative for a gap
    has_seam = (overlaps > _SHORTEST_SEAM_SHARE * sizes[pairs].min(axis=1)).any(axis=1)
    is_close = (overlaps > -widest_gap).all(axis=1)
    return [(first, second) for first, second in pairs[has_seam & is_close].tolist()]


def nearest_pairs(points: np.ndarray, most: int) -> np.ndarray:
    """Pair each point with its nearest few. Each pair comes once, with its lower index first."""
    count = min(most, len(points))
    _, nearest = KDTree(points).query(points, list(range(1, count + 1)))
    pairs = np.column_stack([np.repeat(np.arange(len(points)), count), nearest.ravel()])
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return np.unique(np.sort(pairs, axis=1), axis=0)
