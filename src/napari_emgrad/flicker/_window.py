"""Finds the gains and offsets that steady one window of slices, for ``alpha="auto"``.

The gains come first, from the logarithm of the local contrast. The offsets are what then remains.
"""

from math import log, prod, sqrt

import numpy as np
from scipy import fft

from ..geometry import Shape
from ..kernels.average import average_cells, box_footprints
from ._separate import flicker_spectrum, uniform_flicker, usual_values
from ._spectra import Pattern

FEWEST_SLICES = 8
"""With fewer, a trend cannot be told from flicker."""

_SMALLEST_GAIN_ERROR = 0.03  # Focus and tissue change the measured contrast by about this much.
_OTHER_CONTENT = 2.5  # A block whose contrast changes by this factor shows something else.
_UNUSUAL = 9.0  # times the median distance from the median, or six standard deviations


def correct_window(
    means: np.ndarray, contrast: np.ndarray, blur: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find a gain and an offset for each cell, so that ``gain * image + offset`` is steady.

    `means` are those of the cells, and `contrast` holds the `block_spreads` of coarser blocks.
    """
    if len(means) < FEWEST_SLICES:
        return np.ones_like(means), np.zeros_like(means)
    # A block with no contrast is missing, saturated or a margin, and so shows no flicker.
    deviations, leans = np.moveaxis(contrast, -1, 0)
    usable = deviations > 0
    gains = _find_gains(deviations, usable, means.shape).astype(means.dtype)

    pivot = means.mean(dtype=np.float64).astype(means.dtype)
    levelled = gains * (means - pivot)
    spectrum = _without_means(flicker_spectrum(levelled, tuple(Pattern)))
    offsets = (1 - gains) * pivot
    blocks = _block_means(levelled, usable.shape)
    if spectrum.any():
        blocks -= _block_means(_to_cells(spectrum), usable.shape)
        offsets -= _to_cells(spectrum / blur.astype(means.dtype))

    if usable.any():
        blocks -= _owed_to_content(blocks, leans * _block_means(gains, usable.shape), usable)
    else:  # The slices are flat, so their brightness is all there is.
        usable = np.ones_like(usable)
    offsets -= uniform_flicker(blocks, usable)[:, None, None]
    return gains, offsets


def _owed_to_content(blocks: np.ndarray, leans: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Predict the part of the blocks' brightness that comes from what they show.

    A block grows darker as a dark organelle enters it, and its values then lean another way.
    An offset changes no lean, so what the lean predicts is not flicker.
    """
    brightness_changes = _own_changes(blocks, usable)
    lean_changes = _own_changes(leans, usable)
    power = np.square(lean_changes).sum()
    if not power > 0:
        return np.zeros_like(blocks)
    # Saturation or another tone curve makes a whole slice lean, and that is not its content.
    steady_leans = leans - uniform_flicker(leans, usable)[:, None, None]
    return steady_leans * ((brightness_changes * lean_changes).sum() / power)


def _own_changes(blocks: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Find how the usable blocks change along z, other than together with their slice."""
    return np.where(usable, blocks - usual_values(blocks, usable), 0)


def _find_gains(deviations: np.ndarray, usable: np.ndarray, shape: Shape) -> np.ndarray:
    """Find the gain of each cell, from the contrast of coarser blocks."""
    logarithms = np.log(np.where(usable, deviations, 1))
    # Where an outline passes, a block turns from resin to tissue. Only its usual content counts.
    usable = usable & (
        abs(logarithms - _median_of_usable(logarithms, usable)) < log(_OTHER_CONTENT)
    )
    logarithms = np.where(usable, logarithms, usual_values(logarithms, usable))
    spectrum = _without_means(flicker_spectrum(logarithms, (Pattern.PATCHES,)))
    uneven = _to_cells(spectrum)
    uniform = _centred(uniform_flicker(logarithms - uneven, usable))

    excess = np.zeros((shape[0], 1, 1))
    if abs(uniform).max() >= _SMALLEST_GAIN_ERROR:
        excess = uniform[:, None, None]
    if uneven.std(axis=(1, 2)).max() >= _SMALLEST_GAIN_ERROR:
        enlargement = sqrt(prod(shape) / spectrum.size)
        excess = excess + enlargement * fft.idctn(spectrum, s=shape[1:], axes=(1, 2), norm="ortho")
    return np.broadcast_to(np.exp(-excess), shape)


def _centred(flicker: np.ndarray) -> np.ndarray:
    """Let the ordinary slices keep their contrast on average, whatever a few bad ones have."""
    flickering = flicker[flicker != 0]  # A blank slice has exactly none.
    if not len(flickering):
        return flicker
    distances = abs(flickering - np.median(flickering))
    centre = flickering[distances <= _UNUSUAL * np.median(distances)].mean()
    return np.where(flicker != 0, flicker - centre, 0)


def _median_of_usable(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Find each block's median along z. Of two middle values it takes one, and not their mean."""
    ordered = np.sort(np.where(usable, values, values.max()), axis=0)
    return np.take_along_axis(ordered, usable.sum(axis=0, keepdims=True) // 2, axis=0)


def _without_means(spectrum: np.ndarray) -> np.ndarray:
    """Drop each slice's mean, which `uniform_flicker` finds more exactly."""
    spectrum[:, 0, 0] = 0
    return spectrum


def _to_cells(spectrum: np.ndarray) -> np.ndarray:
    return fft.idctn(spectrum, axes=(1, 2), norm="ortho")


def _block_means(cells: np.ndarray, shape: Shape) -> np.ndarray:
    rows, columns = (
        box_footprints(np.linspace(0, size, count + 1), size, cells.dtype)
        for size, count in zip(cells.shape[1:], shape[1:], strict=True)
    )
    return average_cells(cells, rows, columns).astype(np.float64)
