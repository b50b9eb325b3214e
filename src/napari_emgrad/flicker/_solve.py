"""Step 3 of deflicker: finds the correction, from the cells alone.

The methods "fast" and "exact" differ only in their grid, and share the direct solver: a cosine
transform of each slice, and then one tridiagonal system along z for each coefficient. With no flux
across the borders, the transform turns the in-slice Laplacian into its eigenvalue ``lam``. For a
coefficient ``c``, diffusion solves ``(lam + beta_z Lz) d = lam c``, and screening gives
``c + alpha / (alpha + lam) * (d - c)``.

The method "multigrid" solves the diffusion and then the screening by V-cycles, as the paper does.

With ``alpha="auto"``, `_automatic` finds the correction instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np
from scipy import fft

from .. import multigrid  # loaded only if that method is chosen
from .._errors import EmgradError
from ..geometry import Box
from ..intensity import Correction
from ..jobs import Job, Plan, remember_for_resume, run_block_stage
from ..kernels.diffuse import diffusion_change
from ..volume import Scratch, Source, discarded_on_error, rewriting, slice_sums
from ._automatic import solve_automatically
from ._fill_gaps import Filled
from ._findings import Findings
from ._measure import MissingData
from ._options import DeflickerOptions

_LARGEST_GAIN = 4.0
_TRANSFORM_VOXELS = 2**19
_MOST_BYTES_OF_WHOLE_SLICES = 2**28
_SOLVE_BYTES_PER_COLUMN = 64
_DIFFUSION_CYCLES = 2
_SCREENING_CYCLES = 1


@dataclass(frozen=True)
class Solved:
    """The correction that removes an image's flicker, and what it was made with."""

    correction: Correction
    options: DeflickerOptions
    missing: MissingData
    findings: Findings | None = None
    """What was found, if the strength was automatic."""


def solve(filled: Filled, options: DeflickerOptions, job: Job) -> Solved:
    """Find each channel's gains, and the field to add after them. This spends `filled.means`."""
    if options.is_automatic:
        correction, findings = solve_automatically(filled, job)
        return Solved(correction, options, filled.missing, findings)
    if options.match_contrast:
        assert filled.contrast is not None
        gains = _matching_gains(filled.contrast)
    else:
        gains = np.ones((len(filled.means), filled.means[0].shape[0]))
    solver = _SOLVERS[options.method]
    fields = [
        solver(filled, channel, gains[channel], options, job.part(f"channel {channel}"))
        for channel in range(len(gains))
    ]
    correction = Correction(filled.grid, fields, gains, filled.missing.voxels)
    return Solved(correction, options, filled.missing)


def _matching_gains(contrast: np.ndarray) -> np.ndarray:
    """Find the gains that give each slice its channel's median contrast. A blank one keeps 1."""
    gains = np.ones_like(contrast)
    for channel, of_slices in enumerate(contrast):
        is_measured = of_slices > 0
        if is_measured.any():
            measured = of_slices[is_measured]
            gains[channel, is_measured] = np.median(measured) / measured
    return np.clip(gains, 1 / _LARGEST_GAIN, _LARGEST_GAIN)


# The direct solver


def _solve_directly(
    filled: Filled, channel: int, gains: np.ndarray, options: DeflickerOptions, job: Job
) -> Scratch:
    spectrum = _transform(filled.means[channel], fft.dct, "Transforming", job)
    depth = spectrum.shape[0]
    plan = job.plan(
        spectrum.name,
        spectrum.shape,
        bytes_per_voxel=2 * spectrum.dtype.itemsize + _SOLVE_BYTES_PER_COLUMN / depth,
        align=(depth, 1, 1),
        extra_bytes=64 * depth,
        voxels=_TRANSFORM_VOXELS if spectrum.resident_bytes else 2**26,  # few, long reads from disk
    )
    change = _rewrite(spectrum, _SpectrumChange(filled, gains, options), "Diffusing", plan, job)
    return _transform(change, fft.idct, "Transforming back", job)


class _SpectrumChange:
    """Turns a block of the means' spectrum, which spans all slices, into the field's."""

    def __init__(self, filled: Filled, gains: np.ndarray, options: DeflickerOptions) -> None:
        rows, columns = filled.grid
        self._name = filled.means[0].name
        self._gains = gains
        self._options = options
        self._row_eigenvalues = rows.eigenvalues[:, None]
        self._column_eigenvalues = columns.eigenvalues
        # The averaging has blurred the means, and interpolation will blur the field.
        self._row_response, self._column_response = filled.round_trip_responses

    def __call__(self, spectrum: np.ndarray, box: Box) -> np.ndarray:
        options = self._options
        _, rows, columns = box
        first_coefficients = spectrum[:, 0, 0].astype(np.float64)
        if (self._gains != 1).any():
            spectrum *= self._gains[:, None, None]
        eigenvalues = self._row_eigenvalues[rows] + self._column_eigenvalues[columns]
        scale = 1 / np.outer(self._row_response[rows], self._column_response[columns])
        if not options.diffuse_only:
            scale *= options.fixed_alpha / (options.fixed_alpha + eigenvalues)
        change = diffusion_change(spectrum, eigenvalues, options.beta_z, scale)
        if rows.start == columns.start == 0:  # then those coefficients are the slices' means
            change[:, 0, 0] = self._change_of_means(first_coefficients)
            if not np.isfinite(change[:, 0, 0]).all():
                raise EmgradError(
                    f"{self._name}: its values are too large to add up. Rescale them."
                )
        return change

    def _change_of_means(self, means: np.ndarray) -> np.ndarray:
        """Give every slice the stack's mean from before the gains, unless slices are not tied."""
        wanted = means.mean() if self._options.beta_z else means
        return wanted - self._gains * means


