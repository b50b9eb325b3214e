"""Registering the tiles of one section to each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree

from .._defaults import LEAST_MAX_SHIFT, MAX_SHIFT_SHARE
from ..archive._index import Placement
from ..volume._job import Job
from ._groups import Group, Painter, sides
from ._match import match
from ._solve import carried_along, components, fit_robustly
from ._tones import compare, solve_tones

_SHORTEST_SEAM_SHARE = 0.25
_NEAREST_NEIGHBOURS = 16

Pair = tuple[int, int]
Measure = TypeVar("Measure")


@dataclass(frozen=True)
class Section:
    tiles: list[Placement]
    matched: np.ndarray
    """Whether each tile is held by a match."""
    misfits: np.ndarray
    """Of the matches that were kept, in pixels."""
    rejected: int


def moved(tile: Placement, shift: np.ndarray) -> Placement:
    matrix = tile.matrix.copy()
    matrix[:, 2] = (matrix[:, 2] + shift).round(3)
    return replace(tile, matrix=matrix)


def register_section(
    painter: Painter, tiles: Sequence[Placement], max_shift: float | None, job: Job
) -> Section:
    groups = [Group(painter, [tile]) for tile in tiles]
    side = float(np.median([sides(group.region).min() for group in groups]))
    reach = max_shift or min(max(MAX_SHIFT_SHARE * side, LEAST_MAX_SHIFT), side / 2)
    found = _measure("Matching", groups, reach, lambda a, b: match(a, b, reach), job)
    edges = np.array(list(found), int).reshape(-1, 2)
    shifts = np.array([m.shift for m in found.values()]).reshape(-1, 2)
    weights = np.array([max(m.correlation, 0.05) ** 2 / m.factor**2 for m in found.values()])
    solved, kept, misfits = fit_robustly(len(tiles), edges, shifts, weights, side)
    places = np.array([group.region.mean(axis=0) for group in groups])
    solved = carried_along(solved, places, components(len(tiles), edges[kept]))
    matched = np.isin(np.arange(len(tiles)), edges[kept])
    return Section(list(map(moved, tiles, solved)), matched, misfits[kept], int((~kept).sum()))


def with_even_tones(painter: Painter, tiles: Sequence[Placement], job: Job) -> list[Placement]:
    groups = [Group(painter, [tile]) for tile in tiles]
    gains, offsets = solve_tones(len(tiles), _measure("Comparing", groups, 0, compare, job))
    tones = (
        (g * t.tone[0], g * t.tone[1] + o) for t, g, o in zip(tiles, gains, offsets, strict=True)
    )
    return [
        replace(tile, tone=(float(f"{gain:.6g}"), float(f"{offset:.6g}")))
        for tile, (gain, offset) in zip(tiles, tones, strict=True)
    ]


def _measure(
    stage: str,
    groups: Sequence[Group],
    reach: float,
    measure: Callable[[Group, Group], Measure | None],
    job: Job,
) -> dict[Pair, Measure]:
    pairs, results = _neighbours(np.array([group.region for group in groups]), reach / 2), {}

    def work(pair: Pair) -> None:
        results[pair] = measure(groups[pair[0]], groups[pair[1]])

    job.run(stage, work, pairs, len(pairs))
    return {pair: result for pair in pairs if (result := results[pair]) is not None}


def _neighbours(regions: np.ndarray, gap: float) -> list[Pair]:
    """Those that share more than a corner, or would if they were `gap` closer."""
    centres, sizes = regions.mean(axis=1), regions[:, 1] - regions[:, 0]
    scaled = (centres - centres[0]) / np.median(sizes, axis=0)
    nearest = KDTree(scaled).query(
        scaled, list(range(1, min(_NEAREST_NEIGHBOURS, len(scaled)) + 1))
    )[1]
    pairs = np.c_[np.repeat(np.arange(len(scaled)), nearest.shape[1]), nearest.ravel()]
    pairs = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
    shared = regions[pairs, 1].min(axis=1) - regions[pairs, 0].max(axis=1)
    long_enough = (shared > _SHORTEST_SEAM_SHARE * sizes[pairs].min(axis=1)).any(axis=1)
    return [(a, b) for a, b in pairs[long_enough & (shared > -gap).all(axis=1)].tolist()]
