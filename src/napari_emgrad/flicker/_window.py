"""Finds the gains and offsets that steady one window of slices, for ``alpha="auto"``.

The gains come first, from the logarithm of the local contrast. The offsets are what then remains.
"""

from math import log, prod, sqrt
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..geometry import Shape
from ..kernels.average import average_cells, box_footprints
from ._jumps import lasting_steps, levels_between, stands_out
from ._separate import FEWEST_SLICES, flicker_spectrum, uniform_flicker, usual_values
from ._shifts import is_shifted, matches_no_neighbour
from ._spectra import Pattern

_SMALLEST_GAIN_ERROR = 0.03  # Focus and tissue change the measured contrast by about this much.
_OTHER_CONTENT = 2.5  # A block whose contrast changes by this factor shows something else.
_LEAST_USUAL_SHARE = 0.25  # With fewer such blocks, the whole slice shows something else.
_UNUSUAL = 9.0  # times the median distance from the median, or six standard deviations
_MOST_SPOILT_SLICES = 3  # in a row
_SAME_TISSUE = 0.7  # Channels that correlate this well show one picture.


class WindowSolution(NamedTuple):
    """What steadies a window, and what was noticed about each of its slices."""

    corrections: np.ndarray
    """For each channel, the gains and the offsets of the cells."""
    begins_level: np.ndarray
    """Whether the brightness jumps at this slice, and then stays."""
    is_shifted: np.ndarray
    """Whether this slice is plainly not aligned with the one before."""


def correct_window(means: np.ndarray, contrast: np.ndarray, blur: np.ndarray) -> WindowSolution:
    """Find a gain and an offset for each cell, so that ``gain * image + offset`` is steady.

    `means` are those of the cells, and `contrast` holds the `block_spreads` of coarser blocks.
    The first axis of both is the channel.
    """
    channels, depth = means.shape[:2]
    corrections = np.zeros((channels, 2, *means.shape[1:]), means.dtype)
    corrections[:, 0] = 1
    begins_level = np.zeros(depth, bool)
    if depth < FEWEST_SLICES:
        return WindowSolution(corrections, begins_level, is_shifted=np.zeros(depth, bool))

    shifted = is_shifted(means.mean(axis=0), contrast[..., 0].max(axis=0) > 0)
    is_out_of_place = matches_no_neighbour(shifted)
    for group in _groups_of_channels(means):
        spreads = contrast[group].mean(axis=0)
        grey = means[group].mean(axis=0)
        gains, offsets, steps = _correct_grey(grey, spreads, blur, is_out_of_place)
        corrections[group, 0] = gains
        corrections[group, 1] = offsets
        if len(group) > 1:
            for channel in group:
                corrections[channel, 1] += _tint_offsets(means[channel] - grey, gains, spreads)
        begins_level |= steps != 0
    return WindowSolution(corrections, begins_level, shifted)


def _groups_of_channels(means: np.ndarray) -> list[list[int]]:
    """Put channels together if they show one picture, as in histology, but not in fluorescence.

    Each would otherwise mistake other tissue for flicker, and the differences would be colours.
    """
    channels = list(range(len(means)))
    if len(channels) > 1:
        pictures = (means - means.mean(axis=(2, 3), keepdims=True)).reshape(len(means), -1)
        products = np.einsum("ai,bi->ab", pictures, pictures, dtype=np.float64)
        sizes = np.sqrt(products.diagonal())
        if (products > _SAME_TISSUE * np.outer(sizes, sizes)).all():
            return [channels]
    return [[channel] for channel in channels]