def _transform(
    cells: Scratch, transform: Callable[..., np.ndarray], stage: str, job: Job
) -> Scratch:
    """Apply a transform along x and y: to whole slices if they fit, or else in a pass for each."""
    _, rows, columns = cells.shape
    bytes_per_voxel = 2 * cells.dtype.itemsize

    def slices_fit() -> bool:
        size = rows * columns * bytes_per_voxel * job.workers
        return size <= min(job.free_bytes, _MOST_BYTES_OF_WHOLE_SLICES)

    # Each pass has a name, its axes, and the smallest block that spans them.
    passes: list[tuple[str, tuple[int, ...], tuple[int, ...]]]
    if remember_for_resume(job, f"{stage} whole slices", slices_fit):
        passes = [("slices", (2, 1), (1, rows, columns))]
    else:
        passes = [("rows", (2,), (1, 1, columns)), ("columns", (1,), (1, rows, 1))]
    for name, axes, chunks in passes:
        plan = job.plan(
            cells.name,
            cells.shape,
            bytes_per_voxel=bytes_per_voxel,
            chunks=chunks,
            voxels=_TRANSFORM_VOXELS if name == "slices" and not job.cluster else 2**25,
        )
        task = partial(_transform_block, transform, axes)
        cells = _rewrite(cells, task, stage, plan, job.part(name))
    return cells


def _transform_block(
    transform: Callable[..., np.ndarray], axes: tuple[int, ...], block: np.ndarray, _: Box
) -> np.ndarray:
    for axis in axes:
        block = transform(block, axis=axis, norm="forward", overwrite_x=True)
    return block


_BlockFunction = Callable[[np.ndarray, Box], np.ndarray]


def _rewrite(cells: Scratch, function: _BlockFunction, stage: str, plan: Plan, job: Job) -> Scratch:
    """Replace each block by what `function` makes of it. The result may be `cells` itself."""
    with rewriting([cells], job, f"after {stage}") as (target,):
        run_block_stage(job, stage, partial(_rewrite_block, function, cells, target), plan)
    return target


def _rewrite_block(function: _BlockFunction, cells: Scratch, target: Scratch, box: Box) -> None:
    target.write(box, function(cells.read(box), box))


# The paper's solver


def _solve_by_multigrid(
    filled: Filled, channel: int, gains: np.ndarray, options: DeflickerOptions, job: Job
) -> Source:
    """Both stages solve for the change to the image, whose in-slice gradients should be zero."""
    image = filled.means[channel]
    has_gains = bool((gains != 1).any())
    offsets = np.zeros_like(gains)
    if has_gains:  # these keep each slice's mean under its gain
        offsets = (1 - gains) * slice_sums(image, job) / prod(image.shape[1:])

    def diffusion(box: Box, dtype: np.dtype) -> multigrid.Terms:
        block = image.read(box)
        if has_gains:
            block = block * gains[box[0], None, None] + offsets[box[0], None, None]
        undo_steps = (block[:-1] - block[1:]).astype(dtype, copy=False)
        return multigrid.Terms(0.0, (options.beta_z, 1, 1), gradients=(undo_steps, None, None))

    diffused = multigrid.solve(
        multigrid.Problem(image.name, image.shape, diffusion),
        multigrid.Options(cycles=_DIFFUSION_CYCLES),
        job.phase("Diffusion"),
    ).plus(offsets)
    image.retire()
    if options.diffuse_only:
        return diffused

    def screening(box: Box, _: np.dtype) -> multigrid.Terms:
        return multigrid.Terms(options.fixed_alpha, (0, 1, 1), values=diffused.read(box))

    with discarded_on_error(diffused.scratch):
        screened = multigrid.solve(
            multigrid.Problem(image.name, image.shape, screening),
            multigrid.Options(cycles=_SCREENING_CYCLES),
            job.phase("Screening"),
        )
    for array in diffused.scratch:
        array.retire()
    return screened


_Solver = Callable[[Filled, int, np.ndarray, DeflickerOptions, Job], Source]
"""Given a channel and its gains, finds the field to add to ``gains * image``."""

_SOLVERS: dict[str, _Solver] = {
    "fast": _solve_directly,
    "exact": _solve_directly,
    "multigrid": _solve_by_multigrid,
}
