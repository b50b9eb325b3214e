"""Finds folds and dirt: large patches in which a section is far darker than both its neighbours."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from ..geometry import Warp
from ..jobs import Job, run_stage
from ._lattice import Lattice
from ._pictures import Pictures

_SIDE = 128  # pixels of a thumbnail
_LEAST_STEP = 3  # pixels
_SECTIONS_PER_TASK = 32
_NEIGHBOURS = 2
_DARK_PERCENTILE = 10
_UNUSUAL = 1.1  # standard deviations
_NEARBY_SIDE = 7
_UNUSUAL_NEARBY = 0.4  # standard deviations
_LEAST_NEW_SHARE = 0.4
_LEAST_AREA = 0.006  # of a section
_LEAST_FOLD_LENGTH = 0.3  # of a section's side
_FOLD_SLIMNESS = 4.0
_DEVIATION_PER_QUARTILE_RANGE = 0.741


def find_damage(pictures: Pictures, warps: dict[int, Warp], job: Job) -> dict[int, str]:
    """Return "folded", "dirty" or nothing for each section of a chain."""
    if len(warps) < 3:  # It takes two to outvote a section.
        return dict.fromkeys(warps, "")
    chain = list(warps.items())
    step = max(round(pictures.typical_side / _SIDE), _LEAST_STEP)
    starts = range(0, len(chain), _SECTIONS_PER_TASK)

    def batch_from(start: int) -> tuple[int, Sequence[tuple[int, Warp]]]:
        first = max(start - _NEIGHBOURS, 0)
        return start - first, chain[first : start + _SECTIONS_PER_TASK + _NEIGHBOURS]

    task = partial(_inspect_batch, pictures, step)
    found = run_stage(job, "Inspecting", task, map(batch_from, starts), len(starts))
    return dict(zip(warps, (damage for batch in found for damage in batch), strict=True))


def _inspect_batch(
    pictures: Pictures, step: int, batch: tuple[int, Sequence[tuple[int, Warp]]]
) -> list[str]:
    first, chain = batch
    sections, warps = zip(*chain, strict=True)
    lattice = Lattice.covering(warps, pictures.regions[list(sections)], step, 1)
    thumbnails = [
        _standardised(pictures[z].draw(warp, lattice.first, lattice.spacing, lattice.shape))
        for z, warp in chain
    ]
    found = []
    for index in range(first, min(first + _SECTIONS_PER_TASK, len(chain))):
        nearest = sorted(range(len(chain)), key=lambda other: abs(other - index))[1:3]
        found.append(_damage_of(thumbnails[index], [thumbnails[other] for other in nearest]))
    return found


def _standardised(picture: np.ndarray) -> np.ndarray:
    """Remove what flicker does to a whole section."""
    known = picture[np.isfinite(picture)]
    if not known.size:
        return picture
    low, median, high = np.percentile(known, [25, 50, 75])
    deviation = max(_DEVIATION_PER_QUARTILE_RANGE * (high - low), known.std() / 2)
    return (picture - median) / (deviation or 1)


def _damage_of(picture: np.ndarray, neighbours: list[np.ndarray]) -> str:
    darker_neighbour = np.minimum(*neighbours)
    is_shared = np.isfinite(darker_neighbour)
    if not is_shared.any():
        return ""
    is_dark = picture < np.percentile(np.array(neighbours)[:, is_shared], _DARK_PERCENTILE)
    is_unusual = darker_neighbour - picture > _UNUSUAL
    labels, _ = ndimage.label(is_dark & is_unusual, np.ones((3, 3)))
    darkest_nearby = ndimage.minimum_filter(
        np.nan_to_num(darker_neighbour, nan=np.inf), _NEARBY_SIDE
    )
    is_new = darkest_nearby - picture > _UNUSUAL_NEARBY
    area = np.isfinite(picture).sum()
    sizes = np.bincount(labels.ravel())[1:]
    damage = ""
    for label in 1 + np.flatnonzero(sizes >= max(_LEAST_AREA * area, 16)):
        if is_new[labels == label].mean() < _LEAST_NEW_SHARE:
            continue  # This is a dark structure that has only moved.
        points = np.argwhere(labels == label)
        width, length = np.sqrt(12 * np.linalg.eigvalsh(np.cov(points.T)).clip(0))
        if length > _LEAST_FOLD_LENGTH * np.sqrt(area) and length > _FOLD_SLIMNESS * width:
            return "folded"
        damage = "dirty"
    return damage
