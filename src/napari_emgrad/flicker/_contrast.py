"""Measures contrast, on the sample of pixels that the pass has taken from each slice."""

from dataclasses import dataclass
from functools import partial
from math import ceil, prod

import numpy as np

from ..geometry import whole_slices
from ..intensity import Missing, corrected_channels
from ..jobs import Job, run_stage
from ..kernels.spread import block_spreads
from ..volume import Scratch, Source, discarded_on_error

_SAMPLE_PIXELS = 2**16  # of each slice
_TRIMMED_SHARE = 0.05
_FEWEST_PIXELS = 16

_BLOCKS_PER_SLICE = 16**2
_NARROWEST_BLOCK = 4  # in pixels of the sample
_SLICES_PER_TASK = 16


def sample_step(source: Source) -> int:
    """Choose an odd spacing, which does not fall in step with scan lines or JPEG blocks."""
    step = int((prod(source.shape[1:3]) / _SAMPLE_PIXELS) ** 0.5)
    return step if step % 2 else step + 1


@dataclass(frozen=True)
class Sample:
    """Every `step`-th row and column of an image, and what is missing in that image."""

    pixels: Scratch
    step: int
    missing: Missing

    def read_slice(self, z: int) -> tuple[list[np.ndarray], np.ndarray | None]:
        """Return a picture for each channel, and the mask of the missing pixels if any are."""
        rows, columns = self.pixels.shape[1:3]
        plane = self.pixels.read(whole_slices(self.pixels.shape, z, z + 1))[0]
        ys = self.step * np.arange(rows)
        xs = self.step * np.arange(columns)
        channels = plane.reshape(rows, columns, -1)
        pictures = [channels[..., index] for index in range(corrected_channels(self.pixels))]
        return pictures, self.missing.find(z, ys, xs, plane)


def contrast_of_slices(sample: Sample, job: Job) -> np.ndarray:
    """Find one contrast for each channel and slice. It is 0 where a slice is blank."""
    depth = sample.pixels.shape[0]
    task = partial(_contrast_of_slice, sample)
    return np.array(run_stage(job, "Measuring contrast", task, range(depth), depth)).T


def _contrast_of_slice(sample: Sample, z: int) -> list[float]:
    pictures, mask = sample.read_slice(z)
    return [_contrast(picture.ravel() if mask is None else picture[~mask]) for picture in pictures]


def _contrast(values: np.ndarray) -> float:
    """Subtract the mean of the dark half from that of the bright half, both without their tails.

    Unlike a quantile range this moves smoothly on integers, and unlike a standard deviation it
    ignores dirt. The extreme values are margins or saturation, so they do not count at all.
    """
    ordered = np.sort(values.astype(np.float64))
    inner = ordered[(ordered > ordered[:1]) & (ordered < ordered[-1:])]
    if len(inner) < _FEWEST_PIXELS:
        return 0.0
    tail = int(len(inner) * _TRIMMED_SHARE)
    half = len(inner) // 2
    dark = inner[tail:half]
    bright = inner[-half : len(inner) - tail]
    return float(bright.mean() - dark.mean())


def contrast_of_blocks(sample: Sample, job: Job) -> tuple[Scratch, ...]:
    """For each channel, find the `block_spreads` of about 16 x 16 blocks of each slice."""
    depth, rows, columns = sample.pixels.shape[:3]
    side = max((rows * columns / _BLOCKS_PER_SLICE) ** 0.5, _NARROWEST_BLOCK)
    shape = (depth, max(round(rows / side), 1), max(round(columns / side), 1), 2)
    with discarded_on_error([]) as channels:
        for channel in range(corrected_channels(sample.pixels)):
            name = f"local contrast {channel}"
            channels.append(Scratch(sample.pixels.name, shape, np.float64, job, persistent_as=name))
        task = partial(_measure_blocks, sample, channels)
        starts = range(0, depth, _SLICES_PER_TASK)
        run_stage(job, "Measuring local contrast", task, starts, ceil(depth / _SLICES_PER_TASK))
    return tuple(channels)


def _measure_blocks(sample: Sample, channels: list[Scratch], start: int) -> None:
    depth, rows, columns = channels[0].shape[:3]
    for z in range(start, min(start + _SLICES_PER_TASK, depth)):
        pictures, mask = sample.read_slice(z)
        box = whole_slices(channels[0].shape, z, z + 1)
        for picture, contrast in zip(pictures, channels, strict=True):
            contrast.write(box, block_spreads(picture, (rows, columns), mask)[None])
