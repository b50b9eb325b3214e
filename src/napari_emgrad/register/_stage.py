"""Finds out whether the stage's positions were misread: flipped, swapped, scaled or sheared.

Each of those multiplies the positions by a 2 x 2 matrix. So some listed neighbours are searched for
at every shift, and that matrix is fitted to the ones that are found.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from ..archive import Placement
from ..jobs import Job
from ._groups import Group, Painter, shifted
from ._match import find_match
from ._mosaics import Mosaic, first_tiles, shared_planes
from ._neighbours import nearest_pairs
from ._seams import tile_side

_MOST_PAIRS = 48
_NEAREST = 4
_TOLERANCE = 0.15  # of a tile's side
_LEAST_AGREEING_SHARE = 0.6
_THINNEST_SPREAD = 0.2  # Steps that spread less across their direction are those of a single row.
_NOTICEABLE = 0.08


def find_stage_matrix(painter: Painter, mosaic: Mosaic, job: Job) -> np.ndarray | None:
    """Return what the positions should be multiplied by, if the pictures show it."""
    regions = painter.regions(first_tiles(mosaic))
    centres = regions.mean(axis=1)
    pairs = nearest_pairs(centres / np.median(np.ptp(regions, axis=1), axis=0), _NEAREST + 1)
    pairs = np.random.default_rng(0).permutation(pairs)[:_MOST_PAIRS]
    planes = [each for a, b in pairs.tolist() for each in shared_planes(mosaic[a], mosaic[b], 1)]
    results = painter.run_stage(job, "Searching further", _search_everywhere, planes, len(planes))
    found = np.array([steps for steps in results if steps is not None]).reshape(-1, 2, 2)
    listed, true = found[:, 0], found[:, 1]

    tolerance = _TOLERANCE * tile_side(painter, mosaic)
    best = np.zeros(len(found), bool)
    for chosen in combinations_with_replacement(range(len(found)), 2):
        matrix = _fitted(listed[list(chosen)], true[list(chosen)])
        agrees = np.linalg.norm(listed @ matrix.T - true, axis=1) < tolerance
        if agrees.sum() > best.sum():
            best = agrees
    if not best.any() or best.mean() < _LEAST_AGREEING_SHARE:
        return None
    matrix = _fitted(listed[best], true[best])
    is_new = abs(matrix - np.eye(2)).max() > _NOTICEABLE / 2
    return matrix if is_new and np.linalg.cond(matrix) < 10 else None


def _search_everywhere(painter: Painter, tiles: tuple[Placement, Placement]) -> np.ndarray | None:
    """Return the listed step from one tile to another and the true one, if they overlap."""
    regions = painter.regions(tiles)
    listed = np.diff(regions.mean(axis=1), axis=0)[0]
    on_top = shifted(tiles[1], -listed)
    reach = float(np.ptp(regions, axis=1).max())
    match = find_match(Group(painter, tiles[:1]), Group(painter, [on_top]), reach)
    # At no shift, what the camera adds to each picture matches itself.
    if match is None or match.is_sparse or abs(match.shift).max() < _NOTICEABLE * reach:
        return None
    return np.array([listed, match.shift])


def _fitted(listed: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Fit the matrix. Across a single row, it only scales, and by as much as along the row."""
    scale = np.linalg.norm(true) / max(float(np.linalg.norm(listed)), 1e-30)
    change = np.linalg.lstsq(listed, true - scale * listed, rcond=_THINNEST_SPREAD)[0].T
    return scale * np.eye(2) + change


def restaged(painter: Painter, mosaics: Sequence[Mosaic], matrix: np.ndarray) -> list[Mosaic]:
    """Multiply the positions of each mosaic about its middle."""
    moved = []
    for mosaic in mosaics:
        centres = painter.regions(first_tiles(mosaic)).mean(axis=1)
        shifts = (centres - centres.mean(axis=0)) @ (matrix - np.eye(2)).T
        bodies = zip(mosaic, shifts, strict=True)
        moved.append([[shifted(tile, shift) for tile in body] for body, shift in bodies])
    return moved


def describe_stage(matrix: np.ndarray) -> str:
    """Say what was wrong with the positions, and which options open the tiles rightly."""
    faults = []
    if abs(matrix[0, 1] * matrix[1, 0]) > abs(matrix[0, 0] * matrix[1, 1]):
        faults.append("x and y were swapped (--swap-axes)")
        matrix = matrix[:, ::-1]
    factors = np.diag(matrix)
    if flipped := "".join(
        axis for axis, factor in zip("xy", factors[::-1], strict=True) if factor < 0
    ):
        faults.append(f"{' and '.join(flipped)} ran against the picture (--flip {flipped})")
    scale = float(np.sqrt(abs(factors.prod())))
    if abs(abs(factors) - 1).max() > _NOTICEABLE:
        faults.append(f"a unit of the list was {scale:.3g} pixels (see --overlap)")
    if abs(matrix - np.diag(factors)).max() > _NOTICEABLE * scale or not faults:
        faults.append("the rows or columns were offset sideways")
    return f"The listed positions did not fit the pictures, and were mended: {'; '.join(faults)}."
