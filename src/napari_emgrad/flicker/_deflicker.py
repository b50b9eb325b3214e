"""`deflicker`, the four steps in a row, and the last of them, which builds the result."""

import warnings
from contextlib import nullcontext
from dataclasses import asdict, replace
from statistics import fmean
from typing import TYPE_CHECKING, Any

from .. import _defaults
from .._errors import EmgradWarning
from ..formats import watched
from ..intensity import (
    CorrectedVolume,
    Nodata,
    checked_nodata,
    choose_grid,
    corrected_data,
    describe_nodata,
    missing_mask_data,
)
from ..jobs import Job, Progress, on_cluster
from ..volume import (
    Volume,
    VolumeData,
    as_volume_data,
    discarded_on_error,
    rejoin_channels,
    require_no_labels,
    split_channels,
)
from ._automatic import room_for_a_window
from ._fill_gaps import fill_gaps
from ._findings import ChannelFindings, Findings
from ._measure import measure
from ._options import DeflickerOptions
from ._solve import Solved, solve

if TYPE_CHECKING:
    import pandas as pd


class Deflickered(CorrectedVolume):
    """What `deflicker` returns: a lazy `Volume` that also tells which voxels were left alone.

    It has the shape and data type of the image. Integers are rounded and clipped as they are read.

    Parameters
    ----------
    data : VolumeData
        The corrected voxels. `deflicker` supplies this, so you need not make one yourself.
    missing : Volume
        The mask of the voxels that were treated as missing.
    missing_share : float
        Their share of all voxels.
    findings : Findings, optional
        The flicker that ``alpha="auto"`` has found.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> stack = np.random.default_rng(0).integers(100, 150, (4, 32, 32), dtype="uint8")
    >>> stack[2] = 0  # a lost slice
    >>> clean = eg.deflicker(stack)
    >>> clean.missing_share, clean.clipped_share
    (0.25, 0.0)
    """

    def __init__(
        self,
        data: VolumeData,
        missing: Volume,
        missing_share: float,
        findings: Findings | ChannelFindings | None = None,
    ) -> None:
        super().__init__(data)
        self._missing = missing
        self._missing_share = missing_share
        self._findings = findings

    @property
    def summary(self) -> str | None:
        """What ``alpha="auto"`` has found, in words. It is None for a fixed strength.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_emgrad as eg
        >>> stack = np.random.default_rng(0).normal(100, 5, (20, 64, 64))
        >>> eg.deflicker(stack, alpha="auto").summary
        'No flicker was found, so nothing was changed.'
        """
        return self._findings.summary() if self._findings else None

    @property
    def table(self) -> "pd.DataFrame | None":
        """What ``alpha="auto"`` has removed from each slice. It is None for a fixed strength.

        The column ``brightness`` is how much too bright the slice was, in grey levels.
        ``unevenness`` is the RMS of its patches and bands. ``contrast`` is its contrast as a
        multiple of the right one. ``far_off`` marks slices that were much worse than the rest, and
        ``shifted`` those that are plainly not aligned with the one before. For colour, each value
        is that of the channel that was furthest off. Fluorescence channels each have their own
        rows, and are named in the column ``channel``.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_emgrad as eg
        >>> stack = np.random.default_rng(0).normal(100, 5, (20, 64, 64))
        >>> stack[12] += 30
        >>> table = eg.deflicker(stack, alpha="auto").table
        >>> table["slice"][table["far_off"]].tolist()
        [12]
        """
        return self._findings.table() if self._findings else None

    @property
    def missing(self) -> Volume:
        """A lazy uint8 volume that is 1 where a voxel was treated as missing, and 0 elsewhere.

        If the image has fluorescence channels, so has this.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_emgrad as eg
        >>> stack = np.array([[[5, 6], [7, 0]], [[0, 8], [9, 7]]], "uint8")
        >>> np.asarray(eg.deflicker(stack, nodata=0).missing).tolist()
        [[[0, 0], [0, 1]], [[1, 0], [0, 0]]]
        """
        return self._missing

    @property
    def missing_share(self) -> float:
        """The share of the voxels, from 0 to 1, that were treated as missing.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_emgrad as eg
        >>> stack = np.array([[[5, 6], [7, 0]], [[0, 8], [9, 7]]], "uint8")
        >>> eg.deflicker(stack, nodata=0).missing_share
        0.25
        """
        return self._missing_share


