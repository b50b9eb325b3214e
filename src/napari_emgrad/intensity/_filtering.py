"""Runs a gradient-domain filter: what each kind asks of the solver, and the solve itself."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from math import ceil, isfinite, prod
from numbers import Real
from typing import Any

import numpy as np

from .._defaults import AUTOMATIC, AUTOMATIC_DENOISING, FILTERS, LARGEST_SMOOTHING
from .._errors import EmgradError
from ..geometry import Box, widened, within
from ..jobs import Job, remember_for_resume
from ..multigrid import (
    OnCycle,
    Options,
    Problem,
    Terms,
    convergence_warning,
    read_channel,
    solve,
    worst_residuals,
)
from ..volume import (
    Level,
    Source,
    Volume,
    VolumeData,
    as_volume_data,
    cheap_to_reread,
    cropped,
    discarded_on_error,
    rejoin_channels,
    require_no_labels,
    slice_sums,
    split_channels,
)
from ._blank import BlankMask
from ._correction import (
    CorrectedVolume,
    Correction,
    corrected_channels,
    corrected_data,
    describe_clipping,
)
from ._denoising import Denoising, choose_denoising, describe_noise
from ._gradients import scaled_gradients, suppression
from ._grid import pixel_grid
from ._missing import Missing

_DIFFUSION_TOLERANCE = 1e-3  # its weights vary, so the usual number of cycles is too few
_PREVIEW_HALO = (6, 48, 48)
_FAINTEST_TIE = 1e-3  # across the strongest edge, which keeps the system well conditioned
_BLUR_REACH = 4  # in standard deviations

FilterOptions = dict[str, Any]
"""A filter's own settings, under the names that `_defaults.FILTERS` lists for its kind."""
Recipe = Callable[[np.ndarray, Box], Terms]
"""Gives the terms of a block, from the image around it and the block's place in that array."""


class Filtered(CorrectedVolume):
    """What the four filters return: a lazy `Volume` that also tells how well it is solved.

    It has the shape and data type of the image. Integers are rounded and clipped as they are read.

    Parameters
    ----------
    data : VolumeData
        The filtered voxels. The filters supply this, so you need not make one yourself.
    residuals : list of float
        The solver's relative residual after each cycle.
    findings : str, optional
        What was estimated from the image, in words.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> image = np.random.default_rng(0).integers(100, 150, (4, 32, 32), dtype="uint8")
    >>> sharp = eg.amplify_gradients(image, cycles=3)
    >>> sharp.shape, len(sharp.residuals), sharp.clipped_share
    ((4, 32, 32), 3, 0.0)
    """

    def __init__(self, data: VolumeData, residuals: list[float], findings: str = "") -> None:
        super().__init__(data)
        self._residuals = residuals
        self._findings = findings

    @property
    def summary(self) -> str:
        """In words, the noise that ``sigma="auto"`` has found, and the share that was clipped.

        Like `clipped_share`, it takes a pass over a volume of integers that has not been read yet.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_emgrad as eg
        >>> noisy = np.random.default_rng(0).normal(100, 12, (4, 96, 96)).astype("uint8")
        >>> print(eg.suppress_gradients(noisy, sigma="auto").summary)
        The noise was about 12 grey levels. Clipped to the uint8 range: 0% of the values.
        """
        return f"{self._findings} {describe_clipping(self)}".strip()

    @property
    def residuals(self) -> list[float]:
        """The solver's relative residual after each cycle. For colour it is the worst channel's.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_emgrad as eg
        >>> image = np.random.default_rng(0).normal(100, 5, (4, 32, 32))
        >>> first, second = eg.amplify_gradients(image).residuals
        >>> second < first
        True
        """
        return self._residuals


def filter_data(
    data: VolumeData,
    kind: str,
    given: Mapping[str, Any],
    options: Options,
    job: Job,
    on_cycle: OnCycle | None = None,
    whole_stack: Source | None = None,
) -> tuple[Filtered, str | None]:
    """Run the filter `kind`, with the `given` settings in place of its defaults.

    If `data` is a part of a `whole_stack`, the noise is measured in that. Return the result, and
    what to tell the user if the solver has not converged.
    """
    require_no_labels(data)
    if not data.channels:
        return _filter_one(data, kind, given, options, job, on_cycle, whole_stack)
    results = {
        channel.name: _filter_one(part, kind, given, options, job.phase(channel.name), on_cycle)[0]
        for channel, part in zip(data.channels, split_channels(data), strict=True)
    }
    joined = rejoin_channels(data, [as_volume_data(result) for result in results.values()])
    residuals = max((result.residuals for result in results.values()), key=lambda each: each[-1:])
    findings = [f"{name}: {each._findings}" for name, each in results.items() if each._findings]
    return Filtered(joined, residuals, " ".join(findings)), convergence_warning(residuals, options)


