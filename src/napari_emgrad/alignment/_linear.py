"""Solves for a small shift, turn or stretch of every section at once."""

import numpy as np
from scipy import linalg

from ._lattice import Lattice

_FAINT_TIE = 1e-6  # holds neighbours together that have no matches
_FAINT_ANCHOR = 1e-12  # The matches leave open where the stack lies as a whole.

# What each unknown adds to a 2 x 3 matrix. The stretches come last.
_SHIFTS = [[[0, 0, 1], [0, 0, 0]], [[0, 0, 0], [0, 0, 1]]]
_TURN = [[[0, -1, 0], [1, 0, 0]]]
_STRETCHES = [[[1, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 1, 0]], [[0, 1, 0], [1, 0, 0]]]
_MOVES = {"shift": _SHIFTS, "rigid": _SHIFTS + _TURN, "affine": _SHIFTS + _TURN + _STRETCHES}


def solve_linear(
    shifts: np.ndarray,
    weights: np.ndarray,
    lattice: Lattice,
    model: str,
    strains: np.ndarray,
    stiffness: float,
) -> np.ndarray:
    """Return for each section the 2 x 3 matrix that gives its displacement at any point.

    A match fixes only the difference of two displacements, so shrinking gains nothing. With the
    model "affine", each section also pays `stiffness` for its total strain, of which it has the
    2 x 2 `strains` already.
    """
    count, gaps = shifts.shape[:2]
    nodes = lattice.nodes.reshape(-1, 2)
    middle = nodes.mean(axis=0)
    radius = float(np.linalg.norm(nodes - middle, axis=1).max())
    # Scaled so, every unknown is about a number of pixels.
    to_unit = np.array([[1, 0, -middle[0]], [0, 1, -middle[1]], [0, 0, radius]]) / radius
    moves = np.array(_MOVES[model], float) @ to_unit
    size = len(moves)
    ys, xs = np.einsum("kac,nc->ank", moves, np.c_[nodes, np.ones(len(nodes))])

    def outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first[:, :, None] * second[:, None, :]

    per_weight = np.stack([outer(ys, ys), outer(ys, xs) + outer(xs, ys), outer(xs, xs)], axis=1)
    per_force = np.stack([ys, xs], axis=1).reshape(-1, size)
    diagonal = np.zeros((count, size, size))
    wanted = np.zeros((count, size))
    ties = []
    for gap in range(1, min(gaps, count - 1) + 1):
        of_gap = weights[gap:, gap - 1]
        tie = of_gap.reshape(count - gap, -1) @ per_weight.reshape(-1, size * size)
        tie = tie.reshape(-1, size, size) + _FAINT_TIE * np.eye(size)
        pull = weighted(of_gap, shifts[gap:, gap - 1]).reshape(count - gap, -1) @ per_force
        diagonal[gap:] += tie
        diagonal[:-gap] += tie
        wanted[gap:] += pull
        wanted[:-gap] -= pull
        ties.append(tie)
    diagonal += _FAINT_ANCHOR * diagonal.max() * np.eye(size)
    if model == "affine":
        costs = stiffness * np.array([1, 1, 2])
        diagonal[:, 3:, 3:] += np.diag(costs / radius**2)
        wanted[:, 3:] -= costs / radius * strains[:, [0, 1, 0], [0, 1, 1]]
    amounts = _solve_banded(diagonal, ties, wanted)
    return np.tensordot(amounts - np.r_[amounts.mean(axis=0)[:3], np.zeros(3)][:size], moves, 1)


def weighted(weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply vectors (y, x) by symmetric matrices that are given as (yy, yx, xx)."""
    return weights[..., :2] * vectors[..., :1] + weights[..., 1:] * vectors[..., 1:]


def _solve_banded(diagonal: np.ndarray, ties: list[np.ndarray], wanted: np.ndarray) -> np.ndarray:
    """Solve with the blocks `diagonal` on the diagonal, and minus the `ties` of each gap beside."""
    count, size = wanted.shape
    bands = np.zeros(((len(ties) + 1) * size, count, size))
    for gap, matrices in enumerate([diagonal, *(-tie for tie in ties)]):
        for row, column in np.ndindex(size, size):
            below = gap * size + row - column
            if below >= 0:
                bands[below, : count - gap, column] = matrices[:, row, column]
    flat = linalg.solveh_banded(bands.reshape(len(bands), -1), wanted.ravel(), lower=True)
    return flat.reshape(count, size)
