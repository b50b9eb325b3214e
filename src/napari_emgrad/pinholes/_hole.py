"""Measures a hole at full resolution, from a point inside it.

A hole is filled from that point. Its centre is the barycentre of the fill, or, if the fill leaks
or is concave, the centre of a circle that is fitted to its rim.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from ..kernels.scan import flood_fill
from ._shapes import Hole, circles_on_rim, holes_in

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_LEAST_CONTRAST = 3.0  # grey levels
_PALE_CONTRAST = 25.0  # grey levels. Paler tissue is smoothed more.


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
    grey, corner = window_about(pixels, start, 2.8 * radius + 3, gain)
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
    holes, problem = holes_in(filled, _rim(filled, excess, start - corner), radius, leaks)
    is_plain = any(hole.whole and hole.circular and hole.radius > 0.92 * radius for hole in holes)
    if not is_plain:
        hidden = _dark_lines(grey - glass, contrast, radius)
        if hidden[distance < radius].any():
            circles = _holes_under(hidden, excess, start - corner, radius)
            holes, problem = (circles, "") if circles else (holes, problem)
    in_scan = [replace(hole, centre=hole.centre + corner) for hole in holes]
    return Fill(in_scan, problem, filled, tuple(corner.tolist()))


def _dark_lines(density: np.ndarray, contrast: float, radius: float) -> np.ndarray:
    """Mark what is thin and darker than the tissue, such as a bubble's edge or a hair."""
    thin = density - ndimage.grey_opening(density, int(radius) | 1)
    return ndimage.maximum_filter((thin > 0.5 * contrast) & (density > 1.1 * contrast), 5)


def _holes_under(
    hidden: np.ndarray, excess: np.ndarray, start: np.ndarray, radius: float
) -> list[Hole]:
    """Fit circles to what shows of a rim, on both sides of the lines that hide the rest."""
    is_empty = excess < 0
    rim = _rim(is_empty, excess, start)
    is_near = np.hypot(*(rim - start).T) < 2 * radius
    rim = rim[is_near & ~hidden[tuple(np.rint(rim).astype(int).T)]]
    return [circle.hole for circle in circles_on_rim(is_empty, rim, radius, hidden)]


def window_about(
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


def _rim(filled: np.ndarray, excess: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """Return the points on a fill's edge at which `excess` is zero, in order round `middle`."""
    points = []
    for down, across in ((1, 0), (0, 1)):
        rows, columns = np.subtract(filled.shape, (down, across))
        y, x = np.nonzero(filled[:rows, :columns] != filled[down:, across:])
        here = abs(excess[y, x])
        there = abs(excess[y + down, x + across])
        points.append(np.c_[y, x] + np.outer(here / (here + there + 1e-9), (down, across)))
    rim = np.concatenate(points)
    return rim[np.argsort(np.arctan2(*(rim - middle).T))]
