"""Scores a segmentation along true skeletons: splits, merges, edge accuracy and run length.

A *gap* is a connected stretch of a skeleton that lies on the background. A *run* is all the correct
edges that one label has in one skeleton.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._defaults import LARGEST_TOLERANCE, SKELETON_TOLERANCE, AssumedUnits
from .._errors import EmgradError, EmgradWarning
from .._units import parse_voxel_size, to_nanometres
from ..critical import LabelPair, number_cells, warn_of_probabilities
from ..formats import staying_unchanged
from ..jobs import Job, Progress
from ..kernels.runs import connected_sets
from ..volume import Source
from ._sampling import labels_at, lay_into_volume, report_nodes_on_background
from ._skeletons import Skeletons
from ._tolerance import forgiven_labels

EDGE_CLASSES = ("correct", "omitted", "split", "merged")
_CORRECT, _OMITTED, _SPLIT, _MERGED = range(len(EDGE_CLASSES))
_SHARE_THAT_FITS = 0.9
_FEWEST_MERGES_TO_DOUBT = 5


@dataclass(frozen=True)
class SkeletonScores:
    """How well a segmentation follows true skeletons. It is returned by `score_skeletons`.

    Each parameter is also an attribute.

    Parameters
    ----------
    pooled : dict
        The scores of all skeletons together. One that is undefined is NaN.

        - ``edges`` is the number of edges, and ``length`` their total length. Lengths are in
          nanometres, or in voxels if no voxel size is known.
        - ``splits`` counts the changes of label along the skeletons, and ``merges`` the further
          skeletons that a label covers after its first.
        - ``omitted_percent``, ``split_percent`` and ``merged_percent`` are the edges with an end
          on the background, those between two labels, and those in a label that merges.
        - ``edge_accuracy`` is the percentage of edges that are none of these.
          ``appendix_accuracy`` is that of Grim et al., which counts split edges as correct.
        - ``erl`` is the expected run length: how much of its skeleton is correctly joined to a
          random point. ``normalised_erl`` is that as a share of the best possible.
    table : pandas.DataFrame
        The same scores with a row for each skeleton, whose name is in the column ``skeleton``.
    segments : numpy.ndarray
        The two ends of each edge as z, y and x in voxels, in an array of shape ``(edges, 2, 3)``.
    classes : numpy.ndarray
        For each edge, "correct", "omitted", "split" or "merged".

    Examples
    --------
    >>> import napari_emgrad as eg
    >>> skeletons = eg.skeletonize_labels([[1, 1, 1, 1, 1]])
    >>> scores = eg.score_skeletons(skeletons, [[5, 5, 6, 6, 0]])
    >>> scores.classes.tolist()
    ['correct', 'split', 'correct', 'omitted']
    >>> scores.table[["skeleton", "splits", "edge_accuracy"]].values.tolist()
    [['1', 1, 50.0]]
    """

    pooled: dict[str, float]
    table: pd.DataFrame
    segments: np.ndarray
    classes: np.ndarray


def score_skeletons(
    skeletons: Skeletons,
    prediction: Any,
    *,
    threshold: float | None = None,
    voxel_size: Sequence[float] | None = None,
    min_nodes: int = 1,
    max_gap: int | None = None,
    tolerance: int | None = None,
    memory: int | str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> SkeletonScores:
    """Score a segmentation by how its labels follow true skeletons.

    These scores count what a proofreader would have to mend, and with a `tolerance` they hardly
    depend on where the boundaries lie. The skeletons are first resampled to steps of one voxel.

    Parameters
    ----------
    skeletons : Skeletons
        From `read_swc` or `skeletonize_labels`. Nodes outside the volume are left out, with a
        warning.
    prediction : Volume or array_like
        Instance labels in 2D or 3D, where 0 is background. A boolean or thresholded image is
        scored by its connected objects.
    threshold : float, optional
        If given, the prediction holds probabilities, and is foreground above this value.
    voxel_size : (z, y, x), optional
        In nanometres. By default it is the prediction's. Without one, lengths are in voxels.
    min_nodes : int, default 1
        A label merges two skeletons if it covers this many nodes of each.
    max_gap : int, optional
        Background between two parts of one label is forgiven up to this many nodes, and is
        otherwise a split. By default it is always forgiven.
    tolerance : int, optional
        A stretch of a skeleton is forgiven if all of it lies within this many voxels of the
        skeleton's own label. 2 suits most data, and 5 is the most. By default nothing is forgiven,
        and you are warned if that causes most of the merges. With 0, you are not.
    memory : int or str, optional
        The memory limit, in bytes or like ``"2GB"``. By default half of the machine's memory.
    workers : int, optional
        The number of threads. By default one per core.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the job.

    Returns
    -------
    SkeletonScores
        The scores, both ``pooled`` and in a ``table`` by skeleton, and the class of each edge.

    References
    ----------
    Grim, Chandrashekar and Sümbül, AAAI 2025, arXiv:2501.01022, appendix C.

    Examples
    --------
    The label changes once along a line.

    >>> import napari_emgrad as eg
    >>> skeletons = eg.skeletonize_labels([[1, 1, 1, 1, 1]])
    >>> pooled = eg.score_skeletons(skeletons, [[1, 1, 2, 2, 2]]).pooled
    >>> pooled["splits"], pooled["edge_accuracy"], pooled["erl"]
    (1, 75.0, 1.25)
    """
    if not isinstance(skeletons, Skeletons):
        raise EmgradError("skeletons must come from read_swc or skeletonize_labels.")
    check_counts(min_nodes, max_gap, tolerance)
    job = Job(memory, workers, progress)
    pair = LabelPair.of(prediction, prediction, threshold)  # since there is no true image
    size = pair.volumes[1].voxel_size if voxel_size is None else parse_voxel_size(voxel_size)

    units = skeletons.units
    if isinstance(units, AssumedUnits) and size:
        _warn_if_micrometres_fit(skeletons.points, pair.shape, size)
    skeletons = lay_into_volume(skeletons, pair.shape, size)
    with staying_unchanged(*pair.volumes):
        objects = _objects_of_prediction(pair, job)
        labels = labels_at(objects, skeletons.points, job)
        report_nodes_on_background(labels, units)
        if tolerance:
            labels = forgiven_labels(skeletons, labels, objects, tolerance, job)
        elif tolerance is None:
            _warn_if_merges_only_graze(skeletons, labels, objects, min_nodes, job)
    segments = skeletons.points[skeletons.edges]
    lengths = np.linalg.norm((segments[:, 1] - segments[:, 0]) * (size or 1), axis=1)

    labels, splits_at_gaps = _fill_gaps(skeletons, _renumber(labels), max_gap)
    coverage = _find_coverage(skeletons, labels, min_nodes)
    classes = _classify_edges(skeletons, labels, coverage)
    sums = _sum_by_skeleton(skeletons, coverage, classes, lengths, splits_at_gaps)
    pooled = _scores_from(_pool(sums, coverage))
    return SkeletonScores(
        pooled={name: value.item() for name, value in pooled.items()},
        table=pd.DataFrame({"skeleton": skeletons.names, **_scores_from(sums)}),
        segments=segments,
        classes=np.array(EDGE_CLASSES)[classes],
    )


def _warn_if_micrometres_fit(
    points: np.ndarray, shape: Sequence[int], size: Sequence[float]
) -> None:
    """Say that voxels were assumed, unless the standard's unit is the same or cannot be meant."""
    in_voxels = np.rint(points * to_nanometres(1, "um") / size)
    is_inside = ((in_voxels >= 0) & (in_voxels < shape)).all(axis=1)
    if is_inside.mean() >= _SHARE_THAT_FITS and not np.array_equal(in_voxels, np.rint(points)):
        warnings.warn(
            "The skeletons were taken to be in voxels, but they would also fit the volume in "
            "micrometres, as the SWC standard has them. Choose with --units (units= in read_swc).",
            EmgradWarning,
            stacklevel=3,
        )


