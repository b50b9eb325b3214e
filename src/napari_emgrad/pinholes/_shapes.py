"""Reads a hole's centre from the shape of a fill and the points on its rim."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

# The shape of a fill.
_FEWEST_RIM_POINTS = 8
_LEAST_SOLIDITY = 0.9  # its share of its convex hull
_MOST_ELONGATION = 2.3  # its length over its width

# Circles on a rim.
_CIRCLES_PER_SPAN = 48
_SPANS = np.array([0.7, 1.3, 2.0])  # in radii, between the rim points that a circle is laid through
_SMALLEST_CIRCLE, _LARGEST_CIRCLE = 0.75, 1.3  # of the expected radius
_SECTORS = 32
_LEAST_OF_RIM = 0.45  # the share of a circle that must be there
_MOST_OF_RIM = 0.75  # with more, the circle is trusted over the barycentre


@dataclass(frozen=True)
class Hole:
    """A measured hole, which may be a pin's or a vessel."""

    centre: np.ndarray
    radius: float
    whole: bool = True
    """False if only a part of its rim was there to measure."""
    circular: bool = True

    @property
    def uncertainty(self) -> float:
        """How far off the centre may be, in pixels."""
        return 0.15 + (0.01 if self.whole else 0.02) * self.radius

    def distance_to(self, point: np.ndarray) -> float:
        """Return the distance from the centre to a point."""
        return np.hypot(*(self.centre - point))


def holes_in(
    filled: np.ndarray, rim: np.ndarray, radius: float, leaks: bool
) -> tuple[list[Hole], str]:
    """Return the holes that a fill's shape stands for, or else why there are none."""
    if len(rim) < _FEWEST_RIM_POINTS:
        return [], "is too small for a hole"
    barycentre = Hole(np.argwhere(filled).mean(axis=0), float(np.sqrt(filled.sum() / np.pi)))
    tolerance = _tolerance(radius)
    misfit = np.hypot(*(rim - barycentre.centre).T) - barycentre.radius
    if not leaks and abs(misfit - misfit.mean()).max() < 1.5 * tolerance:
        return [barycentre], ""

    oval = replace(barycentre, circular=False)
    if not leaks and not _is_long(rim) and _misfit_of_ellipse(filled, rim) < 0.6 * tolerance:
        return [replace(oval, circular=np.ptp(misfit) < 0.25 * oval.radius)], ""
    circles = circles_on_rim(filled, rim, radius, np.zeros_like(filled))
    is_convex = not leaks and _is_convex(filled, rim)
    is_compact = is_convex and not _is_long(rim)
    has_good_circle = any(circle.share_of_rim > _MOST_OF_RIM for circle in circles)
    # A circle that lies well within a convex fill is only one end of an oval.
    is_one_end = all(circle.hole.radius < 0.93 * oval.radius for circle in circles)
    if is_compact and (oval.radius < 1.06 * radius or is_one_end) and not has_good_circle:
        return [oval], ""
    if circles:
        return [circle.hole for circle in circles], ""
    if is_compact:
        return [oval], ""
    if leaks:
        return [], "leaks into a gap or the background"
    if is_convex:
        return [], "is too long for a hole"
    return [], "is concave, so torn or more than one hole"


def _tolerance(radius: float) -> float:
    """Return how far a point of a rim may be from its circle, in pixels."""
    return max(0.45, 0.03 * radius)


def _misfit_of_ellipse(filled: np.ndarray, rim: np.ndarray) -> float:
    """Return the RMS distance of a rim from the ellipse that has the moments of its fill."""
    pixels = np.argwhere(filled)
    arms = rim - pixels.mean(axis=0)
    shape = np.linalg.inv(4 * (np.cov(pixels.T, bias=True) + np.eye(2) / 12))
    relative = np.sqrt(((arms @ shape) * arms).sum(axis=1)).clip(1e-6)
    return float(np.std(np.hypot(*arms.T) * (1 - 1 / relative)))


def _is_convex(filled: np.ndarray, rim: np.ndarray) -> bool:
    return filled.sum() > _LEAST_SOLIDITY * ConvexHull(rim, qhull_options="QJ").volume


