"""Lays samples of one section onto the picture of another, and measures or improves the fit.

Samples are `points`, as rows of y and x, with their `values`. A matrix is 3 x 3, and takes the
points to pixels of the `image`.
"""

import numpy as np
from numba import njit

_OUTLIER = 0.25  # a misfit at which a sample counts half
_MOST_STEPS = 20
_DAMPING = 1e-3
_LARGEST_RESCALING = 0.05  # in one step, as a logarithm
_CONVERGED = 0.02  # pixels, at 100 pixels from the pivot
_TURN, _SCALE, _SHIFT_Y, _SHIFT_X, _GAIN, _OFFSET = range(6)
_UNKNOWNS = 6


@njit(nogil=True, cache=True, inline="always")
def _interpolate(image: np.ndarray, y: float, x: float) -> tuple[float, float, float]:
    """Return the bilinear value and its slopes along y and x. The value is NaN outside."""
    if not (0 <= y < image.shape[0] - 1 and 0 <= x < image.shape[1] - 1):
        return np.nan, 0.0, 0.0
    row, column = int(y), int(x)
    down, across = y - row, x - column
    left = image[row, column] * (1 - down) + image[row + 1, column] * down
    right = image[row, column + 1] * (1 - down) + image[row + 1, column + 1] * down
    upper = image[row, column] * (1 - across) + image[row, column + 1] * across
    lower = image[row + 1, column] * (1 - across) + image[row + 1, column + 1] * across
    return left + (right - left) * across, lower - upper, right - left


@njit(nogil=True, cache=True, inline="always")
def _moved(matrix: np.ndarray, points: np.ndarray, index: int) -> tuple[float, float]:
    y = matrix[0, 0] * points[index, 0] + matrix[0, 1] * points[index, 1] + matrix[0, 2]
    x = matrix[1, 0] * points[index, 0] + matrix[1, 1] * points[index, 1] + matrix[1, 2]
    return y, x


@njit(nogil=True, cache=True)
def correlations(
    image: np.ndarray, points: np.ndarray, values: np.ndarray, matrices: np.ndarray
) -> np.ndarray:
    """Correlate the samples with the image under each matrix.

    The result is 0 for a matrix that puts half of the points outside the image.
    """
    out = np.zeros(len(matrices))
    for index, matrix in enumerate(matrices):
        count = sum_seen = sum_values = squares_seen = squares_values = products = 0.0
        for sample in range(len(points)):
            y, x = _moved(matrix, points, sample)
            seen = _interpolate(image, y, x)[0]
            value = values[sample]
            if not np.isnan(seen):
                count += 1
                sum_seen += seen
                sum_values += value
                squares_seen += seen * seen
                squares_values += value * value
                products += seen * value
        variance_seen = count * squares_seen - sum_seen * sum_seen
        variance_values = count * squares_values - sum_values * sum_values
        variances = variance_seen * variance_values
        if 2 * count > len(points) and variances > 1e-9:
            out[index] = (count * products - sum_seen * sum_values) / np.sqrt(variances)
    return out


@njit(nogil=True, cache=True)
def fit_pose(
    image: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    start: np.ndarray,
    pivot: np.ndarray,
    free: np.ndarray,
) -> np.ndarray:
    """Improve the matrix `start` by Gauss-Newton steps that turn about `pivot` in the image.

    `free` has a 1 or a 0 for whether the samples may turn, scale and shift. A gain and an offset
    of the values are fitted too, and samples that disagree much count for little.
    """
    matrix = start.copy()
    gain = 1.0
    offset = 0.0
    slopes = np.empty(_UNKNOWNS)
    for _ in range(_MOST_STEPS):
        normal = np.zeros((_UNKNOWNS, _UNKNOWNS))
        right_side = np.zeros(_UNKNOWNS)
        for sample in range(len(points)):
            y, x = _moved(matrix, points, sample)
            seen, slope_y, slope_x = _interpolate(image, y, x)
            if np.isnan(seen):
                continue
            y, x = y - pivot[0], x - pivot[1]
            slopes[_TURN] = (slope_x * y - slope_y * x) * free[0]
            slopes[_SCALE] = (slope_y * y + slope_x * x) * free[1]
            slopes[_SHIFT_Y] = slope_y * free[2]
            slopes[_SHIFT_X] = slope_x * free[2]
            slopes[_GAIN] = -values[sample]
            slopes[_OFFSET] = -1.0
            misfit = gain * values[sample] + offset - seen
            weight = 1 / (1 + (misfit / _OUTLIER) ** 2)
            for i in range(_UNKNOWNS):
                right_side[i] += weight * slopes[i] * misfit
                for j in range(i + 1):
                    normal[i, j] += weight * slopes[i] * slopes[j]
        for i in range(_UNKNOWNS):
            normal[i, i] += _DAMPING
            for j in range(i):
                normal[j, i] = normal[i, j]
        change = np.linalg.solve(normal, right_side)

        gain += change[_GAIN]
        offset += change[_OFFSET]
        scale = np.exp(min(max(change[_SCALE], -_LARGEST_RESCALING), _LARGEST_RESCALING))
        cos = scale * np.cos(change[_TURN])
        sin = scale * np.sin(change[_TURN])
        matrix[0, 2] -= pivot[0]
        matrix[1, 2] -= pivot[1]
        for column in range(3):
            to_y, to_x = matrix[0, column], matrix[1, column]
            matrix[0, column] = cos * to_y - sin * to_x
            matrix[1, column] = sin * to_y + cos * to_x
        matrix[0, 2] += pivot[0] + change[_SHIFT_Y]
        matrix[1, 2] += pivot[1] + change[_SHIFT_X]

        turned = max(abs(change[_TURN]), abs(change[_SCALE]))
        shifted = max(abs(change[_SHIFT_Y]), abs(change[_SHIFT_X]))
        if 100 * turned + shifted < _CONVERGED:
            break
    return matrix