def _filter_one(
    data: VolumeData,
    kind: str,
    given: Mapping[str, Any],
    options: Options,
    job: Job,
    on_cycle: OnCycle | None,
    whole_stack: Source | None = None,
) -> tuple[Filtered, str | None]:
    """Filter a grey or colour volume."""
    settings = _checked_settings(kind, given)
    if kind == "diffuse" and not (options.cycles or options.tolerance):
        options = replace(options, tolerance=_DIFFUSION_TOLERANCE)
    step = {"operation": "filter", "kind": kind, **settings}
    missing = Missing(data.uncovered)  # what no tile covers stays empty
    findings = ""
    job.hold(data.source.resident_bytes)
    changes = []
    with discarded_on_error([]) as scratch:
        source = cheap_to_reread(data.source, job, scratch)
        if settings.get("sigma") == AUTOMATIC:
            chosen = _remembered_denoising(whole_stack or source, settings, job)
            readers = [
                partial(_read_denoising_terms, source, channel, denoising, settings["gain"])
                for channel, denoising in enumerate(chosen)
            ]
            step["chosen"] = [denoising._asdict() for denoising in chosen]
            missing = replace(missing, mask=_blank_levels(source, data))
            findings = describe_noise(chosen)
        else:
            readers = [
                partial(_read_terms, source, channel, recipe, settings.get("smoothing", 0))
                for channel, recipe in enumerate(_recipe_per_channel(kind, settings, source, job))
            ]
        for channel, terms in enumerate(readers):
            problem = Problem(source.name, source.shape[:3], terms)
            channel_job = job.phase(f"Channel {channel + 1}") if source.is_colour else job
            change = solve(problem, options, channel_job, on_cycle)
            changes.append(change)
            scratch += change.scratch
    correction = Correction(
        pixel_grid(source.shape),
        fields=changes,
        gains=np.ones((len(changes), source.shape[0])),
        missing=missing,
    )
    filtered = corrected_data(replace(data, source=source), correction, "filtered", step)
    residuals = worst_residuals(changes)
    return Filtered(filtered, residuals, findings), convergence_warning(residuals, options)


def preview_filter(
    box: Box,
    data: VolumeData,
    kind: str,
    given: Mapping[str, Any],
    options: Options,
    job: Job,
    on_cycle: OnCycle | None = None,
) -> tuple[Volume, Filtered, str | None]:
    """`filter_data` for one box, with enough around it to look as it will in the whole stack.

    Return the box's voxels, the result for it and its surroundings, and the warning.
    """
    stack = data.levels[0].source  # It is cached, for the next preview.
    wide = widened(box, _PREVIEW_HALO, data.source.shape)
    surroundings = cropped(data, wide) if data.uncovered else as_volume_data(stack.read(wide))
    filtered, warning = filter_data(surroundings, kind, given, options, job, on_cycle, stack)
    voxels = as_volume_data(filtered).source.read(within(box, wide))
    return Volume(as_volume_data(voxels)), filtered, warning


def _checked_settings(kind: str, given: Mapping[str, Any]) -> FilterOptions:
    numbers = dict(given)
    defaults: FilterOptions = FILTERS[kind]
    names = list(defaults)
    if kind == "suppress" and isinstance(sigma := numbers.get("sigma"), str):
        if sigma.lower() != AUTOMATIC:
            raise EmgradError(f'sigma must be a number or "{AUTOMATIC}", not {sigma!r}.')
        del numbers["sigma"]
        defaults = {"sigma": AUTOMATIC, **AUTOMATIC_DENOISING}
        names.append("strength")
    elif kind == "suppress" and numbers.pop("strength", 1) != 1:
        raise EmgradError(f'strength applies only if sigma is "{AUTOMATIC}".')
    for name, value in numbers.items():
        if name not in names:
            raise EmgradError(f"The {kind} filter has no {name}. It takes {', '.join(names)}.")
        if isinstance(value, str) and value.lower() == AUTOMATIC:
            raise EmgradError(
                f'"{AUTOMATIC}" is only for the sigma of denoising (the suppress filter). '
                f"Give the {kind} filter a number for {name}."
            )
        if not (isinstance(value, Real) and isfinite(value) and float(value) >= 0):
            raise EmgradError(f"{name} must be a finite number from 0 up, not {value!r}.")
    settings = defaults | {name: float(value) for name, value in numbers.items()}
    for name in ("sigma", "strength"):
        if settings.get(name) == 0:
            raise EmgradError(f"{name} must be above 0.")
    if settings.get("smoothing", 0) > LARGEST_SMOOTHING:
        raise EmgradError(f"smoothing can be at most {LARGEST_SMOOTHING} pixels.")
    return settings