def _is_long(rim: np.ndarray) -> bool:
    narrow, wide = np.linalg.eigvalsh(np.cov(rim.T))
    return wide >= _MOST_ELONGATION**2 * narrow


class Circle(NamedTuple):
    """A hole that was fitted to a part of its rim."""

    hole: Hole
    share_of_rim: float


def circles_on_rim(
    filled: np.ndarray, rim: np.ndarray, radius: float, hidden: np.ndarray
) -> list[Circle]:
    """Find up to two circles of about this radius that parts of a rim lie on.

    Nothing is known of the `hidden` pixels.
    """
    tolerance = _tolerance(radius)
    circles: list[Circle] = []
    points = rim[:, 0] + 1j * rim[:, 1]
    for _ in range(2):
        on_circle = _points_on_best_circle(points, radius, tolerance)
        if on_circle is None:
            break
        for _ in range(3):
            y, x, size = _fit_circle(points[on_circle])
            arms = points - (y + 1j * x)
            on_circle = abs(abs(arms) - size) < tolerance
        sectors = min(_SECTORS, int(4 * radius))
        share = len(np.unique(np.angle(arms[on_circle]) * sectors // (2 * np.pi))) / sectors
        hole = Hole(np.array([y, x]), float(size), whole=False)
        is_new = all(other.hole.distance_to(hole.centre) > 0.5 * size for other in circles)
        is_enough = share >= _LEAST_OF_RIM and size > 0.6 * radius
        if is_enough and is_new and _is_bulge(filled, hidden, hole):
            circles.append(Circle(hole, share))
        points = points[~on_circle]
    return circles


def _points_on_best_circle(
    points: np.ndarray, radius: float, tolerance: float
) -> np.ndarray | None:
    """Lay circles through triples of complex points, and mark those on the one that meets most."""
    if len(points) < _FEWEST_RIM_POINTS:
        return None
    # Neighbours are likely to lie on the same circle, however long the rest of the rim is.
    middles = np.linspace(0, len(points), _CIRCLES_PER_SPAN, endpoint=False)[:, None]
    a, b, c = (
        points.take((middles + side * _SPANS * radius).astype(int).ravel(), mode="wrap")
        for side in (-1, 0, 1)
    )
    with np.errstate(all="ignore"):  # three points may be in line
        ratio = (c - a) / (b - a)
        centres = a + (b - a) * (ratio - abs(ratio) ** 2) / (2j * ratio.imag)
        radii = abs(a - centres)
    fits = (radii > _SMALLEST_CIRCLE * radius) & (radii < _LARGEST_CIRCLE * radius)
    if not fits.any():
        return None
    on_circles = abs(abs(points - centres[fits, None]) - radii[fits, None]) < tolerance
    return on_circles[on_circles.sum(axis=1).argmax()]


def _fit_circle(points: np.ndarray) -> tuple[float, float, float]:
    """Return the y, x and radius of the least-squares circle through complex points."""
    terms = np.c_[2 * points.real, 2 * points.imag, np.ones(len(points))]
    y, x, constant = np.linalg.lstsq(terms, abs(points) ** 2)[0]
    return y, x, np.sqrt(max(constant + y * y + x * x, 0))


def _is_bulge(filled: np.ndarray, hidden: np.ndarray, hole: Hole) -> bool:
    """Tell whether a circle is filled inside and has tissue all round it or round one side.

    The two sides of a crack also fit a circle, but fail this test.
    """
    rows, columns = np.ogrid[: filled.shape[0], : filled.shape[1]]
    distance = np.hypot(rows - hole.centre[0], columns - hole.centre[1])
    ring_radius = 1.2 * hole.radius + 0.5
    disc = filled[(distance < 0.9 * hole.radius) & ~hidden]
    tissue = np.argwhere((abs(distance - ring_radius) < 0.5) & (hidden | ~filled))
    share = len(tissue) / (2 * np.pi * ring_radius)
    if disc.sum() <= 0.85 * disc.size or share < _LEAST_OF_RIM:
        return False
    is_one_sided = hole.distance_to(tissue.mean(axis=0)) > 0.3 * ring_radius
    return share > 0.66 or is_one_sided
