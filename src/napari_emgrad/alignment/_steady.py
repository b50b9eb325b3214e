"""Keeps a block-face series from following its tissue.

Tissue that runs through the block at a slant moves a little from slice to slice, and matching
takes that for a shift. Over many slices this would shear the volume. But a block is imaged in
place, so its slices only jitter about where they belong.
"""

import numpy as np
from scipy import linalg

from ..geometry import Warp, rotation_matrix

_MOST_TURN = np.radians(1.0)  # between neighbours
_MOST_SLIDE = 0.7  # pixels a slice, for tissue
_JITTER_CORRELATION = -0.25  # of consecutive steps. It is -0.5 for jitter, and 0 for a random walk.
_JUMP = 5.0  # times the median step
_FEWEST_SECTIONS = 8


def steadied(warps: dict[int, Warp], region: np.ndarray, change: float) -> dict[int, Warp] | None:
    """Take the slow movement back out of the warps. Returns None unless they only jitter.

    `region` is where the tissue lies in the aligned frame. `change` is how far the tissue differs
    from slice to slice, in pixels. Slices that are just alike cannot mislead, and are left alone.
    """
    matrices = np.array([warp.matrix for warp in warps.values()])
    turns = np.diff(matrices[:, :, :2], axis=0)
    if len(warps) < _FEWEST_SECTIONS or np.median(abs(turns).max(axis=(1, 2))) > _MOST_TURN:
        return None
    middle = region.mean(axis=0)
    radius = float(np.linalg.norm(np.ptp(region, axis=0))) / 4
    angles = np.arctan2(
        matrices[:, 1, 0] - matrices[:, 0, 1], matrices[:, 0, 0] + matrices[:, 1, 1]
    )
    # A turn counts as a third direction, by how far it moves typical tissue.
    steps = np.diff(np.column_stack([matrices @ [*middle, 1], radius * angles]), axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    steps[lengths > _JUMP * max(np.median(lengths), _MOST_SLIDE)] = 0  # The stage has jumped.

    centred = steps - steps.mean(axis=0)
    goes_back = np.vdot(centred[1:], centred[:-1]) < _JITTER_CORRELATION * np.vdot(centred, centred)
    if not goes_back and np.median(lengths) > _MOST_SLIDE:
        return None
    jitter_variances = np.maximum(np.mean(np.diff(steps, axis=0) ** 2, axis=0) / 6, 1e-6)
    pulls = min(change, _MOST_SLIDE) ** 2 / jitter_variances + 1e-9
    positions = np.cumsum([(0, 0, 0), *steps], axis=0)
    trend = np.column_stack(list(map(_trend, positions.T, pulls)))
    if np.linalg.norm(np.diff(trend, axis=0), axis=1).mean() > _MOST_SLIDE:
        return None  # This is too fast for tissue, so the stage drifts.
    trend -= trend.mean(axis=0)
    steady = {}
    for (z, warp), slide in zip(warps.items(), trend, strict=True):
        move = rotation_matrix(-slide[2] / radius, middle)
        move[:, 2] -= np.linalg.solve(warp.matrix[:, :2], slide[:2])
        steady[z] = warp.after(move)
    return steady


def _trend(positions: np.ndarray, pull: float) -> np.ndarray:
    """Minimise the squares of the trend's steps, plus `pull` times those of the rest."""
    bands = np.array([np.full(len(positions), 2 + pull), np.full(len(positions), -1.0)])
    bands[0, [0, -1]] -= 1
    return linalg.solveh_banded(bands, pull * (positions - positions.mean(axis=0)), lower=True)
