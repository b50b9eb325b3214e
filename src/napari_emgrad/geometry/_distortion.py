"""Preparing a transform that is not affine for drawing.

Over one tile, such a transform is split into a small *bend* of the tile's own pixels, followed by
the affine matrix that fits it best. Drawing needs the inverse of both. That of the bend has no
formula, so it is tabulated on a grid.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ._matrices import fit_affine
from ._transforms import Transform, landmark_count

_FIT_NODES = 17  # along each axis of the tile
_SPLINE_FIT_NODES = 5  # fewer, since each tile may have its own spline, which is slow to apply
_OUTLINE_NODES = 33  # along each edge
_LEAST_FIELD_SPACING = 8  # pixels
_MOST_FIELD_NODES = 256  # along each axis
_COARSE_FIELD_NODES = 48
_SPARE_PIXELS = 32.5  # a run that is cut by the tile's edge is traced to its end
_NEWTON_STEPS = 8
_NEWTON_TOLERANCE = 1e-3  # pixels
_INTERPOLATION_TOLERANCE = 0.1  # pixels
_SLOPE_STEP = 0.25  # pixels
_STEEPEST_BEND = 0.75  # pixels per pixel; at 1 the tile could fold over
_LEAST_SCALE = 1e-4  # what the fit may shrink any direction to


class NotInvertible(Exception):
    """A transform folds the tile over, flattens it, or is not finite on it."""


class InverseField(NamedTuple):
    """Undoes a bend: what to add to a bent position to get the position in the stored tile."""

    displacements: np.ndarray
    """``(rows, columns, 2)``, at the nodes of a square grid."""
    grid: np.ndarray
    """The y and x of the first node, and the spacing of the nodes."""


@dataclass(frozen=True, eq=False)
class Distortion:
    """A transform over a tile of one size, as a bend followed by the matrix `fit`.

    Make one with `distortion_of`.
    """

    transform: Transform
    size: tuple[int, int]
    fit: np.ndarray

    @property
    def name(self) -> str:
        return self.transform.name

    @cached_property
    def outline(self) -> np.ndarray:
        """Points around the edge of the bent tile, before `fit` is applied."""
        corners = tile_corners(self.size)
        next_corners = np.roll(corners, -1, axis=0)
        edges = np.linspace(corners, next_corners, _OUTLINE_NODES, axis=1)
        points = edges[:, :-1].reshape(-1, 2)  # the end of an edge is the start of the next
        return points + self.bend(points)

    @cached_property
    def margin(self) -> float:
        """How many pixels the bent tile reaches beyond the straight one, with one to spare."""
        beyond = np.maximum(-0.5 - self.outline, self.outline + 0.5 - self.size)
        return max(float(beyond.max()), 0) + 1

    def inverse_field(self) -> InverseField:
        """Return the table that undoes the bend. Only those used last are kept."""
        return _inverse_field(self)

    def bend(self, points: np.ndarray) -> np.ndarray:
        """Return how far the bend moves each point.

        Beyond the tile a polynomial runs wild, so there the bend is mirrored through the edge.
        """
        far_corner = np.subtract(self.size, 0.5)
        nearest = np.clip(points, -0.5, far_corner)
        bend = self._bend_inside(nearest)
        outside = (nearest != points).any(axis=-1)
        mirrored = np.clip(2 * nearest[outside] - points[outside], -0.5, far_corner)
        bend[outside] = 2 * bend[outside] - self._bend_inside(mirrored)
        return bend

    def slopes(self, points: np.ndarray, bend: np.ndarray) -> np.ndarray:
        """Return the 2 x 2 Jacobian of the bend at each point, given the `bend` there."""
        changes = [self.bend(points + step) - bend for step in np.eye(2) * _SLOPE_STEP]
        return np.stack(changes, axis=-1) / _SLOPE_STEP

    def _bend_inside(self, points: np.ndarray) -> np.ndarray:
        return (self.transform(points) - self.fit[:, 2]) @ self._inverse_linear_fit.T - points

    @cached_property
    def _inverse_linear_fit(self) -> np.ndarray:
        return np.linalg.inv(self.fit[:, :2])


def tile_corners(size: tuple[int, int]) -> np.ndarray:
    """Return the outer corners of a tile, clockwise from the top left."""
    return np.array([[0, 0], [0, 1], [1, 1], [1, 0]]) * size - 0.5


@lru_cache(4096)
def distortion_of(transform: Transform, size: tuple[int, int]) -> Distortion:
    """Split a transform over a tile of this height and width. Raises `NotInvertible`."""
    nodes = _SPLINE_FIT_NODES if landmark_count(transform) else _FIT_NODES
    axes = (np.linspace(-0.5, side - 0.5 - _SLOPE_STEP, nodes) for side in size)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    # The comparisons are negated, so that NaN fails them.
    with np.errstate(all="ignore"):
        targets = transform(points)
        if not np.isfinite(targets).all():
            raise NotInvertible
        fit = fit_affine(points, targets)
        if not np.linalg.svd(fit[:, :2], compute_uv=False).min() > _LEAST_SCALE:
            raise NotInvertible
        distortion = Distortion(transform, size, fit)
        slopes = distortion.slopes(points, distortion.bend(points))
        if not np.linalg.norm(slopes, axis=(1, 2)).max() < _STEEPEST_BEND:
            raise NotInvertible
    return distortion


@lru_cache(256)
def _inverse_field(distortion: Distortion) -> InverseField:
    """Find the point of the tile that is bent onto each node of a grid."""
    margin = distortion.margin + _SPARE_PIXELS
    spacing = max(_LEAST_FIELD_SPACING, (max(distortion.size) + 2 * margin) / _MOST_FIELD_NODES)
    axes = [np.arange(-margin, side + margin + spacing, spacing) for side in distortion.size]
    if landmark_count(distortion.transform):
        displacements = _solve_from_coarse_grid(distortion, axes)
    else:
        displacements = _solve(distortion, axes)
    return InverseField(displacements.astype(np.float32), np.array([-margin, -margin, spacing]))


def _solve_from_coarse_grid(distortion: Distortion, axes: list[np.ndarray]) -> np.ndarray:
    """Do as `_solve` does, but interpolate between as few nodes as prove to be enough."""
    from scipy.interpolate import RectBivariateSpline

    count = _COARSE_FIELD_NODES
    while count < max(map(len, axes)):
        coarse = [np.linspace(axis[0], axis[-1], count) for axis in axes]
        solved = np.moveaxis(_solve(distortion, coarse), -1, 0)
        splines = [RectBivariateSpline(*coarse, component) for component in solved]
        middles = [(axis[1:] + axis[:-1]) / 2 for axis in coarse]
        points = _nodes(middles) + np.dstack([spline(*middles) for spline in splines])
        if abs(points + distortion.bend(points) - _nodes(middles)).max() < _INTERPOLATION_TOLERANCE:
            return np.dstack([spline(*axes) for spline in splines])
        count *= 2
    return _solve(distortion, axes)


def _solve(distortion: Distortion, axes: list[np.ndarray]) -> np.ndarray:
    """Return the displacements that undo the bend on a grid, by Newton's method."""
    nodes = _nodes(axes)
    points = nodes.copy()
    for _ in range(_NEWTON_STEPS):
        bend = distortion.bend(points)
        error = points + bend - nodes
        if abs(error).max() < _NEWTON_TOLERANCE:
            break
        jacobians = np.eye(2) + distortion.slopes(points, bend)
        points -= np.linalg.solve(jacobians, error[..., None])[..., 0]
    return points - nodes


def _nodes(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
