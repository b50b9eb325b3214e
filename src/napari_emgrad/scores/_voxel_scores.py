"""Scores a segmentation by the overlap of its voxels with the true ones."""

from math import nan, prod
from typing import Any

import numpy as np
from scipy import sparse
from skimage.metrics import adapted_rand_error, variation_of_information

from ..critical import LabelPair, OverlapGraph, cells_of
from ..formats import staying_unchanged
from ..jobs import Job, Progress

_OBJECT_SCORES = (
    "adapted_rand_error",
    "voi_split",
    "voi_merge",
    "voi",
    "rand_precision",
    "rand_recall",
)


def score_voxels(
    truth: Any,
    prediction: Any,
    *,
    threshold: float | None = None,
    memory: int | str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> dict[str, float]:
    """Score a segmentation by how its voxels overlap with those of the truth.

    The overlaps are counted block by block, so the images need not fit in memory. A boolean or
    thresholded image is scored by its connected objects, and so is a truth with one label beside
    such a prediction.

    Parameters
    ----------
    truth, prediction : Volume or array_like
        Instance labels or masks, in 2D or 3D and of one shape. 0 is background.
    threshold : float, optional
        If given, the prediction holds probabilities, and is foreground above this value.
    memory : int or str, optional
        The memory limit, in bytes or like ``"2GB"``. By default half of the machine's memory.
    workers : int, optional
        The number of threads. By default one per core.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the job.

    Returns
    -------
    dict
        ``accuracy`` and ``dice`` compare the foregrounds, and are 1 at best. The next four are
        scikit-image's scores of the objects, and are 0 at best: ``adapted_rand_error``, and the
        variation of information in bits as ``voi_split``, ``voi_merge`` and their sum ``voi``.
        Of the pairs of voxels that the prediction joins, ``rand_precision`` is the share that the
        truth joins too, so merges lower it. ``rand_recall`` is the reverse, and splits lower it.
        The last six leave out the true background, and are NaN if there is nothing else.

    Examples
    --------
    The foreground is right, but its one object is split into halves.

    >>> import napari_emgrad as eg
    >>> scores = eg.score_voxels([[1, 1, 1, 1, 0]], [[1, 1, 2, 2, 0]])
    >>> scores["dice"], scores["voi_split"], scores["voi_merge"]
    (1.0, 1.0, 0.0)
    """
    pair = LabelPair.of(truth, prediction, threshold)
    with staying_unchanged(*pair.volumes):
        graph, _ = cells_of(pair, Job(memory, workers, progress))
    return _foreground_scores(graph, prod(pair.shape)) | _object_scores(graph, pair)


def _foreground_scores(graph: OverlapGraph, voxel_count: int) -> dict[str, float]:
    in_both = int(graph.sizes[(graph.labels != 0).all(axis=1)].sum())
    in_either = int(graph.sizes.sum())
    return {
        "accuracy": 1 - (in_either - in_both) / voxel_count,
        "dice": 2 * in_both / (in_either + in_both) if in_either else 1.0,
    }


def _object_scores(graph: OverlapGraph, pair: LabelPair) -> dict[str, float]:
    if not graph.labels[:, 0].any():
        return dict.fromkeys(_OBJECT_SCORES, nan)
    table = _contingency_table(graph, pair)
    no_image = np.zeros(1, int)  # With a table, scikit-image does not look at the images.
    with np.errstate(invalid="ignore"):
        rand_error, _, _ = adapted_rand_error(no_image, no_image, table=table)
        in_both = _pairs_within(table.data)
        precision = in_both / _pairs_within(table.sum(axis=0))
        recall = in_both / _pairs_within(table.sum(axis=1))
    split, merge = variation_of_information(no_image, no_image, table=table / table.sum())
    values = (rand_error, split, merge, split + merge, precision, recall)
    # Adding 0.0 turns -0.0 into 0.0.
    return {name: float(value) + 0.0 for name, value in zip(_OBJECT_SCORES, values, strict=True)}


def _pairs_within(sizes: np.ndarray) -> np.floating:
    return (sizes * (sizes - 1)).sum() / 2


def _contingency_table(graph: OverlapGraph, pair: LabelPair) -> sparse.csr_array:
    """Count the voxels that each true object, in rows, shares with each predicted one."""
    in_truth = graph.labels[:, 0] != 0
    has_one_label = len(np.unique(graph.labels[in_truth, 0])) == 1
    truth_is_mask = pair.truth.is_mask or (pair.prediction.is_mask and has_one_label)
    true_labels = _labels_of_cells(graph, 0, truth_is_mask)
    predicted_labels = _labels_of_cells(graph, 1, pair.prediction.is_mask)
    _, rows = np.unique(true_labels[in_truth], return_inverse=True)
    _, columns = np.unique(predicted_labels[in_truth], return_inverse=True)
    return sparse.csr_array((graph.sizes[in_truth].astype(float), (rows, columns)))


def _labels_of_cells(graph: OverlapGraph, side: int, is_mask: bool) -> np.ndarray:
    """Return each cell's label on one side. Each object of a mask gets a label of its own."""
    labels = graph.labels[:, side]
    if not is_mask:
        return labels
    object_of_cell, _ = graph.objects(side)
    return np.where(labels != 0, object_of_cell + 1, 0)
