"""From a click near a hole to its centre."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from .._errors import EmgradError
from .._units import format_shape
from ._hole import Fill, Hole, measure, window_of
from ._overview import Overview
from ._scans import read_scan, reduced, reduction

_LARGEST_RADIUS = 0.04  # as a share of the scan's longer side
_SMALLEST_RADIUS = 1.9
_TRIED = 6


def _unlikeliness(hole: Hole, click: np.ndarray) -> float:
    """A round hole beside the click beats a natural gap under it."""
    return np.hypot(*(hole.centre - click)) / hole.radius + (not hole.circular) + (not hole.whole)


def snap(path: Path, y: float, x: float, radius: float | None = None) -> Fill:
    """The fill holds the one hole. `radius` is that of the pin's other holes, if known."""
    pixels, click = read_scan(path), np.array([y, x], float)
    where = f"{path.name}: the click at y {y:.0f}, x {x:.0f}"
    if not ((click >= -0.5) & (click < np.subtract(pixels.shape[:2], 0.5))).all():
        raise EmgradError(
            f"{where} is outside the scan of {format_shape(pixels.shape[:2])} pixels. "
            "Check that y and x are not swapped."
        )
    largest = max(_LARGEST_RADIUS * max(pixels.shape[:2]), 12)
    factor = reduction(pixels.shape, largest)
    view = Overview(reduced(pixels, factor), factor, largest / 2, pixels.dtype == np.uint8)
    if not view.tissue[view.index(click)]:
        raise EmgradError(f"{where} is on the background. Click in a pin hole.")
    gain = view.sign * view.gain
    grey, corner = window_of(pixels, click, 2 * largest, gain)
    glass = view.sign * view.glass[view.index(click)].mean()
    tissue = np.percentile(grey, 80) - glass
    room = ndimage.distance_transform_edt(np.pad(grey - glass < 0.4 * tissue, 1))[1:-1, 1:-1]
    peaks = np.argwhere((room == ndimage.maximum_filter(room, 5)) & (room >= _SMALLEST_RADIUS))
    sizes = room[tuple(peaks.T)]
    away = np.hypot(*(peaks + corner - click).T) / np.maximum(sizes, 1)
    problem, found = "", []
    for index in np.argsort(away)[:_TRIED]:
        if away[index] > 3 or sizes[index] > largest:
            continue
        fill = measure(pixels, peaks[index] + corner, radius or sizes[index], gain)
        found += [
            Fill([hole], "", fill.mask, fill.corner)
            for hole in fill.holes
            if np.hypot(*(hole.centre - click)) < 2 * hole.radius + 2
            and view.shows_glass(hole.centre)
        ]
        problem = problem or fill.problem
    if found:
        return min(found, key=lambda fill: _unlikeliness(fill.holes[0], click))
    if room[tuple(np.rint(click - corner).astype(int).clip(0, np.subtract(room.shape, 1)))] < 1:
        raise EmgradError(f"{where} is on tissue, with no hole near it. Click in a pin hole.")
    raise EmgradError(
        f"{where} is in a gap that {problem or 'is not the size of a hole'}. Click in a pin hole, "
        "or use a section in which it is whole."
    )
