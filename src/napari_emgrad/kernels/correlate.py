"""Finding the shift between two pictures that overlap in part, and may have holes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

_BACKGROUND_SIDE = 13  # pixels; anything wider is shading
_MOST_DEVIATIONS = 3  # detail is clipped to this, so that dirt does not outweigh the tissue
_FEWEST_SHARED_PIXELS = 64
_LEAST_ENERGY_PER_PIXEL = 1e-3  # an overlap with less is blank
_PEAK_RADIUS = 4  # pixels
_DEVIATION_PER_MEDIAN = 1.4826  # of the absolute values of normal noise
# Unrelated tissue gives peaks of up to about this many deviations, and rivals nearly as high.
_LEAST_DEVIATIONS = 4.5
_LEAST_LEAD = 1.3


@dataclass(frozen=True)
class Detail:
    """A picture without its shading, in standard deviations, and zero where it has no data."""

    values: np.ndarray
    valid: np.ndarray

    @classmethod
    def of(cls, picture: np.ndarray, valid: np.ndarray | None = None) -> "Detail":
        """Extract the detail from the pixels that are finite, and `valid` if that is given."""
        known = np.isfinite(picture)
        if valid is not None:
            known = known & valid
        if not known.any():
            return cls(np.zeros(picture.shape, np.float32), known)
        centred = np.where(known, picture - picture[known].mean(dtype=float), 0).astype(np.float32)
        share_known = _local_mean(known.astype(np.float32))
        shading = _local_mean(centred) / np.maximum(share_known, 1e-3)
        values = np.where(known, centred - shading, 0)
        deviation = float(values[known].std())
        if deviation:
            values = (values / deviation).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        return cls(values.astype(np.float32), known)


@dataclass(frozen=True)
class Peak:
    """The shift at which two pictures agree best."""

    shift: np.ndarray
    """Where the second picture's first pixel lies in the first, to a fraction of a pixel."""
    correlation: float
    lead: float
    """Its score, divided by that of the best shift elsewhere."""


def find_peak(
    first: Detail, second: Detail, lowest: Sequence[int], highest: Sequence[int]
) -> Peak | None:
    """Search the shifts from `lowest` to `highest`, and return the best if it stands out.

    The measure is the normalised cross-correlation of the pixels that both pictures have.
    """
    low = np.maximum(lowest, 1 - np.array(second.values.shape))
    high = np.minimum(highest, np.array(first.values.shape) - 1)
    if (low > high).any():
        return None
    products, first_energy, second_energy, counts = _sums_over_overlaps(first, second, low, high)
    has_detail = np.minimum(first_energy, second_energy) > _LEAST_ENERGY_PER_PIXEL * counts
    usable = (counts >= _FEWEST_SHARED_PIXELS) & has_detail
    if not usable.any():
        return None
    norms = np.sqrt(np.maximum(first_energy * second_energy, 1e-9))
    correlations = np.where(usable, products / norms, 0)
    scores = correlations * np.sqrt(np.maximum(counts, 0))  # chance gives the same at any overlap

    y, x = np.unravel_index(scores.argmax(), scores.shape)
    best = scores[y, x]
    deviation = _DEVIATION_PER_MEDIAN * np.median(abs(scores[usable]))
    fraction = [parabola_vertex(scores[:, x], y), parabola_vertex(scores[y], x)]
    scores[_around(y), _around(x)] = 0  # which leaves the rivals
    lead = float(best / max(scores.max(), 1))
    if best < _LEAST_DEVIATIONS * deviation or lead < _LEAST_LEAD:
        return None
    return Peak(low + np.array([y, x]) + fraction, float(correlations[y, x]), lead)


def black_areas(is_black: np.ndarray) -> np.ndarray:
    """Mark black that is more than a speck, with the pixels that its edge has darkened."""
    is_wide = is_black & np.roll(is_black, 1, axis=0)
    is_wide &= np.roll(is_wide, 1, axis=1)
    return ndimage.maximum_filter(is_wide, 5) if is_wide.any() else is_wide


def _local_mean(array: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter(array, _BACKGROUND_SIDE, np.float32, mode="constant")


class _OverlapSums(NamedTuple):
    """For each shift, sums over the pixels that both pictures have."""

    products: np.ndarray
    first_squares: np.ndarray
    second_squares: np.ndarray
    counts: np.ndarray


def _sums_over_overlaps(
    first: Detail, second: Detail, low: np.ndarray, high: np.ndarray
) -> _OverlapSums:
    first_size = np.array(first.values.shape)
    second_size = np.array(second.values.shape)
    # Only as much padding as keeps the wanted shifts from wrapping round.
    needed = np.max([first_size - low, second_size + high, first_size, second_size], axis=0)
    shape = [fft.next_fast_len(int(side), real=True) for side in needed]
    wanted = np.ix_(np.arange(low[0], high[0] + 1), np.arange(low[1], high[1] + 1))

    def spectra(detail: Detail) -> list[np.ndarray]:
        arrays = (detail.values, detail.values**2, detail.valid.astype(np.float32))
        return [fft.rfft2(array, shape) for array in arrays]

    def correlate(spectrum: np.ndarray, conjugate: np.ndarray) -> np.ndarray:
        return fft.irfft2(spectrum * conjugate, shape)[wanted]

    a, a_squared, a_valid = spectra(first)
    b, b_squared, b_valid = (spectrum.conj() for spectrum in spectra(second))
    return _OverlapSums(
        products=correlate(a, b),
        first_squares=correlate(a_squared, b_valid),
        second_squares=correlate(a_valid, b_squared),
        counts=correlate(a_valid, b_valid),
    )


def _around(index: np.integer) -> slice:
    return slice(max(index - _PEAK_RADIUS, 0), index + _PEAK_RADIUS + 1)


def parabola_vertex(scores: np.ndarray, index: int | np.integer) -> float:
    """Return how far from `index` the parabola through it and its two neighbours peaks."""
    if not 0 < index < len(scores) - 1:
        return 0.0
    before, peak, after = scores[index - 1 : index + 2]
    return float((after - before) / max(2 * (2 * peak - before - after), 1e-9))