def _warn_if_merges_only_graze(
    skeletons: Skeletons, labels: np.ndarray, objects: Source, min_nodes: int, job: Job
) -> None:
    def count_merges(labels: np.ndarray) -> int:
        return int(_find_coverage(skeletons, _renumber(labels), min_nodes).merges_of_label.sum())

    merges = count_merges(labels)
    if merges < _FEWEST_MERGES_TO_DOUBT:
        return
    left = count_merges(forgiven_labels(skeletons, labels, objects, SKELETON_TOLERANCE, job))
    if 2 * left < merges:
        warnings.warn(
            f"Only {left} of the {merges} merges remain if a boundary may be {SKELETON_TOLERANCE} "
            f"voxels off. To forgive the rest, give --tolerance {SKELETON_TOLERANCE} (tolerance= "
            "in score_skeletons).",
            EmgradWarning,
            stacklevel=3,
        )


def check_counts(min_nodes: int, max_gap: int | None, tolerance: int | None) -> None:
    """Refuse options of `score_skeletons` that are no fitting whole numbers."""
    _check_count("min_nodes", min_nodes, least=1)
    _check_count("max_gap", max_gap or 0, least=0)
    _check_count("tolerance", tolerance or 0, least=0)
    if (tolerance or 0) > LARGEST_TOLERANCE:
        raise EmgradError(f"tolerance can be at most {LARGEST_TOLERANCE} voxels, not {tolerance}.")


