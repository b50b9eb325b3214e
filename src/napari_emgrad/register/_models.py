"""Fits a shift, turn or stretch to each body, and a lens to all, so that their points meet.

Both points of a pair are moved as if they lay midway between them. A move that all bodies share
then changes nothing, so shrinking the tiles gains nothing. Nor does a lens that squeezes their
edges.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, log

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..archive import Placement
from ._lens import Lens, powers_up_to
from ._points import PointPairs
from ._seams import Seam

_UNKNOWNS = {"shift": 2, "rigid": 3, "affine": 6}
_HELD_OUT = 4  # Every so many points are kept out of the fit, to check it.
_ROUNDS = 3
_OUTLYING = 3.0  # times the median miss
_EXPECTED_TURN = 0.03  # radians
_EXPECTED_STRETCH = 0.02
_LEAST_EXPECTED = 1e-4
_LEAST_FREEDOM = 0.0005
_COST_OF_FREEDOM = 0.1
_FAINT_ANCHOR = 1e-9  # The points leave open where a mosaic lies as a whole.
_LEAST_MISS = 0.03  # pixels. Below this, no model is better than another.
_COST_PER_UNKNOWN = 2.0  # times that of the Bayesian criterion, since errors are not independent

# What each unknown adds to a body's 2 x 2 matrix, after its two shifts.
_GENERATORS = np.array([[[0, -1], [1, 0]], [[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]])


@dataclass(frozen=True)
class Problem:
    """Bodies that lie roughly right, and the points that they share."""

    matrices: np.ndarray
    sizes: np.ndarray
    bodies: np.ndarray
    """For each pair of points, the numbers of its two bodies."""
    points: PointPairs
    seams: np.ndarray
    """For each pair of points, the number of its seam."""
    is_held_out: np.ndarray

    @classmethod
    def of(cls, tiles: Sequence[Placement], seams: Sequence[Seam]) -> "Problem":
        counts = [len(seam.points.first) for seam in seams]
        numbers = np.repeat(np.arange(len(seams)), counts)
        within_seam = np.arange(len(numbers)) - (np.cumsum(counts) - counts)[numbers]
        return cls(
            matrices=np.array([tile.matrix for tile in tiles]),
            sizes=np.array([tile.size for tile in tiles]),
            bodies=np.array([seam.pair for seam in seams], int).reshape(-1, 2)[numbers],
            points=PointPairs.joined([seam.points for seam in seams]),
            seams=numbers,
            is_held_out=within_seam % _HELD_OUT == 1,
        )

    def places(self, matrices: np.ndarray, lens: Lens | None = None) -> np.ndarray:
        """Return where the first and the second points lie in the frame."""
        places = []
        for bodies, points in zip(self.bodies.T, self.points[:2], strict=True):
            if lens is not None:
                points = points + self.lens_terms(lens, bodies, points) @ lens.coefficients
            places.append(_times(matrices[bodies, :, :2], points) + matrices[bodies, :, 2])
        return np.array(places)

    def misses(self, matrices: np.ndarray, lens: Lens | None = None) -> np.ndarray:
        """Return how far apart the points of each pair lie."""
        first, second = self.places(matrices, lens)
        return np.linalg.norm(second - first, axis=1)

    def lens_terms(self, lens: Lens, bodies: np.ndarray, points: np.ndarray) -> np.ndarray:
        has_lens = (self.sizes == lens.size).all(axis=1)
        return lens.terms(points) * has_lens[bodies, None]

    @cached_property
    def whitening(self) -> np.ndarray:
        """For each pair, the matrix that turns a miss in the frame into standard errors."""
        yy, yx, xx = self.points.precisions.T
        roots = np.zeros((len(yy), 2, 2))
        roots[:, 0, 0] = np.sqrt(yy)
        roots[:, 0, 1] = yx / np.sqrt(yy)
        roots[:, 1, 1] = np.sqrt(np.maximum(xx - yx**2 / yy, 0))
        roots[self.is_held_out] = 0
        return roots @ np.linalg.inv(self.matrices[:, :, :2])[self.bodies[:, 0]]


@dataclass(frozen=True)
class Fit:
    """A solution of a problem."""

    model: str
    matrices: np.ndarray
    lens: Lens | None
    cost: float
    """Weighs the misses against the number of unknowns. The lowest is the best."""


def best_fit(problem: Problem, richest: str, lenses: Sequence[Lens | None], fits_lens: bool) -> Fit:
    """Try each model up to the `richest` with each lens. A richer one must earn its unknowns."""
    models = [model for model, count in _UNKNOWNS.items() if count <= _UNKNOWNS[richest]]
    fits = (_Solver(problem, model, lens, fits_lens).solve() for model in models for lens in lenses)
    return min(fits, key=lambda fit: fit.cost)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


class _Solver:
    """Gauss and Newton's method, in which pairs that miss by far are weighed down."""

    def __init__(self, problem: Problem, model: str, lens: Lens | None, fits_lens: bool) -> None:
        self._problem = problem
        self._model = model
        self._lens = lens
        self._lens_unknowns = lens.coefficients.size if lens and fits_lens else 0
        self._values = np.zeros((len(problem.matrices), _UNKNOWNS[model]))
        """For each body: its shift, turn and stretches."""
        linear = problem.matrices[:, :, :2]
        self._centres = _times(linear, (problem.sizes - 1) / 2) + problem.matrices[:, :, 2]

    def solve(self) -> Fit:
        problem = self._problem
        is_fitted = ~problem.is_held_out
        if not is_fitted.any():
            return Fit(self._model, problem.matrices, self._lens, inf)
        for round_number in range(_ROUNDS):
            self._step(is_first=round_number == 0)

        first, second = problem.places(self._matrices(), self._lens)
        squares = np.square(_times(problem.whitening, second - first)).sum()
        floor = _LEAST_MISS**2 * np.square(problem.whitening).sum() / 2
        count = 2 * int(is_fitted.sum())
        unknowns = len(np.unique(problem.bodies)) * _UNKNOWNS[self._model] + self._lens_unknowns
        is_rich = self._model != "shift" or self._lens_unknowns
        if is_rich and count < 2 * unknowns:
            return Fit(self._model, self._matrices(), self._lens, inf)
        cost = count * log(squares + floor) + _COST_PER_UNKNOWN * unknowns * log(count)
        if self._lens is not None and self._lens_unknowns:
            # No overlap shows the middle of a tile, which a free lens would bend for a small gain.
            cost += _COST_OF_FREEDOM * count * log(self._lens.freedom / _LEAST_FREEDOM)
        return Fit(self._model, self._matrices(), self._lens, cost)

    def _matrices(self) -> np.ndarray:
        values = np.zeros((len(self._values), _UNKNOWNS["affine"]))
        values[:, : self._values.shape[1]] = self._values
        cosines, sines = np.cos(values[:, 2, None, None]), np.sin(values[:, 2, None, None])
        stretches = np.eye(2) + np.tensordot(values[:, 3:], _GENERATORS[1:], 1)
        linear = (cosines * np.eye(2) + sines * _GENERATORS[0]) @ stretches
        matrices = linear @ self._problem.matrices
        matrices[:, :, 2] += self._centres - _times(linear, self._centres) + values[:, :2]
        return matrices

    def _step(self, is_first: bool) -> None:
        problem = self._problem
        matrices = self._matrices()
        first, second = problem.places(matrices, self._lens)
        misses = _times(problem.whitening, second - first)
        lengths = np.linalg.norm(misses, axis=1)
        usual = max(float(np.median(lengths[~problem.is_held_out])), 0.1)
        # Before the first step, the misses are the model's to explain, and say nothing of noise.
        weights = np.ones(len(misses)) if is_first else 1 / np.hypot(usual, lengths / _OUTLYING)

        whitening = problem.whitening * weights[:, None, None]
        design = self._design(whitening, first, second, matrices)
        stiffness = self._stiffness(is_first)
        normal = design.T @ design
        anchor = _FAINT_ANCHOR * np.square(whitening).sum() / len(matrices)
        normal = normal + sparse.diags_array(stiffness + anchor)
        wanted = -(design.T @ (misses * weights[:, None]).ravel()) - stiffness * self._unknowns()
        options = {"SymmetricMode": True}
        step = splu(normal.tocsc(), "MMD_AT_PLUS_A", 0, options=options).solve(wanted)

        self._values += step[: self._values.size].reshape(self._values.shape)
        if self._lens is not None and self._lens_unknowns:
            change = step[self._values.size :].reshape(-1, 2)
            self._lens = replace(self._lens, coefficients=self._lens.coefficients + change)

    def _unknowns(self) -> np.ndarray:
        of_lens = self._lens.coefficients.ravel() if self._lens else np.empty(0)
        return np.concatenate([self._values.ravel(), of_lens[: self._lens_unknowns]])

    def _stiffness(self, is_first: bool) -> np.ndarray:
        """Pull each unknown towards 0, by how large its kind is expected or has proved to be."""
        stiffness = np.zeros(self._values.shape)
        matched = self._values[np.unique(self._problem.bodies)]
        for kind, expected in ((np.s_[2:3], _EXPECTED_TURN), (np.s_[3:], _EXPECTED_STRETCH)):
            if not is_first and matched[:, kind].size:
                expected = max(float(np.sqrt(np.mean(matched[:, kind] ** 2))), _LEAST_EXPECTED)
            stiffness[:, kind] = expected**-2
        if self._lens is None or not self._lens_unknowns:
            return stiffness.ravel()
        degrees = powers_up_to(self._lens.degree, 2).sum(axis=1)
        bends = self._lens.freedom * max(self._lens.size) * np.where(degrees > 3, 0.1, 1)
        return np.concatenate([stiffness.ravel(), np.repeat(bends**-2, 2)])

    def _design(
        self, whitening: np.ndarray, first: np.ndarray, second: np.ndarray, matrices: np.ndarray
    ) -> sparse.csr_array:
        """Return how each pair's whitened miss changes with each unknown."""
        problem = self._problem
        middles = (first + second) / 2
        count = len(middles)
        size = self._values.shape[1]
        slopes = []
        columns = []
        of_lens = np.zeros((count, 2, self._lens_unknowns))
        for sign, bodies, points in zip((-1, 1), problem.bodies.T, problem.points[:2], strict=True):
            arms = middles - self._centres[bodies] - self._values[bodies, :2]
            of_shape = np.einsum("kij,nj->nik", _GENERATORS[: size - 2], arms)
            slopes.append(sign * np.dstack([np.broadcast_to(np.eye(2), (count, 2, 2)), of_shape]))
            columns.append(size * bodies[:, None] + np.arange(size))
            if self._lens is not None and self._lens_unknowns:
                to_tile = np.linalg.inv(matrices[:, :, :2])[bodies]
                midway = points - sign * _times(to_tile, second - first) / 2
                terms = problem.lens_terms(self._lens, bodies, midway)
                moves = np.einsum("nij,nk->nikj", matrices[bodies, :, :2], terms)
                of_lens += sign * moves.reshape(of_lens.shape)
        columns.append(np.tile(self._values.size + np.arange(self._lens_unknowns), (count, 1)))

        values = whitening @ np.dstack([*slopes, of_lens])
        indices = np.repeat(np.hstack(columns), 2, axis=0)
        starts = np.arange(2 * count + 1) * indices.shape[1]
        shape = (2 * count, self._values.size + self._lens_unknowns)
        return sparse.csr_array((values.ravel(), indices.ravel(), starts), shape)
