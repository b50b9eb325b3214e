"""Keeps a block-face series from following its tissue.

Tissue that runs through the block at a slant moves a little from slice to slice, and matching
takes that for a shift. Over many slices this would shear the volume. But a block is imaged in
place, so its slices only jitter about where they belong.
"""

import numpy as np
from scipy import linalg

from ..geometry import Warp

_MOST_TURN = np.radians(1.0)  # between neighbours
_MOST_SLIDE = 0.7  # pixels a slice, for tissue
_JITTER_CORRELATION = -0.25  # of consecutive steps. It is -0.5 for jitter, and 0 for a random walk.
_JUMP = 5.0  # times the median step
_FEWEST_SECTIONS = 8


def steadied(warps: dict[int, Warp], middle: np.ndarray, change: float) -> dict[int, Warp] | None:
    """Take the slow movement back out of the warps. Returns None unless they only jitter.

    `middle` is a point of the tissue in the aligned frame. `change` is how far the tissue differs
    from slice to slice, in pixels. Slices that are just alike cannot mislead, and are left alone.
    """
    matrices = np.array([warp.matrix for warp in warps.values()])
    turns = np.diff(matrices[:, :, :2], axis=0)
    if len(warps) < _FEWEST_SECTIONS or np.median(abs(turns).max(axis=(1, 2))) > _MOST_TURN:
        return None
    steps = np.diff(matrices @ [*middle, 1], axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    steps[lengths > _JUMP * max(np.median(lengths), _MOST_SLIDE)] = 0  # The stage has jumped.

    centred = steps - steps.mean(axis=0)
    goes_back = np.vdot(centred[1:], centred[:-1]) < _JITTER_CORRELATION * np.vdot(centred, centred)
    if not goes_back and np.median(lengths) > _MOST_SLIDE:
        return None
    jitter_variance = max(float(np.mean(np.diff(steps, axis=0) ** 2)) / 6, 1e-6)
    positions = np.cumsum([(0, 0), *steps], axis=0)
    trend = _trend(positions, pull=min(change, _MOST_SLIDE) ** 2 / jitter_variance + 1e-9)
    if np.linalg.norm(np.diff(trend, axis=0), axis=1).mean() > _MOST_SLIDE:
        return None  # This is too fast for tissue, so the stage drifts.
    trend -= trend.mean(axis=0)
    return {
        z: warp.after(np.column_stack([np.eye(2), -np.linalg.solve(warp.matrix[:, :2], slide)]))
        for (z, warp), slide in zip(warps.items(), trend, strict=True)
    }


def _trend(positions: np.ndarray, pull: float) -> np.ndarray:
    """Minimise the squares of the trend's steps, plus `pull` times those of the rest."""
    bands = np.array([np.full(len(positions), 2 + pull), np.full(len(positions), -1.0)])
    bands[0, [0, -1]] -= 1
    return linalg.solveh_banded(bands, pull * (positions - positions.mean(axis=0)), lower=True)
