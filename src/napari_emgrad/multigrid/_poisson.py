"""`solve_poisson`: the multigrid solver for any values, gradients and weights."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from numbers import Real
from typing import Any

import numpy as np

from .. import _defaults
from .._errors import EmgradError, EmgradWarning
from .._units import format_shape
from ..formats import watched
from ..geometry import Box, extent
from ..jobs import Job, Progress
from ..volume import (
    FillingSource,
    Scratch,
    Source,
    Volume,
    VolumeData,
    as_volume_data,
    cheap_to_reread,
    discarded_on_error,
)
from ._change import Change, worst_residuals
from ._options import Options, convergence_warning
from ._solver import solve
from ._terms import Problem, Terms, difference_box

# The inputs are kept under the names that messages give them.
_WEIGHTS = ("the z weight", "the y weight", "the x weight")
_GRADIENTS = ("the z gradient", "the y gradient", "the x gradient")


@dataclass(frozen=True)
class Solution:
    """What `solve_poisson` returns: the volume that it found, and how well that is solved.

    Parameters
    ----------
    volume : Volume
        The solution, lazy and with the shape of the values. It is float64 if that precision was
        asked for, and otherwise float32.
    residuals : list of float
        After each cycle, the norm of the residual over that of the equations' right side. For
        colour it is that of the worst channel.
    converged : bool
        Whether the last residual is within the tolerance, or within 0.01 if none was given.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> values = np.random.default_rng(0).normal(size=(4, 32, 32))
    >>> solution = eg.solve_poisson(values, alpha=0.1, cycles=3)
    >>> solution.volume.shape, len(solution.residuals), solution.converged
    ((4, 32, 32), 3, True)
    """

    volume: Volume
    residuals: list[float]
    converged: bool


def solve_poisson(
    values: Any,
    gradients: Sequence[Any] | None = None,
    *,
    alpha: Any = 0.0,
    weights: Sequence[Any] = (_defaults.BETA_Z, 1, 1),
    discretization: str = _defaults.DISCRETIZATION,
    cycles: int | None = None,
    tolerance: float | None = None,
    precision: str = _defaults.PRECISION,
    memory: int | str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Find the volume that best fits given values and gradients.

    Use it to build a gradient-domain filter of your own. It minimises
    ``alpha (I - values)^2 + sum over axes of weight (dI - gradient)^2`` by streaming multigrid, so
    the volume need not fit in memory. Where `alpha` is zero throughout, the mean of `values` is
    kept: that of each slice if the z weight is the number 0, and otherwise that of the volume.

    Parameters
    ----------
    values : Volume or array
        The values to fit, which are also the first guess. The axes are ``(z, y, x)`` and then
        colour, which is solved per channel.
    gradients : (gz, gy, gx), optional
        The gradients to fit, as forward differences with the shape of `values`. The last entry
        along a gradient's own axis is unused. None, for one or for all, means zero.
    alpha : float or array, default 0.0
        The weight of the values. It must not be negative. An array has the shape of `values`,
        with or without colour.
    weights : (z, y, x), default (0.1, 1, 1)
        The weights of the gradients, each a number or an array as for `alpha`. An entry of an
        array lies where its gradient does. If any weight or `alpha` is an array, the cycles
        precondition conjugate gradients.
    discretization : {"hybrid", "constant", "linear"}, default "hybrid"
        The first two solve the same 6-neighbour equations, "hybrid" in fewer cycles. "linear"
        integrates the energy over B-splines, so its answer differs slightly.
    cycles : int, optional
        The number of V-cycles to run: by default 2, or at most 100 if `tolerance` is given.
    tolerance : float, optional
        Stop once the relative residual is this small.
    precision : {"float32", "float64", "float16"}, default "float32"
        The type to compute in. "float16" computes in float32 and halves the scratch space.
    memory : int or str, optional
        The most memory to use, in bytes or as text such as ``"4GB"``. By default half of the
        machine's. What does not fit goes to scratch files.
    workers : int, optional
        The number of threads. By default, one for each core.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the work.

    Returns
    -------
    Solution
        The lazy floating-point ``volume``, the relative ``residuals`` after each cycle, and
        whether it ``converged``.

    Warns
    -----
    EmgradWarning
        If the last residual is above `tolerance`, or above 0.01 if none was given.

    References
    ----------
    M. Kazhdan et al., "Gradient-Domain Processing for Large EM Image Stacks", arXiv:1310.0041,
    section 4.

    Examples
    --------
    Recover a ramp from its slope along x and its mean:

    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> mean = np.full((2, 3, 5), 10.0)
    >>> slope = np.full((2, 3, 5), 2.0)
    >>> solution = eg.solve_poisson(mean, (None, None, slope))
    >>> np.asarray(solution.volume)[0, 0].round(2).tolist()
    [6.0, 8.0, 10.0, 12.0, 14.0]
    """
    options = Options(discretization, cycles, tolerance, precision)
    job = Job(memory, workers, progress)
    data = watched(as_volume_data(values))
    inputs = _checked_inputs(data, alpha, weights, gradients)
    solution = _solve_channels(inputs, options, job)
    pyramid = VolumeData.of(solution)
    volumes = [item for item in inputs.values() if isinstance(item, VolumeData)]
    result = replace(
        data,
        source=solution,
        levels=pyramid.levels,
        inputs=tuple(path for volume in volumes for path in volume.inputs),
        steps=(*data.steps, {"operation": "solve_poisson", "discretization": discretization}),
        opened_from=None,
        opening=None,
    )
    warning = convergence_warning(solution.residuals, options)
    if warning:
        warnings.warn(warning, EmgradWarning, stacklevel=2)
    return Solution(Volume(result), solution.residuals, converged=warning is None)