def _recipe_per_channel(
    kind: str, settings: FilterOptions, source: Source, job: Job
) -> list[Recipe]:
    recipe = partial(_RECIPES[kind], **settings)
    channels = corrected_channels(source)
    if kind != "compress":
        return [recipe] * channels
    # A NaN is refused later, where its position is known.
    totals = np.nan_to_num(slice_sums(source, job).sum(axis=0)).reshape(-1)
    voxels = prod(source.shape[:3])
    return [partial(recipe, mean=float(total) / voxels) for total in totals[:channels]]


def _read_terms(
    source: Source, channel: int, recipe: Recipe, smoothing: float, box: Box, dtype: np.dtype
) -> Terms:
    """Read a block with the neighbours that its gradients and its blur need, and apply `recipe`."""
    reach = 1 + ceil(_BLUR_REACH * smoothing)
    wide = widened(box, (1, reach, reach), source.shape)
    image = read_channel(source, wide, channel, dtype, "values")
    return recipe(image, within(box, wide))


def _remembered_denoising(source: Source, settings: FilterOptions, job: Job) -> list[Denoising]:
    """Choose the settings of each channel, or take those with which an earlier run has started."""
    chosen = remember_for_resume(job, "denoising", lambda: choose_denoising(source, settings, job))
    return [Denoising(*fields) for fields in chosen]  # They may have come through JSON, as lists.


def _blank_levels(source: Source, data: VolumeData) -> list[Level]:
    levels = [Level(source), *data.levels[1:]]
    return [Level(BlankMask(level.source), level.factor) for level in levels]


def _read_denoising_terms(
    source: Source, channel: int, denoising: Denoising, gain: float, box: Box, dtype: np.dtype
) -> Terms:
    """`_read_terms` for an automatic sigma, which passes over blank voxels."""
    wide = widened(box, (1, 1, 1), source.shape)
    blank = BlankMask(source).read(wide).view(bool)
    image = read_channel(source, wide, channel, dtype, "values", ignored=blank)
    inside = within(box, wide)
    factor = suppression(gain, denoising.sigma)
    gradients = scaled_gradients(image, inside, factor, blank if blank.any() else None)
    values = image[inside]
    return Terms(denoising.alpha, (denoising.beta_z, 1, 1), values, gradients, start=values)


# The recipes. The public function of each explains its settings.


def _suppress(
    image: np.ndarray, box: Box, *, gain: float, sigma: float, alpha: float, beta_z: float
) -> Terms:
    values = image[box]
    gradients = scaled_gradients(image, box, suppression(gain, sigma))
    return Terms(alpha, (beta_z, 1, 1), values, gradients, start=values)


def _amplify(image: np.ndarray, box: Box, *, gain: float, alpha: float, beta_z: float) -> Terms:
    values = image[box]
    gradients = [gain * np.diff(values, axis=axis) for axis in range(3)]
    return Terms(alpha, (beta_z, 1, 1), values, gradients, start=values)


def _compress(
    image: np.ndarray,
    box: Box,
    *,
    ratio: float,
    sigma: float,
    alpha: float,
    beta_z: float,
    mean: float,
) -> Terms:
    def factor(squares: np.ndarray) -> np.ndarray:
        return ratio + (1 - ratio) / np.sqrt(1 + squares / sigma**2)

    gradients = scaled_gradients(image, box, factor)
    values = mean + ratio * (image[box] - mean)
    return Terms(alpha, (beta_z, 1, 1), values, gradients, start=image[box])


def _diffuse(
    image: np.ndarray, box: Box, *, sigma: float, smoothing: float, alpha: float, beta_z: float
) -> Terms:
    from scipy.ndimage import gaussian_filter  # slow to import

    blurred = gaussian_filter(image, (0, smoothing, smoothing), truncate=_BLUR_REACH)[box]

    def ties(axis: int) -> np.ndarray:
        squares = np.diff(blurred, axis=axis) ** 2
        return np.maximum(np.exp(squares / (-2 * sigma**2)), _FAINTEST_TIE)

    # Only the number 0, and not an array of zeros, tells the solver that slices are independent.
    z_weight = beta_z * ties(0) if beta_z else 0.0
    values = image[box]
    return Terms(alpha, (z_weight, ties(1), ties(2)), values, start=values)


_RECIPES: dict[str, Callable[..., Terms]] = {
    "suppress": _suppress,
    "amplify": _amplify,
    "compress": _compress,
    "diffuse": _diffuse,
}
