"""Measures a hole at full resolution, from a point inside it or from a click near it.

A hole is filled from that point. Its centre is the barycentre of the fill, or, if the fill leaks
or is concave, the centre of a circle that is fitted to its rim.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from .._errors import EmgradError
from .._units import format_shape
from ..formats import read_scan
from ..kernels.scan import flood_fill
from ._overview import Overview
from ._scans import reduced, reduction

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_LEAST_CONTRAST = 3.0  # grey levels
_PALE_CONTRAST = 25.0  # grey levels. Paler tissue is smoothed more.

# The shape of a fill.
_FEWEST_RIM_POINTS = 8
_LEAST_SOLIDITY = 0.9  # its share of its convex hull
_MOST_ELONGATION = 2.0  # its length over its width

# Circles on a rim.
_TRIPLES = np.random.default_rng(0).random((160, 3))  # of rim points, to lay circles through
_SMALLEST_CIRCLE, _LARGEST_CIRCLE = 0.75, 1.3  # of the expected radius
_SECTORS = 32
_LEAST_OF_RIM = 0.45  # the share of a circle that must be there
_MOST_OF_RIM = 0.75  # with more, the circle is trusted over the barycentre

# Clicks.
_LARGEST_RADIUS = 0.04  # of the scan's longer side
_SMALLEST_RADIUS = 1.9  # pixels
_GAPS_TRIED = 6
_FARTHEST_GAP = 3  # in radii of that gap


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


@dataclass(frozen=True)
class Fill:
    """The area that was filled from one point, and the holes that were measured in it."""

    holes: list[Hole] = field(default_factory=list)
    problem: str = ""
    """Why there are no holes, in words that follow "the hole"."""
    mask: np.ndarray | None = None
    corner: tuple[int, ...] = (0, 0)
    """Where the mask's first pixel is in the scan."""


