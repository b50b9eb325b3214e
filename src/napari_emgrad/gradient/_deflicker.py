"""`deflicker`: anisotropic diffusion, then screened-Poisson blending."""

from dataclasses import replace
from typing import Any

import numpy as np
import psutil

from .. import _defaults
from ..volume._job import Job, Progress
from ..volume._pyramid import Level
from ..volume._scratch import Scratch, cache_folder, discarded_on_error, free_disk_bytes
from ..volume._source import Source
from ..volume._stack import Stack
from ..volume._volume import Volume, as_stack
from ._cells import choose_grid
from ._contrast import ContrastSample
from ._correction import Corrected, Correction
from ._reduce import Observer, corrected_channels, reduce_stack
from ._settings import Settings
from ._spectral import solve_in_place


class Deflickered(Volume):
    @property
    def clipped_share(self) -> float:
        """The share of values that left the data type's range and were clipped.

        Counted while the volume is written or turned into an array; before that, asking takes a
        pass over it.
        """
        assert isinstance(self._stack.source, Corrected)
        return self._stack.source.clipped_share()


def deflicker(
    image: Any,
    *,
    alpha: float | str = _defaults.ALPHA,
    beta_z: float = _defaults.BETA_Z,
    method: str = _defaults.METHOD,
    match_contrast: bool = False,
    diffuse_only: bool = False,
    memory: int | str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Deflickered:
    """Remove slice-to-slice flicker, keeping the detail within each slice.

    The stack is smoothed along z while its in-slice gradients are held, and each slice then gets
    its own fine detail back [1]_. This reads the stack once and solves for a correction, which is
    added to whichever box is asked for later.

    Parameters
    ----------
    image : Volume or array
        Axes ``(z, y, x)``, then colour, which is corrected per channel. It must not change while
        the result is in use.
    alpha : float or {"default", "paper"}
        Structures wider than about ``1 / sqrt(alpha)`` pixels are blended along z. "paper" is 0.01.
    beta_z : float
        Weight of smoothness along z, against 1 for the in-slice gradients.
    method : {"fast", "exact"}
        "fast" solves on a grid chosen from `alpha`, and is within 0.25 grey levels RMS of "exact"
        on an 8-bit scale. "exact" keeps a float for every voxel, on disk if need be.
    match_contrast : bool
        First scale each slice about its mean to the median contrast of the stack.
    diffuse_only : bool
        Stop after the smoothing, which the paper's Figure 1 shows. Solved at full resolution.
    memory, workers, progress
        As for `write_volume`.

    Returns
    -------
    Volume
        Lazy, with the shape and data type of `image`. Integers are rounded and clipped once, and
        its ``clipped_share`` tells how many.

    References
    ----------
    .. [1] M. Kazhdan et al., "Gradient-Domain Processing for Large EM Image Stacks",
       arXiv:1310.0041.
    """
    settings = Settings.checked(alpha, beta_z, method, match_contrast, diffuse_only)
    job = Job(memory, workers, progress)
    stack = as_stack(image)
    source = stack.source
    job.hold(source.resident_bytes)
    source.prepare(job)
    observers: list[Observer] = []
    with discarded_on_error([]) as scratch:
        if decoded := _decoded_copy(source, job):
            scratch.append(decoded)
            observers.append(decoded.write)
        if sample := ContrastSample(source, job) if match_contrast else None:
            scratch.append(sample.pixels)
            observers.append(sample.collect)
        reduction = reduce_stack(
            source, choose_grid(source.shape, settings.cell_width), job, observers
        )
        scratch += reduction.means
        channels = corrected_channels(source)
        gains = sample.gains(channels, job) if sample else np.ones((channels, source.shape[0]))
        solve_in_place(reduction, settings.screening, settings.beta_z, gains, job)
    correction = Correction(reduction.grid, reduction.means, gains)
    return corrected_volume(replace(stack, source=decoded or source), correction, settings)


def _decoded_copy(source: Source, job: Job) -> Scratch | None:
    """Decoding costs more than the filter, so do it once if the system can cache the result."""
    if source.compressed and source.nbytes <= min(
        psutil.virtual_memory().available // 2, free_disk_bytes(cache_folder()) // 16
    ):
        return Scratch(source.name, source.shape, source.dtype, job, share=0.5)
    return None


def corrected_volume(stack: Stack, correction: Correction, settings: Settings) -> Deflickered:
    return Deflickered(
        replace(
            stack,
            source=Corrected(stack.source, correction),
            levels=tuple(
                Level(Corrected(level.source, correction, level.factor), level.factor)
                for level in stack.levels
            ),
            name=f"{stack.name} deflickered",
            steps=(*stack.steps, settings.as_step()),
            notes=(),
        )
    )
