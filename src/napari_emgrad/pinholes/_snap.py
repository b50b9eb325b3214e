"""Finds the hole that a person's click means."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from .._errors import EmgradError
from .._units import format_shape
from ..formats import read_scan
from ._hole import Fill, measure, window_about
from ._overview import Overview
from ._scans import reduced, reduction
from ._shapes import Hole

_LARGEST_RADIUS = 0.04  # of the scan's longer side
_SMALLEST_RADIUS = 1.9  # pixels
_GAPS_TRIED = 6
_FARTHEST_GAP = 3  # in radii of that gap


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
        if hole.distance_to(click) < 2 * hole.radius + 2
        and view.shows_glass(hole.centre, hole.radius)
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
    grey, corner = window_about(pixels, click, reach, view.gain)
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
