"""`find_critical` and `open_critical`: from two label images, or a folder, to their errors."""

from dataclasses import asdict, dataclass
from math import prod
from numbers import Integral
from typing import TYPE_CHECKING, Any

from .._defaults import MIN_SIZE, TEST, TESTS
from .._errors import EmgradError
from ..formats import PathLike, absolute, staying_unchanged
from ..jobs import Job, Progress, on_cluster, remember_for_resume
from ..volume import VolumeData
from ._blocks import BlockedVolume, plan_blocks
from ._cells import OverlapGraph, find_cells, find_cells_with_notes
from ._judge import Errors, critical_components, find_contacts, halo_for
from ._kinds import POINT, result_folder
from ._labels import LabelPair
from ._painted import Painted, mark_errors
from ._result import CriticalComponents, Facts, facts_of, ids_of
from ._table import assign_ids, make_table, summarise

if TYPE_CHECKING:
    from ..formats import Resume


@dataclass(frozen=True)
class DetectionOptions:
    """The options of `find_critical` that decide its result. They are keys in ``critical.json``."""

    connectivity: int | None = None
    test: str = TEST
    touching: bool = True
    threshold: float | None = None
    min_size: int = MIN_SIZE

    def __post_init__(self) -> None:
        if self.test not in TESTS:
            raise EmgradError(f"Unknown test {self.test!r}. Choose from {', '.join(TESTS)}.")
        if not (isinstance(self.min_size, Integral) and self.min_size >= 0):
            raise EmgradError(f"min_size must be a number of voxels, not {self.min_size!r}.")


