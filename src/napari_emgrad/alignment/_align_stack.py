"""`align_stack`, `open_alignment` and their result."""

import warnings
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._defaults import STACK_MODEL
from .._errors import EmgradError, EmgradWarning
from .._open import open_series
from .._units import count_and_list, format_shape
from ..formats import PathLike, absolute
from ..geometry import Warp, range_about
from ..jobs import Job, Progress
from ..volume import Volume
from ..warping import Series, warped_data
from ._outcome import Outcome
from ._report import report_table

if TYPE_CHECKING:
    import pandas as pd

_SAMPLED_SECTIONS = 5
_SAMPLE_SIDE = 512
_FLAT_SHARE_OF_LABELS = 0.5


class AlignedStack:
    """Sections that `align_stack` has aligned, and their transforms. Print it for a summary.

    Parameters
    ----------
    outcome : Outcome
        What was found. The functions supply this, so you need not make one yourself.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> tissue = np.random.default_rng(0).random((150, 150))
    >>> aligned = eg.align_stack([tissue[:128, :128], tissue[10:138, 20:148]], model="shift")
    >>> aligned.volume.shape
    (2, 138, 148)
    >>> aligned.to_aligned(1, [(50, 50)]).round().tolist()
    [[60.0, 70.0]]
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    @property
    def volume(self) -> Volume:
        """The aligned sections as a lazy volume, which is just large enough to hold them all."""
        return Volume(self._outcome.data)

    @property
    def path(self) -> Path | None:
        """The folder that the alignment is saved in, if there is one."""
        return self._outcome.folder

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each section, which says how far it can be trusted.

        ``status`` is "aligned", or else the most serious of its ``findings``. ``confidence`` runs
        from 0 to 1, and is about its link to the section ``linked_to``. Below 0.5 the status is
        "weak". ``residual`` is the median distance in pixels between matched places of the two.
        The first section has no link, and gets 1 and 0.
        ``strain`` is the section's typical stretch or squeeze, where 0.02 means 2%.
        """
        return report_table(self._outcome.rows)

    def to_aligned(self, z: int, points: Any) -> np.ndarray:
        """Find where some pixels of an original section lie in the aligned volume.

        Parameters
        ----------
        z : int
            The index of the section.
        points : array_like
            The points ``(y, x)`` along the last axis, in pixels of the input.

        Returns
        -------
        numpy.ndarray
            The points in pixels of `volume`.
        """
        return self._warp(z).to_aligned(_checked_points(points))

    def to_source(self, z: int, points: Any) -> np.ndarray:
        """Find where some pixels of the aligned volume lie in their original section.

        Parameters
        ----------
        z : int
            The index of the section.
        points : array_like
            The points ``(y, x)`` along the last axis, in pixels of `volume`.

        Returns
        -------
        numpy.ndarray
            The points in pixels of the input.
        """
        return self._warp(z).to_source(_checked_points(points))

    def apply(self, other: Any, *, labels: bool | None = None) -> Volume:
        """Give another channel, or labels, the same transforms.

        Parameters
        ----------
        other : Volume, array, list or path
            Sections that lie on the input's, pixel for pixel.
        labels : bool, optional
            Whether the values are labels, which are never blended. By default they are taken for
            labels if they are integers of 32 bits or more, or integers that lie in flat areas.

        Returns
        -------
        Volume
            A lazy volume of the same size as `volume`.

        Raises
        ------
        EmgradError
            If `other` has another number of sections than the input, or another size.
        """
        series = open_series(other)
        shape = series.data.source.shape[:3]
        wanted = self._outcome.series.data.source.shape[:3]
        if shape != wanted:
            raise EmgradError(
                f"{series.data.source.name}: is {format_shape(shape)}, but the sections that were "
                f"aligned are {format_shape(wanted)}. The transforms fit only that size."
            )
        if labels is None:
            labels = _looks_like_labels(series)
        alignment = self._outcome.alignment
        return Volume(warped_data(series, alignment.warps, alignment.shape, labels=labels))

    def _warp(self, z: int) -> Warp:
        warps = self._outcome.alignment.warps
        if not (isinstance(z, Integral) and 0 <= z < len(warps)):
            raise EmgradError(f"z must be a section from 0 to {len(warps) - 1}, not {z!r}.")
        warp = warps[z]
        if warp is None:
            raise EmgradError(f"Section {z} is excluded, so it has no place in the volume.")
        return warp

    def __str__(self) -> str:
        return self._outcome.summary

    def __repr__(self) -> str:
        return f"<AlignedStack: {self._outcome.alignment.model}, {format_shape(self.volume.shape)}>"


def _checked_points(points: Any) -> np.ndarray:
    try:
        array = np.asarray(points, float)
    except (TypeError, ValueError):
        raise EmgradError("The points must be pairs (y, x) of numbers.") from None
    if array.size == 0:
        return array.reshape(0, 2)
    if array.shape[-1:] != (2,):
        raise EmgradError(f"The points must be pairs (y, x), but have the shape {array.shape}.")
    return array