def _checked_inputs(
    values: VolumeData, alpha: Any, weights: Any, gradients: Any
) -> dict[str, VolumeData | float | None]:
    """Return each input by name: a volume, a weight as a number, or None for a zero gradient."""
    if gradients is None:
        gradients = (None, None, None)
    for kind, items in (("weights", weights), ("gradients", gradients)):
        if not hasattr(items, "__len__") or len(items) != 3:
            raise EmgradError(f"{kind} must have three entries, for z, y and x.")
    inputs: dict[str, VolumeData | float | None] = {"values": values}
    for name, weight in zip(("alpha", *_WEIGHTS), (alpha, *weights), strict=True):
        inputs[name] = _checked_weight(name, weight, values.source)
    for name, gradient in zip(_GRADIENTS, gradients, strict=True):
        inputs[name] = _checked_gradient(name, gradient, values.source)
    return inputs


def _checked_weight(name: str, weight: Any, values: Source) -> VolumeData | float:
    if _is_volume(weight):
        return _checked_volume(name, weight, values, may_lack_colour=True)
    number = weight.item() if isinstance(weight, np.ndarray) else weight
    if not (isinstance(number, Real) and 0 <= float(number) < inf):
        raise EmgradError(f"{name} must be an array or a finite number from 0 up, not {weight!r}.")
    return float(number)


def _checked_gradient(name: str, gradient: Any, values: Source) -> VolumeData | None:
    if gradient is None:
        return None
    if not _is_volume(gradient):
        raise EmgradError(f"{name} must be an array or None, not {gradient!r}.")
    return _checked_volume(name, gradient, values, may_lack_colour=False)


def _is_volume(item: Any) -> bool:
    return isinstance(item, Volume) or np.ndim(item) > 0  # np.ndim would read a Volume


def _checked_volume(name: str, item: Any, values: Source, *, may_lack_colour: bool) -> VolumeData:
    data = as_volume_data(item)
    shape = data.source.shape
    if not (shape == values.shape or (may_lack_colour and shape == values.shape[:3])):
        raise EmgradError(
            f"The shape of {name}, {format_shape(shape)}, is not that of the values, "
            f"{format_shape(values.shape)}. Give it one entry per voxel."
        )
    return data


def _solve_channels(
    inputs: dict[str, VolumeData | float | None], options: Options, job: Job
) -> "_SolvedSource":
    """Solve one problem for each channel, and keep only the scratch that the result needs."""
    scratch: list[Scratch] = []
    with discarded_on_error(scratch):
        readable: dict[str, Any] = dict(inputs)
        for name, item in inputs.items():
            if isinstance(item, VolumeData):
                readable[name] = cheap_to_reread(item.source, job, scratch)
        values: Source = readable["values"]
        changes = []
        for channel in range(values.channels):
            problem = Problem(values.name, values.shape[:3], partial(_terms, readable, channel))
            changes.append(solve(problem, options, job))
            scratch += changes[-1].scratch
    needed = [values, *(array for change in changes for array in change.scratch)]
    for array in scratch:
        if array not in needed:
            array.discard()
    return _SolvedSource(values, changes)


def _terms(inputs: dict[str, Any], channel: int, box: Box, dtype: np.dtype) -> Terms:
    """Read one channel's terms in a box, from inputs that are sources, numbers or None."""

    def read(name: str, part: Box) -> Any:
        source = inputs[name]
        if not isinstance(source, Source):
            return source
        if 0 in extent(part):
            return np.zeros(extent(part), dtype)
        is_weight = name == "alpha" or name in _WEIGHTS
        return read_channel(source, part, channel, dtype, name, is_weight=is_weight)

    values = read("values", box)
    weights = [read(name, difference_box(box, axis)) for axis, name in enumerate(_WEIGHTS)]
    gradients = [read(name, difference_box(box, axis)) for axis, name in enumerate(_GRADIENTS)]
    return Terms(read("alpha", box), weights, values, gradients, start=values)


def read_channel(
    source: Source,
    box: Box,
    channel: int,
    dtype: np.dtype,
    name: str,
    *,
    is_weight: bool = False,
    ignored: np.ndarray | None = None,
) -> np.ndarray:
    """Read one channel of the input called `name`, and refuse values that the solver cannot use.

    A source without colour serves for every channel. The voxels that `ignored` marks read as 0.
    """
    data = source.read(box)
    if source.is_colour:
        data = data[..., channel]
    if ignored is not None:
        data = np.where(ignored, 0, data)
    data = data.astype(dtype, copy=False)
    if is_weight:
        usable = np.isfinite(data) & (data >= 0)
    elif source.dtype.kind == "f":
        usable = np.isfinite(data)
    else:
        return data
    if not usable.all():
        first = np.unravel_index(usable.argmin(), usable.shape)
        z, y, x = (int(index) + side.start for index, side in zip(first, box, strict=True))
        rule = "finite and not negative" if is_weight else "finite"
        raise EmgradError(
            f"{source.name_section(z)}: {name} must be {rule}, "
            f"but there is {data[first]} at y {y}, x {x}. Replace it."
        )
    return data


class _SolvedSource(FillingSource):
    """The values, plus the change that the solver found for each channel."""

    read_cost = 3.0

    def __init__(self, values: Source, changes: list[Change]) -> None:
        super().__init__(values.name, values.shape, changes[0].dtype)
        self.resident_bytes = sum(part.resident_bytes for part in (values, *changes))
        self.residuals = worst_residuals(changes)
        self._values = values
        self._changes = changes

    def read_into(self, box: Box, out: np.ndarray) -> None:
        out[...] = self._values.read(box)
        for channel, change in enumerate(self._changes):
            target = out[..., channel] if self.is_colour else out
            target += change.read(box)
