"""The direct solver: a cosine transform of each slice, then one tridiagonal system along z.

With no flux across the borders, the transform turns the in-slice Laplacian into its eigenvalue
``lam``. For a coefficient ``c``, diffusion solves ``(lam + beta_z Lz) d = lam c``, and screening
gives ``c + alpha / (alpha + lam) * (d - c)``.
"""

from collections.abc import Callable
from functools import partial
from math import isinf

import numpy as np
from scipy import fft

from .._errors import EmgradError
from ..kernels._diffuse import diffusion_change
from ..volume._boxes import Box
from ..volume._job import Job
from ..volume._scratch import Scratch, discarded_on_error
from ._reduce import Reduction

_TRANSFORM_VOXELS = 2**19
_SOLVE_BYTES_PER_COLUMN = 64


def solve_in_place(
    reduction: Reduction, alpha: float, beta_z: float, gains: np.ndarray, job: Job
) -> None:
    """Replace the cell means by what must be added to ``gains * image``, as spline coefficients.

    An infinite `alpha` leaves out the screening.
    """
    with discarded_on_error(reduction.means):
        for store, gain in zip(reduction.means, gains, strict=True):
            _transform(store, fft.dct, "Transforming", job)
            _diffuse(store, reduction, alpha, beta_z, gain, job)
            _transform(store, fft.idct, "Transforming back", job)


def _transform(store: Scratch, along: Callable[..., np.ndarray], stage: str, job: Job) -> None:
    _, rows, columns = store.shape
    bytes_per_voxel = 2 * store.dtype.itemsize

    def transform(axes: tuple[int, ...], box: Box) -> None:
        data = store.read(box)
        for axis in axes:
            data = along(data, axis=axis, norm="forward", overwrite_x=True)
        store.write(box, data)

    passes: dict[tuple[int, ...], tuple[int, ...]] = {(2, 1): (1, rows, columns)}
    if rows * columns * bytes_per_voxel * job.workers > min(job.free_bytes, 2**28):
        passes = {(2,): (1, 1, columns), (1,): (1, rows, 1)}
    for axes, chunks in passes.items():
        plan = job.plan(
            store.name,
            store.shape,
            bytes_per_voxel=bytes_per_voxel,
            chunks=chunks,
            voxels=_TRANSFORM_VOXELS if len(axes) == 2 else 2**25,
        )
        job.run_blocks(stage, partial(transform, axes), plan)


def _diffuse(
    store: Scratch, reduction: Reduction, alpha: float, beta_z: float, gain: np.ndarray, job: Job
) -> None:
    rows, columns = reduction.grid
    row_values, column_values = rows.eigenvalues[:, None], columns.eigenvalues
    row_response = (reduction.responses[0] * rows.spline_response)[:, None]
    column_response = reduction.responses[1] * columns.spline_response

    def solve(box: Box) -> None:
        spectrum = store.read(box)
        holds_means = box[1].start == box[2].start == 0
        means = spectrum[:, 0, 0].astype(np.float64)
        if (gain != 1).any():
            spectrum *= gain[:, None, None]
        eigenvalues = row_values[box[1]] + column_values[box[2]]
        scale = 1 / (row_response[box[1]] * column_response[box[2]])
        if not isinf(alpha):
            scale *= alpha / (alpha + eigenvalues)
        change = diffusion_change(spectrum, eigenvalues, beta_z, scale)
        if holds_means:  # a gain turns about its slice's mean, so the stack's mean is kept
            change[:, 0, 0] = (means.mean() if beta_z else means) - gain * means
            if not np.isfinite(change[:, 0, 0]).all():
                raise EmgradError(
                    f"{store.name}: its values are too large to add up. Rescale them."
                )
        store.write(box, change)

    depth = store.shape[0]
    plan = job.plan(
        store.name,
        store.shape,
        bytes_per_voxel=2 * store.dtype.itemsize + _SOLVE_BYTES_PER_COLUMN / depth,
        align=(depth, 1, 1),
        extra_bytes=64 * depth,
        voxels=_TRANSFORM_VOXELS if store.resident_bytes else 2**26,  # few, long reads from disk
    )
    job.run_blocks("Diffusing", solve, plan)
