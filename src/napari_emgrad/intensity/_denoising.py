"""Chooses the settings with which suppressing gradients brings an image closest to the truth.

The truth is unknown. But given the strength of the noise, a filter's error can be estimated from
how much it changes the image, and from how much of a little added noise it removes. That is Stein's
unbiased risk estimate. It is worked out on a sample, for every setting of a small grid.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..geometry import whole
from ..jobs import Job
from ..multigrid import along
from ..volume import Source
from ._correction import corrected_channels
from ._gradients import scaled_gradients, suppression
from ._grid import GridAxis
from ._noise import Patch, estimate_noise, read_sample

_SIGMAS = (2.0, 3.0, 4.5, 7.0, 12.0, 30.0)  # in units of the noise
_ALPHAS = tuple(2 ** (step / 2) for step in range(-8, 13))
_Z_WEIGHTS = (0.0, 0.1, 0.3, 1.0)
_PROBE_SIZE = 0.1  # of the noise: so small that the filter responds in proportion


class Denoising(NamedTuple):
    """The noise of one channel, and the settings for it. A `sigma` of 0 suppresses nothing."""

    noise: float
    sigma: float
    alpha: float
    beta_z: float


def choose_denoising(source: Source, given: Mapping[str, float], job: Job) -> list[Denoising]:
    """Choose settings for each channel. Those that the user has `given` are kept."""
    sample = read_sample(source, job)
    return [
        _choose_for_channel(sample, channel, given, job)
        for channel in range(corrected_channels(source))
    ]


def describe_noise(channels: Sequence[Denoising]) -> str:
    """Say in a sentence what was measured."""
    if not any(channel.noise for channel in channels):
        return "No noise was found, so none was removed."
    levels = [f"{float(f'{channel.noise:.2g}'):g}" for channel in channels]
    if len(levels) == 1:
        return f"The noise was about {levels[0]} grey levels."
    return f"The noise of the colours was about {', '.join(levels)} grey levels."


def _choose_for_channel(
    sample: list[Patch], channel: int, given: Mapping[str, float], job: Job
) -> Denoising:
    alphas = [given["alpha"]] if "alpha" in given else _ALPHAS
    z_weights = [given["beta_z"]] if "beta_z" in given else _Z_WEIGHTS
    noise = estimate_noise(sample, channel)
    if noise == 0:
        return Denoising(0.0, 0.0, given.get("alpha", 1.0), z_weights[0])

    unit = noise * given["strength"]
    trial = _Trial([patch.voxels[..., channel] / unit for patch in sample], sample)
    errors: dict[tuple[float, float, float], float] = {}
    for done, sigma in enumerate(_SIGMAS):
        job.report("Choosing the strength", done, len(_SIGMAS))
        errors |= trial.errors(sigma, alphas, z_weights)
    sigma, alpha, beta_z = min(errors, key=errors.__getitem__)
    return Denoising(noise, sigma * unit, alpha, beta_z)


class _Trial:
    """Tries settings on patches whose noise has a standard deviation of 1.

    It solves the filter's equations by the cosine transform, in which another `alpha` or `beta_z`
    costs only a division.
    """

    def __init__(self, images: list[np.ndarray], sample: list[Patch]) -> None:
        self._images = np.array(images)
        self._blanks = [patch.blank for patch in sample]
        self._probe = np.random.default_rng(0).choice([-1.0, 1.0], self._images.shape)
        self._probe_spectrum = _spectrum(self._probe)
        z, y, x = np.ix_(*(GridAxis(size, size).eigenvalues for size in self._images.shape[1:]))
        self._along_z = z
        self._within_slice = y + x

    def errors(
        self, sigma: float, alphas: Sequence[float], z_weights: Sequence[float]
    ) -> dict[tuple[float, float, float], float]:
        """Estimate what each (sigma, alpha, beta_z) adds to the squared error. Lower is better."""
        pull = self._pull(self._images, sigma)
        response = (
            self._pull(self._images + _PROBE_SIZE * self._probe, sigma) - pull
        ) / _PROBE_SIZE
        errors = {}
        for beta_z in z_weights:
            # The patches share their equations, so they can be summed before the division.
            squares = np.sum((beta_z * pull[0] + pull[1]) ** 2, axis=0)
            echo = np.sum((beta_z * response[0] + response[1]) * self._probe_spectrum, axis=0)
            for alpha in alphas:
                stiffness = alpha + beta_z * self._along_z + self._within_slice
                stiffness[stiffness == 0] = np.inf  # With no alpha, the mean is kept.
                error = squares / stiffness**2 + 2 * echo / stiffness
                errors[sigma, alpha, beta_z] = float(error.sum())
        return errors

    def _pull(self, images: np.ndarray, sigma: float) -> np.ndarray:
        """Find the right side of the equations for the change: along z, and within the slices."""
        pull = np.zeros((2, *images.shape), np.float32)
        for index, (image, blank) in enumerate(zip(images, self._blanks, strict=True)):
            wanted = scaled_gradients(image, whole(image.shape), suppression(1, sigma), blank)
            for axis, gradient in enumerate(wanted):
                change = gradient - np.diff(image, axis=axis)
                target = pull[min(axis, 1), index]
                target[along(axis, slice(1, None))] += change
                target[along(axis, slice(-1))] -= change
        return _spectrum(pull)


def _spectrum(patches: np.ndarray) -> np.ndarray:
    from scipy.fft import dctn  # slow to import

    return dctn(patches.astype(np.float32, copy=False), axes=(-3, -2, -1), norm="ortho")