def _looks_like_labels(series: Series) -> bool:
    """Look at a few samples. If they are empty, the answer is the one that invents no value."""
    source = series.data.source
    if source.dtype.kind == "f" or series.data.holds_labels or series.data.labels is False:
        return series.data.holds_labels
    if series.all_channels:
        return False
    flat = filled = 0
    for z in np.unique(np.linspace(0, source.shape[0] - 1, _SAMPLED_SECTIONS).astype(int)).tolist():
        middle = series.regions[z].mean(axis=0)
        window = (
            range_about(middle[axis], _SAMPLE_SIDE, source.shape[axis + 1]) for axis in (0, 1)
        )
        sample = source.read((slice(z, z + 1), *window))[0]
        # Saturated glass is flat too, so the commonest value is taken for the background.
        values, counts = np.unique(sample, return_counts=True)
        is_filled = sample[:, 1:] != values[counts.argmax()]
        filled += is_filled.sum()
        flat += (is_filled & (sample[:, 1:] == sample[:, :-1])).sum()
    return bool(flat >= _FLAT_SHARE_OF_LABELS * filled)


def align_stack(
    image: Any,
    path: PathLike | None = None,
    model: str = STACK_MODEL,
    *,
    channel: str | int | None = None,
    overwrite: bool = False,
    memory: int | str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> AlignedStack:
    """Align sections by their tissue. They may lie at any angle, and face down.

    All sections are solved together, so the stack neither shrinks nor drifts. Sections that are
    blank or damaged are bridged. Check the result's summary, which names every link that is weak.

    Parameters
    ----------
    image : Volume, array, list or path
        A stack, a tile archive, a folder of scans, or a list of 2D arrays. Sizes may differ.
    path : path, optional
        A folder to save the transforms in, which `open_volume` and `open_alignment` then open. It
        refers to the original files. Only an image that has no file is copied into it.
    model : {"shift", "rigid", "affine", "elastic", "auto"}, default "rigid"
        How a section may be changed. "shift" only moves it, "rigid" also turns it, "affine" also
        stretches it evenly, and "elastic" also bends it. The last two can erase real changes of
        shape. "auto" measures which of "shift", "rigid" and "elastic" is needed, if any is.
    channel : str or int, optional
        If there are several channels, the one to match, by its name or its number from 0. By
        default that is the first. All are given its transforms.
    overwrite : bool, default False
        Replace an earlier alignment at `path`, with any corrections that were made to it.
    memory : int or str, optional
        The memory limit in bytes, or as text like ``"2GB"``. By default half of the machine's.
    workers : int, optional
        The number of threads. By default one for each core.
    scheduler : str or distributed.Client, optional
        The address or file of a dask scheduler, whose workers share the storage. By default an
        active client is used, if there is one. The limits then hold for each worker.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the job.

    Returns
    -------
    AlignedStack
        The lazy aligned volume, the transforms, and a report on each section.

    Raises
    ------
    EmgradError
        If there are fewer than two sections, or if the result may not be saved at `path`.

    Warns
    -----
    EmgradWarning
        If a link is weak or ambiguous, or a section could not be matched.

    Examples
    --------
    The second section is the first, turned by a right angle.

    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> tissue = np.random.default_rng(0).random((128, 128))
    >>> aligned = eg.align_stack([tissue, np.rot90(tissue)], "aligned")
    >>> aligned.table["status"].tolist()
    ['aligned', 'aligned']
    """
    job = Job(memory, workers, progress)
    folder = None if path is None else absolute(path)[0]
    series = open_series(image, channel=channel)
    outcome = Outcome.find(series, model, folder, job, overwrite=overwrite, scheduler=scheduler)
    doubtful = [row.section for row in outcome.rows if row.needs_a_look]
    if not outcome.alignment.joined:
        warnings.warn("All sections are blank, so none was aligned.", EmgradWarning, stacklevel=2)
    elif doubtful:
        message = count_and_list(doubtful, "section(s) may lie wrongly")
        warnings.warn(f"{message}. Print the result for details.", EmgradWarning, stacklevel=2)
    return AlignedStack(outcome)


def open_alignment(path: PathLike) -> AlignedStack:
    """Open what `align_stack` has saved, with the corrections made to it in the widget.

    Parameters
    ----------
    path : path
        The folder.

    Returns
    -------
    AlignedStack
        The lazy aligned volume, the transforms, and a report on each section.

    Raises
    ------
    EmgradError
        If the folder holds no alignment, or its sections are missing or have changed.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> tissue = np.random.default_rng(0).random((128, 128))
    >>> _ = eg.align_stack([tissue, np.rot90(tissue)], "aligned")
    >>> len(eg.open_alignment("aligned").table)
    2
    """
    return AlignedStack(Outcome.open(absolute(path)[0]))
