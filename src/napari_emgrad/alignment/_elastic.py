"""Solves for a smooth displacement of every section at once.

Each section pays for strain and bending against its own shape, and none is the reference. So the
stack takes the mean shape of its sections, and neither shrinks nor drifts.
"""

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from ..kernels.elastic import add_match_forces, add_shape_forces
from ._linear import weighted

_MOST_STEPS = 20
_TOLERANCE = 0.01


def solve_elastic(
    shifts: np.ndarray,
    weights: np.ndarray,
    shapes: np.ndarray,
    stiffness: float,
    bending: float,
    held: list[int],
    guess: np.ndarray,
) -> np.ndarray:
    """Return each section's displacement at each node, by conjugate gradients from a `guess`.

    `shapes` are the displacements that the sections have already. Those in `held` get no more.
    """
    shape = shapes.shape

    def forces(flat: np.ndarray) -> np.ndarray:
        field = np.ascontiguousarray(flat, np.float32).reshape(shape)
        out = np.zeros_like(field)
        add_match_forces(field, weights, out)
        add_shape_forces(field, stiffness, bending, out)
        out[held] = 0
        return out.ravel()

    wanted = np.zeros_like(shapes)
    add_shape_forces(-shapes, stiffness, bending, wanted)
    for gap in range(1, weights.shape[1] + 1):
        pull = weighted(weights[gap:, gap - 1], shifts[gap:, gap - 1])
        wanted[gap:] += pull
        wanted[:-gap] -= pull
    wanted[held] = 0

    size = (shapes.size, shapes.size)
    preconditioner = _Preconditioner(weights, stiffness, bending, held)
    solution, _ = cg(
        LinearOperator(size, forces, dtype=np.float32),
        wanted.ravel(),
        guess.ravel(),
        rtol=_TOLERANCE,
        maxiter=_MOST_STEPS,  # The next pass goes on from wherever this one stops.
        M=LinearOperator(size, preconditioner, dtype=np.float32),
    )
    return solution.reshape(shape)


class _Preconditioner:
    """Solves the problem as if all matches had the same weight, which cosines make diagonal."""

    def __init__(
        self, weights: np.ndarray, stiffness: float, bending: float, held: list[int]
    ) -> None:
        depth, gaps, rows, columns, _ = weights.shape
        self._shape = (depth, rows, columns, 2)
        self._held = held
        # A lattice is small, so matrices are quicker than transforms of an awkward length.
        self._row_cosines = fft.dct(np.eye(rows, dtype=np.float32), axis=0, norm="ortho")
        column_cosines = fft.dct(np.eye(columns), norm="ortho")
        self._column_cosines = np.kron(column_cosines, np.eye(2)).astype(np.float32)

        along_z = np.zeros(depth)
        for gap in range(1, gaps + 1):
            sizes = (weights[:, gap - 1, ..., 0] + weights[:, gap - 1, ..., 2]) / 2
            if sizes.any():
                along_z += sizes[sizes > 0].mean() * _eigenvalues(depth, gap)
        down = _eigenvalues(rows)[:, None]
        across = _eigenvalues(columns)
        stretching = np.stack([down + across / 2, down / 2 + across], axis=-1)
        in_plane = stiffness * stretching + bending * (down**2 + across**2)[..., None]
        in_plane[0, 0] = in_plane[0, 1].min()  # The linear solve has dealt with shifts.
        self._inverse = (1 / (along_z[:, None, None, None] + in_plane)).astype(np.float32)

    def __call__(self, flat: np.ndarray) -> np.ndarray:
        depth, rows, _, _ = self._shape
        sheets = self._row_cosines @ flat.reshape(depth, rows, -1) @ self._column_cosines
        spectrum = fft.dct(sheets, axis=0, norm="ortho") * self._inverse.reshape(sheets.shape)
        sheets = fft.idct(spectrum, axis=0, norm="ortho")
        sheets = self._row_cosines.T @ sheets @ self._column_cosines.T
        sheets[self._held] = 0
        return sheets.ravel()


def _eigenvalues(count: int, gap: int = 1) -> np.ndarray:
    """Return what the second difference over `gap` multiplies each cosine by."""
    return 2 - 2 * np.cos(np.pi * gap * np.arange(count) / count)
