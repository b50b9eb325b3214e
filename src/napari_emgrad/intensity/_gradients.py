"""Scales each gradient of an image by a factor that depends on how steep the image is there."""

from collections.abc import Callable

import numpy as np

from ..geometry import Box
from ..multigrid import along, difference_box

Factor = Callable[[np.ndarray], np.ndarray]
"""Gives the factor for each voxel, from the squared magnitude of its gradient."""


def suppression(gain: float, sigma: float) -> Factor:
    """Make the factor that is 0 for gradients well below `sigma`, and `gain` well above it."""
    if sigma == 0:
        return lambda squares: np.full_like(squares, gain)
    return lambda squares: -gain * np.expm1(squares / (-2 * sigma**2))


def scaled_gradients(
    image: np.ndarray, box: Box, factor: Factor, blank: np.ndarray | None = None
) -> list[np.ndarray]:
    """Multiply the gradients in `box` by `factor`.

    A gradient that touches a `blank` voxel stays as it is, and does not count as steepness.
    """
    gradients = [np.diff(image, axis=axis) for axis in range(3)]
    kept = [None if blank is None else _touching(blank, axis) for axis in range(3)]
    squares = np.zeros_like(image)
    for axis, (gradient, keep) in enumerate(zip(gradients, kept, strict=True)):
        counted = gradient if keep is None else np.where(keep, 0, gradient)
        squares[along(axis, slice(-1))] += counted * counted
    factors = factor(squares)
    scaled = []
    for axis, (gradient, keep) in enumerate(zip(gradients, kept, strict=True)):
        inside = difference_box(box, axis)
        scale = factors[inside] if keep is None else np.where(keep[inside], 1, factors[inside])
        scaled.append(gradient[inside] * scale)
    return scaled


def _touching(voxels: np.ndarray, axis: int) -> np.ndarray:
    """Mark the differences along `axis` that have one of the marked `voxels` at either end."""
    return voxels[along(axis, slice(-1))] | voxels[along(axis, slice(1, None))]
