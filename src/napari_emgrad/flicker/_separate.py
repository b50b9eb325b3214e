"""Separates the flicker from the real change, in a run of slices that is in memory.

`_spectra` says how much flicker each group of cosine coefficients has. This module finds how that
is shared among the slices, and takes the likeliest flicker given both: a Wiener filter along z.
Every array here has the axes z, y and x.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ._spectra import GroupModel, Groups, Pattern, find_flicker, group_coefficients

FEWEST_SLICES = 8
"""With fewer, a trend cannot be told from flicker."""

_ROUNDS_OF_SHARING = 8
_PULL_TO_THE_USUAL_SHARE = 2.0  # It counts as much as this many coefficients.
_ROUNDS_OF_WEIGHING = 20
_LEAST_VARIANCE = 0.0002  # of the mean block's, so that no block counts without limit


class _FlickeringGroup(NamedTuple):
    """A group that flickers, with its data."""

    model: GroupModel
    members: np.ndarray
    series: np.ndarray
    """A column for each coefficient, and a row for each frequency along z."""


def flicker_spectrum(values: np.ndarray, patterns: tuple[Pattern, ...]) -> np.ndarray:
    """Find the flicker of some `patterns`, as the cosine coefficients of each slice.

    The coefficients are those of ``scipy.fft.dctn(norm="ortho")``. They are all zero if there is no
    evidence of flicker. What all slices share is never taken for flicker.
    """
    depth, rows, columns = values.shape
    groups = group_coefficients(rows, columns)
    series = fft.dctn(values - values[0], norm="ortho", overwrite_x=True).reshape(depth, -1)[1:]
    flickering = []
    for model in find_flicker(_power(series, groups), groups, patterns):
        members = groups.members[model.group]
        flickering.append(_FlickeringGroup(model, members, series[:, members].astype(np.float64)))

    spectrum = np.zeros((depth, rows * columns), values.dtype)
    if flickering:
        cosines = fft.dct(np.eye(depth), axis=0, norm="ortho")[1:]
        shares = _shares_of_slices(flickering, cosines)
        flicker_covariance = (cosines * shares) @ cosines.T
        for group in flickering:
            whitened = np.linalg.solve(_covariance(group.model, flicker_covariance), group.series)
            flicker = group.model.flicker * shares[:, None] * (cosines.T @ whitened)
            spectrum[:, group.members] = flicker
    return spectrum.reshape(values.shape)


def _power(series: np.ndarray, groups: Groups) -> np.ndarray:
    squares = np.square(series.T, dtype=np.float64, order="C")
    return np.array([squares[members].mean(axis=0) for members in groups.members])


def _covariance(model: GroupModel, flicker_covariance: np.ndarray) -> np.ndarray:
    return np.diag(model.real_change) + model.flicker * flicker_covariance


def _shares_of_slices(flickering: list[_FlickeringGroup], cosines: np.ndarray) -> np.ndarray:
    """Find a factor on the flicker's power for each slice, which all groups share.

    It spares good slices between bad ones. Each round is MacKay's update, which scales a slice's
    factor by how much flicker it shows against how much it was expected to.
    """
    scatters = [group.series @ group.series.T for group in flickering]
    shares = np.ones(cosines.shape[1])
    for _ in range(_ROUNDS_OF_SHARING):
        flicker_covariance = (cosines * shares) @ cosines.T
        shown = np.zeros_like(shares)
        expected = np.zeros_like(shares)
        for (model, members, _), scatter in zip(flickering, scatters, strict=True):
            whitening = np.linalg.solve(_covariance(model, flicker_covariance), cosines)
            shown += model.flicker * (whitening * (scatter @ whitening)).sum(axis=0)
            expected += model.flicker * len(members) * (whitening * cosines).sum(axis=0)
        pull = _PULL_TO_THE_USUAL_SHARE
        shares = (shares**2 * shown + pull * np.median(shares)) / (shares * expected + pull)
    return shares


def uniform_flicker(blocks: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Find each slice's flicker as one number, from the `usable` ones of its coarse blocks.

    A block counts for more if it otherwise changes little along z. In empty resin, for example,
    flicker is plain to see, while a block that an outline passes through tells almost nothing.
    Slices without a usable block are left out, and get 0.
    """
    flicker = np.zeros(len(blocks))
    has_blocks = usable.any(axis=(1, 2))
    if has_blocks.sum() >= FEWEST_SLICES:
        weighted = _weighted_changes(blocks[has_blocks], usable[has_blocks])
        spectrum = flicker_spectrum(weighted, (Pattern.UNIFORM,))
        flicker[has_blocks] = spectrum[:, 0, 0] / np.sqrt(blocks[0].size)
    return flicker


def _weighted_changes(blocks: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Find how each block changes along z, scaled so that a slice's mean is the weighted one."""
    depth = len(blocks)
    weights = usable.astype(np.float64)
    slices_seen = np.maximum(usable.sum(axis=0), 1)
    is_seen = usable.any(axis=0)
    common = np.zeros((depth, 1, 1))
    for _ in range(_ROUNDS_OF_WEIGHING):
        changes = blocks - ((blocks - common) * usable).sum(axis=0) / slices_seen
        common = _weighted_mean(changes, weights)
        # A block that few slices show has a small variance by chance, so it is given the usual one.
        squares = (np.square(changes - common) * usable).sum(axis=0)
        usual = squares.sum() / usable.sum()
        if not usual > 0:
            break
        variances = (squares + usual * (depth - slices_seen)) / depth
        weights = usable / (variances + _LEAST_VARIANCE * variances[is_seen].mean())

    # The blocks' own changes, weighted in the same way, show how much of `common` is tissue.
    common = _weighted_mean(changes, weights)
    mean_weights = weights.mean(axis=(1, 2), keepdims=True)
    return common + weights / mean_weights * (changes - common)


def _weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    totals = weights.sum(axis=(1, 2), keepdims=True)
    return (weights * values).sum(axis=(1, 2), keepdims=True) / np.where(totals > 0, totals, 1)


def usual_values(blocks: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Add each block's mean along z and its slice's mean departure, both where `usable`."""
    known = np.where(usable, blocks, 0)
    of_block = known.sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
    of_slice = _weighted_mean(known - of_block, usable)
    return of_block + of_slice
