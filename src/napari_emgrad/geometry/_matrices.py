"""Applying and composing affine matrices, and fitting them to matched points."""

import numpy as np

# Points lie in a line if they spread less than this across it, as a share of their length.
_THINNEST_TRIANGLE = 0.05


def apply_matrix(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return where a 2 x 3 or 3 x 3 matrix takes some points."""
    return np.asarray(points) @ matrix[:2, :2].T + matrix[:2, 2]


def compose(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Return the 2 x 3 matrix that applies `inner` and then `outer`, which are both 2 x 3."""
    return outer @ np.vstack([inner, (0, 0, 1)])


def invert(matrix: np.ndarray) -> np.ndarray:
    """Return the 2 x 3 matrix that undoes a 2 x 3 or 3 x 3 one."""
    return np.linalg.inv(np.vstack([matrix[:2], (0, 0, 1)]))[:2]


def is_mirrored(matrix: np.ndarray) -> bool:
    """Return whether a matrix turns a picture over."""
    return bool(matrix[0, 0] * matrix[1, 1] < matrix[0, 1] * matrix[1, 0])


def enlarging_matrix(factor: float) -> np.ndarray:
    """Return the matrix from the pixels of a picture reduced by `factor` to the full picture's."""
    first_centre = (factor - 1) / 2
    return np.array([[factor, 0, first_centre], [0, factor, first_centre], [0, 0, 1]])


def rotation_matrix(angle: float, centre: np.ndarray) -> np.ndarray:
    """Return the 2 x 3 matrix that turns the y axis towards x about a point, by radians."""
    linear = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return np.column_stack([linear, centre - linear @ centre])


def rectangle_corners(region: np.ndarray) -> np.ndarray:
    """Return the outer corners of the pixels from ``region[0]`` up to ``[1]``, clockwise."""
    return region[0] - 0.5 + np.array([[0, 0], [0, 1], [1, 1], [1, 0]]) * np.ptp(region, axis=0)


def as_complex(points: np.ndarray) -> np.ndarray:
    """Write points as ``y + ix``, so that one multiplication turns and scales them."""
    return points[..., 0] + 1j * points[..., 1]


def similarity_matrices(
    turn: np.ndarray, source: np.ndarray, target: np.ndarray, mirror: bool
) -> np.ndarray:
    """Return the 3 x 3 matrices that multiply by `turn` and take `source` to `target`.

    All three are complex, as from `as_complex`. With `mirror`, x is negated first.
    """
    turn = np.asarray(turn, complex)
    x_sign = -1 if mirror else 1
    shift = target - turn * (np.conj(source) if mirror else source)
    zero = np.zeros(turn.shape)
    y_row = [turn.real, -x_sign * turn.imag, shift.real]
    x_row = [turn.imag, x_sign * turn.real, shift.imag]
    last_row = [zero, zero, np.ones(turn.shape)]
    return np.stack(y_row + x_row + last_row, axis=-1).reshape(*turn.shape, 3, 3)


def anchor_at(matrix: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return a copy of a matrix, shifted so that it takes the point `source` to `target`."""
    shifted = matrix.copy()
    shifted[:2, 2] += target - apply_matrix(matrix, source)
    return shifted


def spans_plane(points: np.ndarray) -> bool:
    """Return whether points are far enough from a line to determine an affine matrix."""
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return len(points) > 2 and bool(spreads[1] > _THINNEST_TRIANGLE * spreads[0])


def fit_matrix(source: np.ndarray, target: np.ndarray, model: str, guess: np.ndarray) -> np.ndarray:
    """Fit the 3 x 3 matrix that takes the points `source` to `target`, by least squares.

    `model` is "rigid", "similarity" or "affine"; the last gives a similarity for points in a line.
    The matrix `guess` supplies whatever else the points leave open, and the mirroring.
    """
    if len(source) == 0:
        return guess
    if len(source) == 1:
        return anchor_at(guess, source[0], target[0])
    if model == "affine" and spans_plane(source) and spans_plane(target):
        return np.vstack([fit_affine(source, target), (0, 0, 1)])

    before = as_complex(source)
    after = as_complex(target)
    mirror = is_mirrored(guess)
    centred = before - before.mean()
    turn = np.vdot(np.conj(centred) if mirror else centred, after - after.mean())
    if not turn:  # the points coincide, so they give no angle
        return anchor_at(guess, source[0], target[0])
    if model == "rigid":
        turn /= abs(turn)
    else:
        turn /= np.vdot(centred, centred).real
    return similarity_matrices(turn, before.mean(), after.mean(), mirror)


def fit_affine(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Fit a 2 x 3 matrix to points that span the plane, by least squares."""
    return np.linalg.lstsq(np.c_[source, np.ones(len(source))], target)[0].T


def without_stretch(matrix: np.ndarray, model: str, points: np.ndarray) -> np.ndarray:
    """Return the matrix that `model` allows which comes closest to `matrix` at these points."""
    if model == "affine":
        return matrix
    return fit_matrix(points, apply_matrix(matrix, points), model, matrix)