def measure(pixels: np.ndarray, start: np.ndarray, radius: float, gain: float) -> Fill:
    """Measure the hole of about this radius that a point of a scan is in.

    `gain` brings the scan to 8-bit grey levels in which tissue is higher than glass.
    """
    grey, corner = _window(pixels, start, 2.3 * radius + 3, gain)
    y, x = np.ogrid[: grey.shape[0], : grey.shape[1]]
    distance = np.sqrt((y + corner[0] - start[0]) ** 2 + (x + corner[1] - start[1]) ** 2)
    core = np.sort(grey[distance <= max(0.5 * radius, 1)])
    ring = np.sort(grey[abs(distance - 1.6 * radius - 1) < 0.3 * radius + 0.5])
    if not len(core) or not len(ring):
        return Fill(problem="is outside the scan")
    glass = core[len(core) // 3]
    contrast = ring[int(0.65 * len(ring))] - glass
    if contrast < _LEAST_CONTRAST:
        return Fill(problem="has no edge round it")

    excess = _excess_over_edge(grey, glass, contrast, radius)
    is_empty = excess < 0
    nearest_empty = int(np.where(is_empty, distance, np.inf).argmin())
    filled = flood_fill(is_empty, *divmod(nearest_empty, grey.shape[1]))
    leaks = bool(filled[[0, -1]].any() or filled[:, [0, -1]].any())
    if not leaks:  # dust in the hole is part of it
        filled = ~flood_fill(~filled, 0, 0)
    holes, problem = _holes_in(filled, _rim(filled, excess), radius, leaks)
    in_scan = [replace(hole, centre=hole.centre + corner) for hole in holes]
    return Fill(in_scan, problem, filled, tuple(corner.tolist()))


def _window(
    pixels: np.ndarray, centre: np.ndarray, reach: float, gain: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the smoothed brightness round a point, times `gain`, and the window's corner."""
    middle = np.clip(centre, 0, np.subtract(pixels.shape[:2], 1))
    low = np.maximum(np.rint(middle - reach), 0).astype(int)
    high = np.rint(middle + reach + 1).astype(int)
    window = pixels[low[0] : high[0], low[1] : high[1]].astype(np.float32)
    # JPEG's colour is too blurred to help.
    grey = window @ _LUMA if window.shape[2] == 3 else window[..., 0]
    return ndimage.gaussian_filter(grey * np.float32(gain), 0.8, truncate=2.5), low


def _excess_over_edge(grey: np.ndarray, glass: float, contrast: float, radius: float) -> np.ndarray:
    """Return a picture that is negative in the hole, and crosses zero at its edge."""
    if contrast < _PALE_CONTRAST:
        sigma = min(0.2 * radius, 2.5) * (1 - contrast / _PALE_CONTRAST) ** 0.5
        grey = ndimage.gaussian_filter(grey, sigma)
    # The edge is at half of the tissue just beside it, or a darker side would push the centre away.
    beside = ndimage.maximum_filter(grey, 5) - glass
    return grey - glass - 0.5 * beside.clip(0.6 * contrast, 1.3 * contrast)


def _rim(filled: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return the points between filled and unfilled pixels at which `excess` crosses zero."""
    points = []
    for down, across in ((1, 0), (0, 1)):
        rows, columns = np.subtract(filled.shape, (down, across))
        y, x = np.nonzero(filled[:rows, :columns] != filled[down:, across:])
        here = abs(excess[y, x])
        there = abs(excess[y + down, x + across])
        points.append(np.c_[y, x] + np.outer(here / (here + there + 1e-9), (down, across)))
    return np.concatenate(points)


def _holes_in(
    filled: np.ndarray, rim: np.ndarray, radius: float, leaks: bool
) -> tuple[list[Hole], str]:
    """Return the holes that a fill's shape stands for, or else why there are none."""
    if len(rim) < _FEWEST_RIM_POINTS:
        return [], "is too small for a hole"
    barycentre = Hole(np.argwhere(filled).mean(axis=0), float(np.sqrt(filled.sum() / np.pi)))
    tolerance = max(0.45, 0.03 * radius)
    misfit = np.hypot(*(rim - barycentre.centre).T) - barycentre.radius
    if not leaks and abs(misfit - misfit.mean()).max() < 1.5 * tolerance:
        return [barycentre], ""

    oval = replace(barycentre, circular=False)
    circles = _circles_on_rim(filled, rim, radius, tolerance)
    is_convex = not leaks and _is_convex(filled, rim)
    is_compact = is_convex and not _is_long(rim)
    has_good_circle = any(circle.share_of_rim > _MOST_OF_RIM for circle in circles)
    if is_compact and oval.radius < 1.06 * radius and not has_good_circle:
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


def _is_convex(filled: np.ndarray, rim: np.ndarray) -> bool:
    return filled.sum() > _LEAST_SOLIDITY * ConvexHull(rim, qhull_options="QJ").volume


def _is_long(rim: np.ndarray) -> bool:
    narrow, wide = np.linalg.eigvalsh(np.cov(rim.T))
    return wide >= _MOST_ELONGATION**2 * narrow


class _Circle(NamedTuple):
    hole: Hole
    share_of_rim: float


def _circles_on_rim(
    filled: np.ndarray, rim: np.ndarray, radius: float, tolerance: float
) -> list[_Circle]:
    """Find up to two circles of about this radius that parts of a rim lie on."""
    circles: list[_Circle] = []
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
        if share >= _LEAST_OF_RIM and is_new and size > 0.6 * radius and _is_bulge(filled, hole):
            circles.append(_Circle(hole, share))
        points = points[~on_circle]
    return circles


def _points_on_best_circle(
    points: np.ndarray, radius: float, tolerance: float
) -> np.ndarray | None:
    """Lay circles through triples of complex points, and mark those on the one that meets most."""
    if len(points) < _FEWEST_RIM_POINTS:
        return None
    a, b, c = points[(_TRIPLES * len(points)).astype(int)].T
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


def _is_bulge(filled: np.ndarray, hole: Hole) -> bool:
    """Tell whether a circle is filled inside and mostly not outside.

    The two sides of a crack also fit a circle, but fail this test.
    """
    rows, columns = np.ogrid[: filled.shape[0], : filled.shape[1]]
    distance = np.hypot(rows - hole.centre[0], columns - hole.centre[1])
    ring_radius = 1.2 * hole.radius + 0.5
    disc = filled[distance < 0.9 * hole.radius]
    tissue_in_ring = ~filled[abs(distance - ring_radius) < 0.5]
    return disc.sum() > 0.85 * disc.size and tissue_in_ring.sum() > 0.66 * 2 * np.pi * ring_radius


def snap(path: Path, y: float, x: float, radius: float | None = None) -> Fill:
    """Measure the one hole that a click is in or beside, or raise an error that says what it hit.

    `radius` is that of the pin's other holes, if it is known.
    """
    pixels = read_scan(path)
    click = np.array([y, x], float)
    where = f"{path.name}: the click at y {y:.0f}, x {x:.0f}"
    if not ((click >= -0.5) & (click < np.subtract(pixels.shape[:2], 0.5))).all():
        raise EmgradError(
            f"{where} is outside the scan of {format_shape(pixels.shape[:2])} pixels. "
            "Check that y and x are not swapped."
        )
    largest = max(_LARGEST_RADIUS * max(pixels.shape[:2]), 12)
    factor = reduction(pixels.shape, largest)
    view = Overview(reduced(pixels, factor), factor, largest / 2, pixels.dtype == np.uint8)
    if not view.tissue[view.cells_at(click)]:
        raise EmgradError(f"{where} is on the background. Click in a pin hole.")

    clearance, corner = _distance_to_tissue(pixels, view, click, 2 * largest)
    fills = [
        measure(pixels, middle, radius or size, view.gain)
        for middle, size in _gaps_near(click, clearance, corner, largest)
    ]
    candidates = [
        Fill([hole], "", fill.mask, fill.corner)
        for fill in fills
        for hole in fill.holes
        if hole.distance_to(click) < 2 * hole.radius + 2 and view.shows_glass(hole.centre)
    ]
    if candidates:
        return min(candidates, key=lambda fill: _unlikeliness(fill.holes[0], click))

    clicked_pixel = np.rint(click - corner).astype(int).clip(0, np.subtract(clearance.shape, 1))
    if clearance[tuple(clicked_pixel)] < 1:
        raise EmgradError(f"{where} is on tissue, with no hole near it. Click in a pin hole.")
    problem = next((fill.problem for fill in fills if fill.problem), "is not the size of a hole")
    raise EmgradError(
        f"{where} is in a gap that {problem}. Click in a pin hole, "
        "or use a section in which it is whole."
    )


def _distance_to_tissue(
    pixels: np.ndarray, view: Overview, click: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each pixel round a click is from the tissue, and the window's corner."""
    grey, corner = _window(pixels, click, reach, view.gain)
    glass = view.tissue_sign * view.glass[view.cells_at(click)].mean()
    contrast = np.percentile(grey, 80) - glass
    is_empty = grey - glass < 0.4 * contrast
    return ndimage.distance_transform_edt(np.pad(is_empty, 1))[1:-1, 1:-1], corner


def _gaps_near(
    click: np.ndarray, clearance: np.ndarray, corner: np.ndarray, largest: float
) -> list[tuple[np.ndarray, float]]:
    """List the middle and radius of the gaps that a click may mean, the nearest first."""
    is_peak = (clearance == ndimage.maximum_filter(clearance, 5)) & (clearance >= _SMALLEST_RADIUS)
    middles = np.argwhere(is_peak) + corner
    radii = clearance[is_peak]
    distances = np.hypot(*(middles - click).T) / np.maximum(radii, 1)
    return [
        (middles[gap], radii[gap])
        for gap in np.argsort(distances)[:_GAPS_TRIED]
        if distances[gap] <= _FARTHEST_GAP and radii[gap] <= largest
    ]


def _unlikeliness(hole: Hole, click: np.ndarray) -> float:
    """Rank a hole for a click, so that a round hole beside it beats a natural gap under it."""
    penalty = hole.distance_to(click) / hole.radius
    if not hole.circular:
        penalty += 1
    if not hole.whole:
        penalty += 1
    return penalty