def _correct_grey(
    means: np.ndarray, spreads: np.ndarray, blur: np.ndarray, is_out_of_place: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the gains and the offsets of one picture's cells, and its `lasting_steps`."""
    # A block with no contrast is missing, saturated or a margin, and so shows no flicker.
    deviations, leans = np.moveaxis(spreads, -1, 0)
    usable = deviations > 0
    is_surface = _is_surface(deviations)
    stands_apart = is_out_of_place | is_surface | np.roll(is_surface, -1)
    gains = _find_gains(deviations, usable, means.shape, stands_apart).astype(means.dtype)

    pivot = means.mean(dtype=np.float64).astype(means.dtype)
    levelled = gains * (means - pivot)
    spectrum = _uneven_flicker(levelled, tuple(Pattern), stands_apart)
    offsets = (1 - gains) * pivot
    blocks = _block_means(levelled, usable.shape)
    if spectrum.any():
        blocks -= _block_means(_to_cells(spectrum), usable.shape)
        offsets -= _to_cells(spectrum / blur.astype(means.dtype))

    if usable.any():
        blocks -= _owed_to_content(blocks, leans * _block_means(gains, usable.shape), usable)
    flicker, steps = _flicker_of_whole_slices(blocks, deviations)
    offsets -= flicker[:, None, None]
    return gains, offsets, steps


def _tint_offsets(tint: np.ndarray, gains: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Find what a channel needs beside the offsets of the grey, from which it differs by `tint`."""
    deviations = spreads[..., 0]
    pivot = tint.mean(dtype=np.float64).astype(tint.dtype)
    blocks = _block_means(gains * (tint - pivot), deviations.shape)
    flicker, _ = _flicker_of_whole_slices(blocks, deviations)
    return (1 - gains) * pivot - flicker[:, None, None].astype(tint.dtype)


def _flicker_of_whole_slices(
    blocks: np.ndarray, deviations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how much too high each slice's blocks are, and the `lasting_steps` among that."""
    if not deviations.any():  # The slices are flat, so their brightness is all there is.
        deviations = np.ones_like(deviations)
    usable = deviations > 0
    is_surface = _is_surface(deviations)
    all_steps = lasting_steps(blocks, usable, is_surface)
    flicker = uniform_flicker(blocks - np.cumsum(all_steps)[:, None, None], usable)
    steps = np.where(is_surface, 0, all_steps)  # The step into the specimen is real.
    return flicker + np.where(usable.any(axis=(1, 2)), levels_between(steps), 0), steps


def _is_surface(deviations: np.ndarray) -> np.ndarray:
    """Mark the slices at which most blocks change in kind for good, as from resin to tissue."""
    before, after = deviations[:-1], deviations[1:]
    is_compared = (before > 0) & (after > 0)
    differs = np.maximum(before, after) > _OTHER_CONTENT * np.minimum(before, after)
    share = (differs & is_compared).sum(axis=(1, 2)) / np.maximum(is_compared.sum(axis=(1, 2)), 1)
    changes_kind = np.r_[False, share > 0.5]
    # Around a few spoilt slices, the blocks soon change back.
    changes_nearby = np.convolve(changes_kind, np.ones(2 * _MOST_SPOILT_SLICES + 1), "same")
    return changes_kind & (changes_nearby == 1)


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
    # One such slice is too rare for `uniform_flicker` to see. Its neighbours stand in for it.
    for z in np.flatnonzero(stands_out(usual_values(steady_leans, usable).mean(axis=(1, 2)))):
        around = [other for other in (z - 1, z + 1) if 0 <= other < len(leans)]
        is_known = usable[around].all(axis=0)
        steady_leans[z][is_known] = steady_leans[around].mean(axis=0)[is_known]
    return steady_leans * ((brightness_changes * lean_changes).sum() / power)


def _own_changes(blocks: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Find how the usable blocks change along z, other than together with their slice."""
    return np.where(usable, blocks - usual_values(blocks, usable), 0)


def _find_gains(
    deviations: np.ndarray, usable: np.ndarray, shape: Shape, stands_apart: np.ndarray
) -> np.ndarray:
    """Find the gain of each cell, from the contrast of coarser blocks."""
    logarithms = np.log(np.where(usable, deviations, 1))
    # Where an outline passes, a block turns from resin to tissue. Only its usual content counts.
    departures = abs(logarithms - _median_of_usable(logarithms, usable))
    is_usual = usable & (departures < log(_OTHER_CONTENT))
    is_usual_slice = is_usual.sum(axis=(1, 2)) >= _LEAST_USUAL_SHARE * usable.sum(axis=(1, 2))
    usable = is_usual & is_usual_slice[:, None, None]
    logarithms = np.where(usable, logarithms, usual_values(logarithms, usable))
    spectrum = _uneven_flicker(logarithms, (Pattern.PATCHES,), stands_apart)
    uneven = _to_cells(spectrum)
    uniform, _ = _flicker_of_whole_slices(logarithms - uneven, np.where(usable, deviations, 0))
    uniform = _centred(uniform)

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


def _uneven_flicker(
    values: np.ndarray, patterns: tuple[Pattern, ...], stands_apart: np.ndarray
) -> np.ndarray:
    """Find the `flicker_spectrum` without the means, which `uniform_flicker` finds more exactly."""
    spectrum = flicker_spectrum(values, patterns)
    spectrum[:, 0, 0] = 0
    spectrum[stands_apart] = 0  # What sets such a slice apart is its tissue.
    return spectrum


def _to_cells(spectrum: np.ndarray) -> np.ndarray:
    return fft.idctn(spectrum, axes=(1, 2), norm="ortho")


def _block_means(cells: np.ndarray, shape: Shape) -> np.ndarray:
    rows, columns = (
        box_footprints(np.linspace(0, size, count + 1), size, cells.dtype)
        for size, count in zip(cells.shape[1:], shape[1:], strict=True)
    )
    return average_cells(cells, rows, columns).astype(np.float64)
