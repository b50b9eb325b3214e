"""Measures the noise of a volume, in a sample whose size does not depend on the volume's.

As in the method of Ponomarenko et al. (2007), the fine detail of the calmest small squares is taken
to be noise.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from ..geometry import Box, Shape, ceil_div
from ..jobs import Job
from ..volume import Source
from ._blank import BlankMask

_PATCH_SHAPE = (4, 48, 48)
_SAMPLE_VOXELS = 2**18
_MOST_DEPTHS = 6  # Reading a patch may mean decoding its whole slices.
_MOST_TRIES_PER_PATCH = 8  # A specimen may fill only a little of its frame.

_SQUARE_SIDE = 8
_CALM_SHARE = 0.5
# Noise that is shared between neighbouring pixels is weakest at the very highest frequencies, while
# tissue gets stronger towards the low ones. The band that counts as noise lies between the two.
_FINE_FROM = 0.75  # of the highest frequency along an axis
_LEAST_WHOLE_SHARE = 0.2


class Patch(NamedTuple):
    """A small box of a volume."""

    voxels: np.ndarray
    """As float64, with an axis for the channels even if there is only one. Blank voxels are 0."""
    blank: np.ndarray


def read_sample(source: Source, job: Job) -> list[Patch]:
    """Read patches from all over a volume, the same ones each time. Blank ones are passed over."""
    shape = tuple(map(min, _PATCH_SHAPE, source.shape))
    wanted = ceil_div(_SAMPLE_VOXELS, shape[0] * prod(_PATCH_SHAPE[1:]))
    mask = BlankMask(source)
    patches: list[Patch] = []
    for box in _scattered_boxes(source.shape, shape, _MOST_TRIES_PER_PATCH * wanted):
        job.report("Measuring the noise", len(patches), wanted)
        voxels = source.read(box).astype(np.float64).reshape(*shape, -1)
        # Infinity is refused later, where its position is known.
        blank = mask.read(box).view(bool) | ~np.isfinite(voxels[..., :3]).all(axis=3)
        if not blank.all():
            voxels[blank] = 0
            patches.append(Patch(voxels, blank))
        if len(patches) == wanted:
            break
    return patches


def _scattered_boxes(volume: Shape, patch: Shape, most: int) -> list[Box]:
    """Choose boxes of a grid that spans the volume, in a random order that is always the same."""
    counts = [ceil_div(size, side) for size, side in zip(volume, patch, strict=False)]
    counts[0] = min(counts[0], _MOST_DEPTHS)
    starts = [
        np.linspace(0, size - side, count).astype(int).tolist()
        for size, side, count in zip(volume, patch, counts, strict=False)
    ]
    chosen = np.random.default_rng(0).choice(prod(counts), min(most, prod(counts)), replace=False)
    return [
        tuple(
            slice(along_axis[index], along_axis[index] + side)
            for along_axis, index, side in zip(starts, indices, patch, strict=True)
        )
        for indices in zip(*np.unravel_index(chosen, counts), strict=True)
    ]


def estimate_noise(sample: list[Patch], channel: int) -> float:
    """Estimate the standard deviation of one channel's noise. It is 0 if none can be found."""
    from scipy.fft import dctn  # slow to import

    if not sample:
        return 0.0
    squares = np.concatenate([_cut_squares(patch.voxels[..., channel]) for patch in sample])
    blank = np.concatenate([_cut_squares(patch.blank) for patch in sample])
    is_whole = ~blank.any(axis=(1, 2))
    is_empty = blank.all(axis=(1, 2))
    # In a drawing without noise, nearly every square touches an even area. The rest are corners.
    if is_whole.sum() <= _LEAST_WHOLE_SHARE * (~is_empty).sum():
        return 0.0

    squares = squares[is_whole]
    squares -= squares[:, :1, :1].copy()  # so that an even square gives exactly 0
    power = dctn(squares, axes=(1, 2), norm="ortho") ** 2
    frequency = np.hypot(*np.indices(power.shape[1:])) / _SQUARE_SIDE
    # Calm is judged by the coarse detail alone, which does not favour squares with little noise.
    unrest = power[:, (frequency > 0) & (frequency < _FINE_FROM)].sum(axis=1)
    is_calm = unrest <= np.quantile(unrest, _CALM_SHARE)
    return float(np.sqrt(power[is_calm][:, frequency >= _FINE_FROM].mean()))


def _cut_squares(voxels: np.ndarray) -> np.ndarray:
    """Cut every slice into squares, as (square, y, x). What is left at the edges is dropped."""
    side = _SQUARE_SIDE
    depth = len(voxels)
    rows, columns = (size // side for size in voxels.shape[1:])
    tiled = voxels[:, : rows * side, : columns * side].reshape(depth, rows, side, columns, side)
    return tiled.swapaxes(2, 3).reshape(-1, side, side)
