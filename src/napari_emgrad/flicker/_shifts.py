"""Notices slices that are plainly not aligned, since their tissue would look like flicker."""

import numpy as np
from scipy import fft

_NEAR_CELLS = 1  # A shift of this much still counts as aligned.
_DETAIL_CELLS = 5
_CLEAR_MATCH = 6.0  # standard deviations of the correlation at all shifts
_BETTER_MATCH = 2.0  # times the best one that counts as aligned


def is_shifted(cells: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Mark each slice that matches the one before it clearly, but only after a wide shift.

    Only the `usable` ones of its coarse blocks count, since gaps were filled from the neighbours.
    """
    shape = cells.shape[1:]
    near = np.ix_(*(np.arange(-_NEAR_CELLS, _NEAR_CELLS + 1) % size for size in shape))
    shifted = np.zeros(len(cells), bool)
    before = _phases(cells[0], usable[0])
    for z in range(1, len(cells)):
        phases = _phases(cells[z], usable[z])
        correlation = fft.irfft2(phases * before.conj(), shape)
        least = max(_CLEAR_MATCH * correlation.std(), _BETTER_MATCH * correlation[near].max())
        shifted[z] = correlation.max() > least
        before = phases
    return shifted


def matches_no_neighbour(shifted: np.ndarray) -> np.ndarray:
    """Mark the slices that are out of place, given what `is_shifted` has found."""
    between = shifted[1:]
    return np.r_[True, between] & np.r_[between, True]


def _phases(plane: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Give strong waves the same strength, so that wide patches of flicker count for little."""
    plane = plane - plane[0, 0]
    if not usable.all():
        from scipy.ndimage import uniform_filter  # slow to import

        rows, columns = (
            np.arange(size) * count // size
            for size, count in zip(plane.shape, usable.shape, strict=True)
        )
        # Cutting out only the detail leaves no edges around the gaps.
        detail = plane - uniform_filter(plane, _DETAIL_CELLS)
        plane = detail * usable[np.ix_(rows, columns)]
    spectrum = fft.rfft2(plane)
    spectrum[0] = spectrum[:, 0] = 0  # Scan lines and the slice's borders match at any shift.
    strengths = abs(spectrum)
    # The faintest waves may be mere echoes of the borders, so they are not strengthened.
    return spectrum / np.maximum(strengths, strengths.mean() or 1)
