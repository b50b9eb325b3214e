"""Recognises the vessels of one section in the next, so that none is taken for a pin's hole.

Their pattern also tells which side is up, and often predicts the holes better than the tissue.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..geometry import apply_matrix, fit_matrix
from ._overview import Overview
from ._shapes import Hole

_SURVIVAL = 0.7  # the chance that a vessel is seen again in the next section
_CHANCE_SUPPORT = 10  # the log odds that unrelated vessels can give
_FEWEST_VESSELS = 3
_VOTERS = 12
_AS_CLEAR = 0.8  # of a hole's contrast
_GROWS_CLEAR = 0.2  # the chance that a faint spot, such as a tear, becomes a clear hole
_FEWEST_SPOTS = 3  # that a section is assumed to have


class VesselFit(NamedTuple):
    """How the pattern of the vessels lies in the new scan."""

    matrix: np.ndarray
    evidence: float
    """The log odds, beyond what chance can give."""
    drift: float | None
    """How far vessels have moved, in pixels, if their pattern was found again."""


class Vessels:
    """The `places` and `contrasts` of a piece's vessels, against the spots of a new scan."""

    def __init__(
        self, places: np.ndarray, contrasts: np.ndarray, view: Overview, radius: float, scaled: bool
    ) -> None:
        self._places = places
        self._contrasts = contrasts
        self._view = view
        self._radius = radius
        self._model = "similarity" if scaled else "rigid"
        self._area = max(int(np.count_nonzero(view.labels)), 1) * view.cell_size**2
        self._spots_per_pixel = max(len(view.spots), _FEWEST_SPOTS) / self._area

    def density_at(self, hole: Hole, fit: VesselFit) -> float:
        """Return the chance, per pixel, that a vessel like this hole would be just where it is.

        A vessel of the last section that another spot explains counts for little.
        """
        view = self._view
        is_other = np.hypot(*(view.spots - hole.centre).T) > hole.radius
        # Most natural gaps are ragged or hazy, and could not pass for a clear hole.
        contrast = view.spot_contrasts[~is_other].max(initial=0)
        alike = (view.spot_contrasts[is_other] >= _AS_CLEAR * contrast).sum()
        by_chance = max(alike, _FEWEST_SPOTS) / self._area
        if fit.drift is None:
            return by_chance
        odds = self._odds(fit.matrix, np.vstack([hole.centre, view.spots[is_other]]), fit.drift)
        could_be = np.where(self._contrasts >= _AS_CLEAR * contrast, 1, _GROWS_CLEAR)
        as_old_vessel = could_be @ (odds[:, 0] / (1 + odds[:, 1:].sum(axis=1)))
        return (1 - _SURVIVAL) * by_chance + as_old_vessel * self._spots_per_pixel

    def fit(self, matrix: np.ndarray, reach: float) -> VesselFit:
        """Look for the pattern where the tissue puts it, or else within `reach` of there."""
        near = self._fit_near(matrix, _CHANCE_SUPPORT)
        if near.drift:
            return near
        # Where the outline changes, the tissue misleads. Then the clearest vessels vote on a shift.
        expected = apply_matrix(matrix, self._places[:_VOTERS])
        shifts = (self._view.spots[: 3 * _VOTERS, None] - expected).reshape(-1, 2)
        shifts = shifts[np.hypot(*shifts.T) < reach]
        agree = cdist(shifts, shifts) < 1.5 * self._radius
        if agree.sum(axis=1).max(initial=0) < _FEWEST_VESSELS:
            return near
        moved = matrix.copy()
        moved[:2, 2] += shifts[agree[agree.sum(axis=1).argmax()]].mean(axis=0)
        far = self._fit_near(moved, _CHANCE_SUPPORT + 2 * np.log(reach / self._radius))
        return far if far.drift else near

    def _fit_near(self, matrix: np.ndarray, chance: float) -> VesselFit:
        """Match each vessel to its nearest spot. Evidence up to `chance` does not count."""
        not_found = VesselFit(matrix, 0, None)
        vessels = self._places
        spots = self._view.spots
        if min(len(vessels), len(spots)) < _FEWEST_VESSELS:
            return not_found
        if self._evidence(matrix, 1.5 * self._radius) < 0:
            return not_found
        for _ in range(3):
            distances = cdist(apply_matrix(matrix, vessels), spots)
            nearest = distances.min(axis=1)
            kept = nearest <= 1.5 * np.median(nearest)
            partners = spots[distances.argmin(axis=1)[kept]]
            matrix = fit_matrix(vessels[kept], partners, self._model, matrix)
        if kept.sum() < _FEWEST_VESSELS:
            return not_found
        freedom = 1 - 1.5 / kept.sum()  # Fitting takes up a part of the drift of a few vessels.
        drift = max(float(np.median(nearest)) / 1.2 / freedom**0.5, 0.2 * self._radius)
        # Gaps cluster in the same places on both sides, so a loose match says little.
        looseness = max(drift / self._radius, 1)
        evidence = (self._evidence(matrix, drift) - chance) / looseness
        return VesselFit(matrix, evidence, drift) if evidence > 0 else not_found

    def _odds(self, matrix: np.ndarray, spots: np.ndarray, drift: float) -> np.ndarray:
        """For each vessel and spot, return the odds that it is that spot rather than gone."""
        squared = cdist(apply_matrix(matrix, self._places), spots, "sqeuclidean") / drift**2
        density = (1 + squared / 4) ** -3 / (2 * np.pi * drift**2)
        return _SURVIVAL / (1 - _SURVIVAL) * density / self._spots_per_pixel

    def _evidence(self, matrix: np.ndarray, drift: float) -> float:
        odds = self._odds(matrix, self._view.spots, drift).sum(axis=1)
        return float(np.log((1 - _SURVIVAL) * (1 + odds)).sum())