def find_critical(
    truth: Any,
    prediction: Any,
    *,
    connectivity: int | None = None,
    test: str = TEST,
    touching: bool = True,
    threshold: float | None = None,
    min_size: int = MIN_SIZE,
    memory: int | str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> CriticalComponents:
    """Find the errors of a segmentation that split, merge, delete or create an object.

    Most wrong voxels only move a boundary. A critical component is a connected set of them that
    changes the number of objects. An object is a connected set of voxels with one label, and 0 is
    background. The labels of the two images are unrelated. The images are read block by block,
    and the result does not depend on `memory` or `workers`.

    Parameters
    ----------
    truth, prediction : Volume or array_like
        Instance labels or masks, in 2D or 3D and of one shape.
    connectivity : int, optional
        Which voxels touch, as in scikit-image: 1 by faces, 2 also by edges, and 3 also by corners.
        By default the fullest.
    test : {"pieces", "local", "global"}, default "pieces"
        What makes a component critical. With "pieces", repairing it changes the number of objects
        (the paper's Corollary 3). With "local", it changes their number in its neighbourhood, so
        that a cut loop counts (Theorem 1). With "global", it alone parts the object.
    touching : bool, default True
        Also report contacts: splits and merges where labels meet with no background between them.
    threshold : float, optional
        If given, the prediction holds probabilities, and is foreground above this value.
    min_size : int, default 25
        In voxels. A fragment makes no contact if it is under 3 voxels thick, under a quarter of
        the object, and either smaller than this or under half of its own object.
    memory : int or str, optional
        The memory limit, in bytes or like ``"2GB"``. By default half of the machine's memory.
    workers : int, optional
        The number of threads. By default one per core.
    scheduler : str or distributed.Client, optional
        The address or file of a dask scheduler, as for `write_volume`. The limits then hold for
        each worker.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the job.

    Returns
    -------
    CriticalComponents
        The table of the errors, and images of where they are.

    References
    ----------
    Grim, Chandrashekar and Sümbül, AAAI 2025, arXiv:2501.01022.

    Examples
    --------
    The prediction misses two voxels of a line. Only the one that cuts it is critical.

    >>> import napari_emgrad as eg
    >>> found = eg.find_critical([[1, 1, 1, 1, 1, 1, 1]], [[0, 1, 1, 1, 0, 1, 1]])
    >>> found.table[["kind", "x", "impact"]].values.tolist()
    [['split', 4, 2]]
    """
    options = DetectionOptions(connectivity, test, bool(touching), threshold, min_size)
    pair = LabelPair.of(truth, prediction, threshold)
    job = Job(memory, workers, progress)
    with (
        staying_unchanged(*pair.volumes),
        on_cluster(job, scheduler, (pair.truth, pair.prediction)) as job,
    ):
        return detect(pair, options, job)


def open_critical(path: PathLike) -> CriticalComponents:
    """Open the errors that ``emgrad critical``, `CriticalComponents.save` or napari has saved.

    Parameters
    ----------
    path : path
        The result's folder, or the ``critical.json`` in it.

    Returns
    -------
    CriticalComponents
        The table of the errors, and images of where they are, as dask arrays.

    Examples
    --------
    >>> import napari_emgrad as eg
    >>> eg.find_critical([[1, 1, 0, 2, 2]], [[1, 1, 1, 1, 1]]).save("errors.critical")
    >>> print(eg.open_critical("errors.critical"))
    1 merge
    """
    from ._store import read_folder

    return CriticalComponents(*read_folder(result_folder(path)))


def detect_into(
    pair: LabelPair,
    options: DetectionOptions,
    path: PathLike,
    overwrite: bool,
    job: Job,
    scheduler: Any = None,
    resume: "Resume | None" = None,
) -> CriticalComponents:
    """Find the errors and save them, as one job that can be resumed."""
    from ._store import replacing, write_folder

    folder = absolute(path)[0]
    inputs = [file for image in pair.volumes for file in image.input_paths()]
    with (
        replacing(folder, inputs, overwrite, job, resume) as (staging, job),
        on_cluster(job, scheduler, (pair.truth, pair.prediction), staging.parent) as job,
    ):
        found = detect(pair, options, job)
        write_folder(staging, folder, found.table, ids_of(found), facts_of(found), job)
    return found


def detect(
    pair: LabelPair,
    options: DetectionOptions,
    job: Job,
    facts: Facts | None = None,
    *,
    quiet: bool = False,
) -> CriticalComponents:
    """Find the errors of a pair of images. With `facts`, the result has those and not its own.

    Unless it is `quiet`, it warns of likely slips.
    """
    volume = _cut_into_blocks(pair, options, job)
    graph = (find_cells if quiet else find_cells_with_notes)(pair, volume, job)
    groups = _judge(graph, volume, options, job)
    ids = assign_ids(groups)
    mark_errors(graph, groups, ids, volume, job)
    table = make_table(groups, ids, volume)

    truth, prediction = pair.volumes
    data = VolumeData.of(
        Painted("the critical components", volume, points=table[list(POINT)].to_numpy()),
        name="critical components",
        voxel_size=truth.voxel_size or prediction.voxel_size,
        inputs=truth.inputs + prediction.inputs,
    )
    if facts is None:
        facts = {
            "settings": asdict(options),
            "ndim": pair.ndim,
            **summarise(graph, pair),
            "images": [truth.opened_from, prediction.opened_from],
        }
    return CriticalComponents(table, data, facts, pair.in_memory)


def _cut_into_blocks(pair: LabelPair, options: DetectionOptions, job: Job) -> BlockedVolume:
    """Plan the blocks. A resumed job keeps its earlier ones, with fewer at once if need be."""
    connectivity = pair.checked_connectivity(options.connectivity)
    planned, workers = plan_blocks(pair, job)
    block = tuple(remember_for_resume(job, "block", lambda: planned))
    blocks_that_fit = workers * prod(planned) // prod(block)
    workers = min(workers, max(blocks_that_fit, 1))
    return BlockedVolume(pair.shape, block, halo_for(options.test), connectivity, workers, job)


def _judge(
    graph: OverlapGraph, volume: BlockedVolume, options: DetectionOptions, job: Job
) -> list[Errors]:
    """Return each side's critical components, and then each side's contacts."""
    groups = []
    for side in (0, 1):
        job.report("Testing", side, 2)
        groups.append(critical_components(graph, side, options.test, volume, job))
    if options.touching:
        groups += [find_contacts(graph, side, volume.shape, options.min_size) for side in (0, 1)]
    return groups