def _check_count(name: str, value: int, least: int) -> None:
    if not (isinstance(value, Integral) and value >= least):
        raise EmgradError(f"{name} must be a whole number from {least} up, not {value!r}.")


def _objects_of_prediction(pair: LabelPair, job: Job) -> Source:
    """Return the prediction, with a label for each connected object if it is a mask."""
    if pair.prediction.is_mask:
        return number_cells(replace(pair, truth=pair.prediction), job)
    warn_of_probabilities(pair.prediction, job)
    return pair.prediction


def _renumber(labels: np.ndarray) -> np.ndarray:
    """Replace labels by small numbers, which can index an array. The background stays 0."""
    distinct = np.union1d(labels, np.zeros(1, labels.dtype))
    return np.searchsorted(distinct, labels)


def _fill_gaps(
    skeletons: Skeletons, labels: np.ndarray, max_gap: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Forgive the gaps that have one label all round, as the skeleton may just be off centre.

    Returns the nodes' labels with those gaps filled, and for each skeleton its splits at the rest.
    """
    edges = skeletons.edges.T
    is_blank = labels == 0
    # A node that has a label is a set by itself. No label is beside it, so it counts for nothing.
    gap_of, gap_count = connected_sets(len(labels), *edges[:, is_blank[edges].all(axis=0)].copy())

    border = edges[:, is_blank[edges[0]] != is_blank[edges[1]]]
    blank_end, labelled_end = np.where(is_blank[border[0]], border, border[::-1])
    gaps, their_labels = np.unique(np.c_[gap_of[blank_end], labels[labelled_end]], axis=0).T
    labels_beside = np.bincount(gaps, minlength=gap_count)
    label_beside = np.zeros(gap_count, np.int64)
    label_beside[gaps] = their_labels

    is_tip = np.bincount(edges.ravel(), minlength=len(labels)) < 2
    has_tip = np.bincount(gap_of, is_tip, gap_count) > 0
    is_inside_one_label = (labels_beside == 1) & ~has_tip
    longest_forgiven = np.inf if max_gap is None else max_gap
    is_short = np.bincount(gap_of, minlength=gap_count) <= longest_forgiven
    filling = np.where(is_inside_one_label & is_short, label_beside, 0)

    # A gap that is too long to forgive is a split, although one label lies on both sides.
    splits = np.where(is_inside_one_label & ~is_short, 1, (labels_beside - 1).clip(0))
    owner_of_gap = np.zeros(gap_count, np.int64)
    owner_of_gap[gap_of] = skeletons.owners
    filled = np.where(is_blank, filling[gap_of], labels)
    return filled, np.bincount(owner_of_gap, splits, len(skeletons))


class _Coverage(NamedTuple):
    """Which labels lie on which skeletons. A *pair* is a skeleton and a label that meet."""

    pair_of_node: np.ndarray
    skeleton_of_pair: np.ndarray
    merges_of_pair: np.ndarray
    """How many other skeletons the label merges this one with."""
    merges_of_label: np.ndarray
    """How many skeletons the label covers after its first."""


def _find_coverage(skeletons: Skeletons, labels: np.ndarray, min_nodes: int) -> _Coverage:
    label_count = labels.max(initial=0) + 1
    pairs, pair_of_node, node_counts = np.unique(
        skeletons.owners * label_count + labels, return_inverse=True, return_counts=True
    )
    skeleton_of_pair, label_of_pair = np.divmod(pairs, label_count)
    covers = (node_counts >= min_nodes) & (label_of_pair != 0)
    merges_of_label = (np.bincount(label_of_pair[covers], minlength=label_count) - 1).clip(0)
    merges_of_pair = np.where(covers, merges_of_label[label_of_pair], 0)
    return _Coverage(pair_of_node, skeleton_of_pair, merges_of_pair, merges_of_label)


def _classify_edges(skeletons: Skeletons, labels: np.ndarray, coverage: _Coverage) -> np.ndarray:
    """Return each edge's index in `EDGE_CLASSES`. The first fault that applies decides."""
    first, second = labels[skeletons.edges.T]
    is_omitted = (first == 0) | (second == 0)
    is_split = first != second
    is_merged = coverage.merges_of_label[first] > 0
    return np.select([is_omitted, is_split, is_merged], [_OMITTED, _SPLIT, _MERGED], _CORRECT)


class _Sums(NamedTuple):
    """What the scores are made from, either for each skeleton or over all of them."""

    splits: np.ndarray
    merges: np.ndarray
    edges_by_class: np.ndarray
    length: np.ndarray
    squared_runs: np.ndarray
    """The sum of the squares of the runs' lengths."""
    best_squared_runs: np.ndarray
    """The same if each skeleton were one run."""


def _sum_by_skeleton(
    skeletons: Skeletons,
    coverage: _Coverage,
    classes: np.ndarray,
    lengths: np.ndarray,
    splits_at_gaps: np.ndarray,
) -> _Sums:
    count = len(skeletons)
    first_nodes = skeletons.edges[:, 0]
    owner_of_edge = skeletons.owners[first_nodes]
    class_count = len(EDGE_CLASSES)
    tallies = np.bincount(class_count * owner_of_edge + classes, minlength=class_count * count)
    edges_by_class = tallies.reshape(count, class_count)

    correct_lengths = np.where(classes == _CORRECT, lengths, 0)
    pair_count = len(coverage.skeleton_of_pair)
    run_lengths = np.bincount(coverage.pair_of_node[first_nodes], correct_lengths, pair_count)
    length = np.bincount(owner_of_edge, lengths, count)
    return _Sums(
        splits=(edges_by_class[:, _SPLIT] + splits_at_gaps).astype(int),
        merges=np.bincount(coverage.skeleton_of_pair, coverage.merges_of_pair, count).astype(int),
        edges_by_class=edges_by_class,
        length=length,
        squared_runs=np.bincount(coverage.skeleton_of_pair, run_lengths**2, count),
        best_squared_runs=length**2,
    )


def _pool(sums: _Sums, coverage: _Coverage) -> _Sums:
    totals = _Sums(*(values.sum(axis=0) for values in sums))
    # A merge shows in each of its skeletons, but counts once.
    return totals._replace(merges=coverage.merges_of_label.sum())


@np.errstate(invalid="ignore")  # A skeleton without edges gets NaN.
def _scores_from(sums: _Sums) -> dict[str, Any]:
    edges = sums.edges_by_class.sum(axis=-1)
    correct, omitted, split, merged = 100 * sums.edges_by_class.T / edges
    return {
        "edges": edges,
        "length": sums.length,
        "splits": sums.splits,
        "merges": sums.merges,
        "omitted_percent": omitted,
        "split_percent": split,
        "merged_percent": merged,
        "edge_accuracy": correct,
        "appendix_accuracy": 100 - omitted - merged,
        "erl": sums.squared_runs / sums.length,
        "normalised_erl": sums.squared_runs / sums.best_squared_runs,
    }
