"""Tells a slide's label and the edges of its holder from the tissue."""

import numpy as np

_DEEPEST_BAND = 0.35  # of the scan
_STEP_WIDTH = 3  # cells, which allows for a blurred or slightly tilted edge
_LEAST_STEP = 15  # grey levels
_DARK_BAND_LENGTH, _BRIGHT_BAND_LENGTH = 0.85, 0.98  # of the side. Glass is a bright band too.
_SAMPLES_ALONG = 60
_LONG_CONTACT = 0.5  # of the side
_THIN = 0.15  # a strip's width over its length


def clear_box(grey: np.ndarray) -> tuple[slice, slice]:
    """Return the part of a reduced scan that lies within any bands along its sides.

    A band ends in a straight step from one end of the scan to the other, which tissue never does.
    """
    rows = _between_bands(grey)
    columns = _between_bands(grey[rows].T)
    if columns != slice(0, grey.shape[1]):  # A label may have hidden a part of the step.
        rows = _between_bands(grey[:, columns])
    return rows, columns


def _between_bands(grey: np.ndarray) -> slice:
    samples = grey[:, :: max(grey.shape[1] // _SAMPLES_ALONG, 1)]
    return slice(_band_depth(samples), len(grey) - _band_depth(samples[::-1]))


def _band_depth(grey: np.ndarray) -> int:
    """Return the number of rows that a band along the top takes up, with its edge."""
    outer = grey[: int(_DEEPEST_BAND * len(grey))]
    steps = outer[_STEP_WIDTH:] - outer[:-_STEP_WIDTH]
    ends_dark = (steps > _LEAST_STEP).mean(axis=1) >= _DARK_BAND_LENGTH
    ends_bright = (steps < -_LEAST_STEP).mean(axis=1) >= _BRIGHT_BAND_LENGTH
    depth = 0
    for row in np.flatnonzero(ends_dark | ends_bright):
        # A line, such as the edge of the cover slip, has the same glass on both sides.
        band = np.median(outer[depth : row + 1]) if row >= depth else np.median(outer[row])
        is_edge_of_last = depth and row < depth
        if not is_edge_of_last and abs(band - np.median(outer[row + _STEP_WIDTH])) > _LEAST_STEP:
            depth = int(row) + _STEP_WIDTH + 1
    return depth


def strips_along_sides(labels: np.ndarray, areas: np.ndarray) -> list[int]:
    """List the labels that are thin and run along a side, as a tilted holder's edge does."""
    strips = []
    for side in (labels[0], labels[-1], labels[:, 0], labels[:, -1]):
        contacts = np.bincount(side, minlength=len(areas))
        is_strip = (contacts > _LONG_CONTACT * len(side)) & (areas < _THIN * contacts**2)
        strips += np.flatnonzero(is_strip).tolist()
    return strips
