"""Decides how far the matches of a pass can be believed."""

import numpy as np

from ..kernels.blocks import precisions_of, reach_of
from ._blocks import Matches
from ._lattice import Lattice, Pass

_LEAST_ERROR = 0.5  # pixels. Tissue changes between sections, however sharp the peak.
_CLOSE = 0.25  # of the reach
_AGREEMENT_BY_CHANCE = 0.07
_OUTLYING = 2.5  # times the median misfit
_LEAST_MISFIT = 0.1  # pixels


def precisions(matches: Matches, level: Pass) -> np.ndarray:
    """Return the inverse covariance of each shift, as (yy, yx, xx) in full pixels."""
    return precisions_of(matches.weights / level.factor**2, level.block, _LEAST_ERROR)


def agreement(matches: Matches, lattice: Lattice, level: Pass) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of sections, tell how well nearby blocks agree about their shift.

    Returns the share that agree, from 0 for chance to 1, and by how many standard errors it
    exceeds chance. Blocks that overlap would agree about noise, so those are not compared.
    """
    apart = -(-level.block * level.factor // lattice.spacing)
    close = _CLOSE * reach_of(level.block) * level.factor
    has_block = matches.correlations >= 0
    has_peak = matches.correlations > 0
    compared = np.zeros(has_peak.shape[:2])
    agreeing = np.zeros_like(compared)
    for first, second in (
        (np.s_[:, :, apart:], np.s_[:, :, :-apart]),
        (np.s_[:, :, :, apart:], np.s_[:, :, :, :-apart]),
    ):
        distances = np.linalg.norm(matches.shifts[first] - matches.shifts[second], axis=-1)
        compared += (has_block[first] & has_block[second]).sum(axis=(2, 3))
        agreeing += (has_peak[first] & has_peak[second] & (distances < close)).sum(axis=(2, 3))
    chance = _AGREEMENT_BY_CHANCE
    excess = agreeing / np.maximum(compared, 1) - chance
    errors = excess * np.sqrt(compared / apart / (chance * (1 - chance)))
    return (excess / (1 - chance)).clip(0), errors


def without_outliers(weights: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    """Weigh down the matches that miss by much more than is usual, as Cauchy's loss does."""
    is_used = weights[..., 0] > 0
    if not is_used.any():
        return weights
    scale = _OUTLYING * max(float(np.median(misfits[is_used])), _LEAST_MISFIT)
    return weights / (1 + np.square(misfits / scale))[..., None]
