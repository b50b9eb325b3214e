"""Measures the *seam* between each two neighbouring bodies: how they really lie to each other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._defaults import LEAST_MAX_SHIFT, MAX_SHIFT_SHARE
from ..archive import Placement
from ..geometry import apply_matrix, compose, invert
from ..jobs import Job
from ._groups import Group, Painter, intersection, on_level, shifted, sides
from ._match import Match, find_match
from ._mosaics import Mosaic, first_tiles, shared_planes
from ._neighbours import Pair, neighbours
from ._points import PointPairs, match_points, overlap_in

_MOST_PLANES_TRIED = 12
_ENOUGH_PLANES = 3
_THINNEST_OVERLAP = 4  # pixels
_TOUCHING_OVERLAP = 1.5  # pixels
_LEAST_WEIGHED_CORRELATION = 0.05  # so that no match has a weight of zero
_ERROR_WITHOUT_BLOCKS = 0.3  # pixels of the level that confirmed the match


class Seam(NamedTuple):
    """What the overlap of two bodies shows. Unless it was matched, it has no points."""

    pair: Pair
    status: str
    """Either "matched", "failed", or "touching" for tiles that do not overlap."""
    shift: np.ndarray
    """What to add to the second's position, against the first's."""
    weight: float
    points: PointPairs
    is_sparse: bool = False
    """Whether the match rests on so few features that it may be a coincidence."""


def tile_side(painter: Painter, mosaic: Mosaic) -> float:
    """Return the shorter side of a typical tile."""
    return float(np.median(np.ptp(painter.regions(first_tiles(mosaic)), axis=1).min(axis=1)))


def measure_seams(
    painter: Painter, mosaics: Sequence[Mosaic], max_shift: float | None, job: Job
) -> list[list[Seam]]:
    """Return the seams of each mosaic. All make one stage, so no worker waits for another."""
    owners = []
    items = []
    for number, mosaic in enumerate(mosaics):
        side = tile_side(painter, mosaic)
        reach = max_shift or min(max(MAX_SHIFT_SHARE * side, LEAST_MAX_SHIFT), side / 2)
        for first, second in neighbours(painter.regions(first_tiles(mosaic)), reach / 2):
            if planes := shared_planes(mosaic[first], mosaic[second], _MOST_PLANES_TRIED):
                owners.append(number)
                items.append(((first, second), planes, reach))
    seams: list[list[Seam]] = [[] for _ in mosaics]
    measured = painter.run_stage(job, "Matching", _measure_seam, items, len(items))
    for number, seam in zip(owners, measured, strict=True):
        seams[number].append(seam)
    return seams


def _measure_seam(
    painter: Painter, item: tuple[Pair, list[tuple[Placement, Placement]], float]
) -> Seam:
    pair, planes, reach = item
    is_apart = sides(overlap_in(*planes[0])).min() < _TOUCHING_OVERLAP
    found: list[tuple[Match, PointPairs | None]] = []
    for first, second in planes:
        match = find_match(Group(painter, [first]), Group(painter, [second]), reach)
        if match is None:
            continue
        moved = shifted(second, match.shift)
        if sides(overlap_in(first, moved)).min() < _THINNEST_OVERLAP:
            continue
        if is_apart and _likeness_of_edges(painter, first, second) > match.correlation:
            continue  # Tissue that goes on into the next tile is alike without overlapping.
        found.append((match, match_points(painter, first, moved)))
        if sum(not match.is_sparse for match, _ in found) == _ENOUGH_PLANES:
            break
    if not found:
        status = "touching" if is_apart else "failed"
        return Seam(pair, status, np.zeros(2), 0, PointPairs.joined([]))

    best = max(
        (match for match, _ in found), key=lambda match: (not match.is_sparse, _weight(match))
    )
    agreeing = [
        points
        for match, points in found
        if points is not None and abs(match.shift - best.shift).max() <= 2 * match.factor
    ]
    points = PointPairs.joined(agreeing or [_single_point(*planes[0], best)])
    return Seam(pair, "matched", best.shift, _weight(best), points, best.is_sparse)


def _weight(match: Match) -> float:
    """A match is the more exact, the higher its correlation and the finer its level."""
    return max(match.correlation, _LEAST_WEIGHED_CORRELATION) ** 2 / match.factor**2


def _single_point(first: Placement, second: Placement, match: Match) -> PointPairs:
    """Stand in for the blocks, where the overlap shows too little for them."""
    moved = shifted(second, match.shift)
    middle = overlap_in(first, moved).mean(axis=0, keepdims=True)
    in_second = apply_matrix(compose(invert(moved.matrix), first.matrix), middle)
    precision = (_ERROR_WITHOUT_BLOCKS * match.factor) ** -2
    return PointPairs(middle, in_second, np.array([[precision, 0, precision]]))


def _likeness_of_edges(painter: Painter, first: Placement, second: Placement) -> float:
    """Correlate the two lines of pixels at which tiles touch. It is 0 if there is a gap."""
    regions = painter.regions([first, second])
    shared = intersection(regions[0], regions[1])
    across = int(np.diff(shared, axis=0).argmin())
    if shared[0, across] - shared[1, across] > _TOUCHING_OVERLAP:
        return 0.0
    box = on_level(shared, 1)
    box[:, across] = shared[:, across].mean().round() + np.array([-2, 2])
    lines = []
    for tile in (first, second):
        picture = painter.draw([tile], box, 1)
        counts = np.maximum(picture.covered.sum(axis=across), 1)
        line = (picture.brightness * picture.covered).sum(axis=across) / counts
        lines.append(line[4:] - line[:-4])  # This takes the shading out.
    norm = np.linalg.norm(lines[0]) * np.linalg.norm(lines[1])
    return float(lines[0] @ lines[1] / norm) if norm else 0.0