def deflicker(
    image: Any,
    *,
    alpha: float | str = _defaults.ALPHA,
    beta_z: float = _defaults.BETA_Z,
    method: str = _defaults.METHOD,
    match_contrast: bool = False,
    nodata: Any = _defaults.NODATA,
    diffuse_only: bool = False,
    memory: int | str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Deflickered:
    """Remove slice-to-slice flicker, and keep the detail within each slice.

    The stack is smoothed along z while its in-slice gradients are held, and each slice then gets
    its own fine detail back. This reads the stack once and solves for a correction, which is added
    to whichever box is asked for later.

    Parameters
    ----------
    image : Volume or array
        The axes are ``(z, y, x)`` and then colour. It must not change while the result is in use.
    alpha : float or {"auto", "default", "paper"}, default 0.001
        The strength. "auto" is recommended: it estimates which changes of brightness and contrast
        are flicker, and removes only those. It needs the method "fast" and at least 8 slices, and
        makes no use of `beta_z` or `match_contrast`. With a number, all structures wider than
        about ``1 / sqrt(alpha)`` pixels are evened out along z, real ones too. "paper" is 0.01.
    beta_z : float, default 0.1
        The weight of smoothness along z, against 1 for the in-slice gradients.
    method : {"fast", "exact", "multigrid"}, default "fast"
        "fast" solves on a grid chosen from `alpha`, and is within 0.25 grey levels RMS of "exact"
        on an 8-bit scale. "exact" keeps a float for every voxel, on disk if need be. "multigrid"
        is the paper's iterative solver.
    match_contrast : bool, default False
        First scale each slice about its mean to the median contrast of the stack, by at most a
        factor of 4.
    nodata : "auto", None, number, Volume or array, default "auto"
        The voxels that stay as they are and do not influence the rest. "auto" finds constant
        margins, blank slices and NaN. A number marks all voxels of that value. A mask is not zero
        where data is missing, and one slice of it can serve for all. Unless this is None, what no
        tile of an archive covers is missing too.
    diffuse_only : bool, default False
        Stop after the smoothing, as in the middle of the paper's Figure 1. This is always solved
        at full resolution.
    memory : int or str, optional
        The most memory to use, in bytes or as text such as ``"4GB"``. By default half of the
        machine's. What does not fit goes to scratch files.
    workers : int, optional
        The number of threads. By default, one for each core.
    scheduler : str or distributed.Client, optional
        The address or file of a dask scheduler, whose workers share the storage. By default an
        active client is used, unless `image` is in memory. The limits then hold for each worker.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the work.

    Returns
    -------
    Deflickered
        A lazy volume with the shape and data type of `image`. Its ``missing`` and
        ``missing_share`` tell where `nodata` applied, and its ``clipped_share`` how many values
        left the range of the type. With "auto", its ``summary`` and ``table`` tell what was found.

    Warns
    -----
    EmgradWarning
        If "auto" has too few slices that are not blank. Nothing is then changed.

    References
    ----------
    M. Kazhdan et al., "Gradient-Domain Processing for Large EM Image Stacks", arXiv:1310.0041,
    section 3.

    Examples
    --------
    Three slices show the same tissue, each at another brightness:

    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> tissue = np.random.default_rng(0).integers(100, 150, (64, 64), dtype="uint8")
    >>> stack = np.stack([tissue - 20, tissue + 30, tissue - 10])
    >>> clean = np.asarray(eg.deflicker(stack))
    >>> bool((clean == tissue).all())
    True
    """
    options = DeflickerOptions.checked(alpha, beta_z, method, match_contrast, diffuse_only)
    job = Job(memory, workers, progress)
    data = watched(as_volume_data(image))
    nodata = checked_nodata(nodata, data.source)
    inputs = [data.source]
    if isinstance(nodata, VolumeData):
        inputs.append(nodata.source)
    with on_cluster(job, scheduler, inputs) as running:
        result = deflicker_data(data, options, nodata, running)
    if result._findings and result._findings.has_too_few_slices:
        warnings.warn(f"{data.source.name}: {result.summary}", EmgradWarning, stacklevel=2)
    return result


def deflicker_data(
    data: VolumeData,
    options: DeflickerOptions,
    nodata: Nodata,
    job: Job,
    *,
    may_keep_decoded: bool = True,
) -> Deflickered:
    """`deflicker`, with checked arguments and as part of `job`.

    With `may_keep_decoded`, an image that is slow to read may be copied to scratch space.
    """
    require_no_labels(data)
    if not data.channels:
        return _deflicker_one(data, options, nodata, job, may_keep_decoded)
    results = [
        _deflicker_one(part, options, nodata, job.phase(channel.name), may_keep_decoded)
        for channel, part in zip(data.channels, split_channels(data), strict=True)
    ]
    findings = {
        channel.name: result._findings
        for channel, result in zip(data.channels, results, strict=True)
        if isinstance(result._findings, Findings)
    }
    return Deflickered(
        rejoin_channels(data, [as_volume_data(result) for result in results]),
        Volume(rejoin_channels(data, [as_volume_data(result.missing) for result in results])),
        fmean(result.missing_share for result in results),
        ChannelFindings(findings) if findings else None,
    )


def _deflicker_one(
    data: VolumeData, options: DeflickerOptions, nodata: Nodata, job: Job, may_keep_decoded: bool
) -> Deflickered:
    """Deflicker a grey or colour volume."""
    job.hold(data.source.resident_bytes)
    grid = choose_grid(data.source.shape, options.cell_width(data.source.shape))
    with discarded_on_error([]) as scratch:
        with room_for_a_window(data.source, grid, job) if options.is_automatic else nullcontext():
            measured = measure(
                data,
                grid,
                nodata,
                job,
                with_contrast=options.match_contrast and not options.is_automatic,
                with_local_contrast=options.is_automatic,
                may_keep_decoded=may_keep_decoded,
            )
        scratch += measured.scratch
        filled = fill_gaps(measured, job)
        solved = solve(filled, options, job)
    if measured.decoded is not None:
        data = replace(data, source=measured.decoded)
    return apply_correction(data, solved)


def apply_correction(data: VolumeData, solved: Solved) -> Deflickered:
    """Step 4 of deflicker: put the correction over the image. No voxel is read until it is used."""
    nodata = solved.missing.nodata
    if isinstance(nodata, VolumeData):  # no output may replace the mask's files either
        data = replace(data, inputs=data.inputs + nodata.inputs)
    step = {"operation": "deflicker", **asdict(solved.options), "nodata": describe_nodata(nodata)}
    return Deflickered(
        corrected_data(data, solved.correction, "deflickered", step),
        missing=Volume(missing_mask_data(data, solved.missing.voxels)),
        missing_share=solved.missing.share,
        findings=solved.findings,
    )
