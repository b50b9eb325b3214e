"""Warps with planted waves, and a plain way to draw through them."""

import numpy as np
from scipy import ndimage

from napari_emgrad.geometry import Warp, whole

from .archives import placed


def wavy(matrix, height=6, size=700, spacing=32):
    y, x = np.mgrid[-spacing : size + spacing : spacing, -spacing : size + spacing : spacing]
    offsets = height * np.stack([np.sin(x / 190 + y / 400), np.cos(y / 210)], axis=-1)
    return Warp(matrix, offsets.astype("f4"), np.array([-spacing, -spacing, spacing], float))


def turned(degrees, source_shape, shape, scale=1):
    """Takes the centre of the aligned frame to near that of the source."""
    matrix = placed(0, 0, degrees, scale)
    matrix[:, 2] = np.divide(source_shape[:2], 2) - matrix[:, :2] @ np.divide(shape, 2) + 0.123
    return matrix


def source_positions(warp, shape, factor=1):
    """The y and x in the source of each pixel of a level, found without any kernel."""
    y, x = np.indices(shape[:2]) * factor + (factor - 1) / 2
    points = np.tensordot(warp.matrix, [y, x, np.ones(y.shape)], 1)
    if warp.offsets is None:
        return points
    nodes = (points - warp.grid[:2, None, None]) / warp.grid[2]
    return points + [sampled(warp.offsets[..., axis], nodes) for axis in range(2)]


def sampled(picture, points, order=1):
    if picture.ndim == 3:
        return np.stack([sampled(plane, points, order) for plane in picture.transpose(2, 0, 1)], -1)
    return ndimage.map_coordinates(picture.astype(float), points, order=order, mode="nearest")


def depth_in(size, points):
    """How far each point lies within a picture; negative outside."""
    return np.minimum(points + 0.5, np.reshape(size[:2], (2, 1, 1)) - 0.5 - points).min(axis=0)


def read(source):
    return source.read(whole(source.shape))
