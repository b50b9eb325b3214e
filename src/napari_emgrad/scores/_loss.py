"""Weights that make a loss attend to critical components, for voxel and for affinity models."""

from collections.abc import Sequence
from math import inf
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._defaults import CRITICAL_WEIGHT, TEST
from .._errors import EmgradError
from .._units import format_shape
from ..critical import IN_TRUTH, DetectionOptions, LabelPair, detect
from ..jobs import Job
from ..kernels.runs import connected_sets

Offsets = Sequence[Sequence[int]] | None


def critical_weights(
    truth: Any,
    prediction: Any,
    *,
    split_weight: float = CRITICAL_WEIGHT,
    merge_weight: float = CRITICAL_WEIGHT,
    threshold: float | None = None,
    connectivity: int | None = None,
    test: str = TEST,
    touching: bool = False,
) -> np.ndarray:
    """Weight each voxel so that a training loss concentrates on errors that split or merge objects.

    Multiply a per-voxel loss by the result and take the mean. This is the paper's Definition 4.

    Parameters
    ----------
    truth, prediction : Volume or array_like
        Instance labels or masks, in 2D or 3D and of one shape.
    split_weight : float, default 10
        What is added to the weight of the voxels of splits and deletions.
    merge_weight : float, default 10
        What is added to the weight of the voxels of merges and creations.
    threshold : float, optional
        If given, the prediction is foreground above this value. For logits, it is 0.
    connectivity : int, optional
        Which voxels touch: 1 by faces, 2 also by edges, and 3 also by corners. By default the
        fullest.
    test : {"pieces", "local", "global"}, default "pieces"
        What makes a component critical, as for `find_critical`.
    touching : bool, default False
        Also weight splits and merges where labels meet with no background between them.

    Returns
    -------
    numpy.ndarray
        The weights as float32, in the shape of the images. They are 1 outside critical errors.

    References
    ----------
    Grim, Chandrashekar and Sümbül, AAAI 2025, arXiv:2501.01022.

    Examples
    --------
    One missing voxel cuts a line in two.

    >>> import napari_emgrad as eg
    >>> eg.critical_weights([[1, 1, 1, 1, 1]], [[1, 1, 0, 1, 1]], split_weight=4).tolist()
    [[1.0, 1.0, 5.0, 1.0, 1.0]]
    """
    _check_weight("split_weight", split_weight)
    _check_weight("merge_weight", merge_weight)
    options = DetectionOptions(connectivity, test, bool(touching), threshold)
    # Early in training, it is no slip that nothing is above the threshold.
    found = detect(LabelPair.of(truth, prediction, threshold), options, Job(), quiet=True)
    extra = np.where(found.table["kind"].isin(IN_TRUTH), split_weight, merge_weight)
    weight_of_id = (1 + np.r_[0, extra]).astype(np.float32)
    return weight_of_id[np.asarray(found.labels)]


def _check_weight(name: str, weight: float) -> None:
    if not (isinstance(weight, Real) and 0 <= float(weight) < inf):
        raise EmgradError(f"{name} must be a number from 0 up, not {weight!r}.")


def labels_to_affinities(labels: Any, *, offsets: Offsets = None) -> np.ndarray:
    """Turn labels into the targets for a model that predicts affinities.

    An affinity says whether two voxels belong to one object. There is a channel for each offset.
    At the voxel ``v``, it is about the edge between ``v`` and ``v - offset``.

    Parameters
    ----------
    labels : array_like
        Instance labels, where 0 is background.
    offsets : sequence of tuples of int, optional
        For each channel, a step in voxels along every axis. By default there is one channel for
        each axis, with a step of 1 along it.

    Returns
    -------
    numpy.ndarray
        The affinities as float32, with the channels first. They are 1 where both voxels have one
        label that is not 0, and otherwise 0, also where the partner is outside the image.

    Examples
    --------
    >>> import napari_emgrad as eg
    >>> eg.labels_to_affinities([[1, 1, 1, 2, 2]], offsets=[(0, 1)]).tolist()
    [[[0.0, 1.0, 1.0, 0.0, 1.0]]]
    """
    labels = np.asarray(labels)
    edges = _edges_of_channels(labels.shape, offsets)
    affinities = np.zeros((len(edges), *labels.shape), np.float32)
    for channel, (here, there) in zip(affinities, edges, strict=True):
        channel[here] = (labels[here] == labels[there]) & (labels[here] != 0)
    return affinities


def affinities_to_labels(
    affinities: Any, *, threshold: float = 0.5, offsets: Offsets = None
) -> np.ndarray:
    """Turn predicted affinities into labels, by numbering the sets of voxels that they connect.

    Parameters
    ----------
    affinities : array_like
        An image for each offset, along the first axis.
    threshold : float, default 0.5
        An affinity above this value connects its two voxels.
    offsets : sequence of tuples of int, optional
        As for `labels_to_affinities`. By default a step of 1 along each axis.

    Returns
    -------
    numpy.ndarray
        The labels as uint32, from 1 up. A voxel that is connected to no other is background, 0.

    Examples
    --------
    >>> import napari_emgrad as eg
    >>> eg.affinities_to_labels([[[0, 0.9, 0.2, 0.1, 0.8]]], offsets=[(0, 1)]).tolist()
    [[1, 1, 0, 2, 2]]
    """
    affinities = np.asarray(affinities)
    shape = affinities.shape[1:]
    edges = _edges_of_channels(shape, offsets) if shape else []
    if not shape or len(affinities) != len(edges):
        raise EmgradError(
            f"Affinities of shape {format_shape(affinities.shape)} do not have a first axis with "
            "one channel for each offset."
        )
    voxel_numbers = np.arange(affinities[0].size).reshape(shape)
    pairs = []
    for channel, (here, there) in zip(affinities, edges, strict=True):
        connects = channel[here] > threshold
        pairs.append([voxel_numbers[here][connects], voxel_numbers[there][connects]])
    set_of_voxel, _ = connected_sets(voxel_numbers.size, *np.concatenate(pairs, axis=1))
    is_object = np.bincount(set_of_voxel) > 1
    label_of_set = np.where(is_object, np.cumsum(is_object), 0).astype(np.uint32)
    return label_of_set[set_of_voxel].reshape(shape)


def affinity_weights(
    truth: Any,
    affinities: Any,
    *,
    threshold: float = 0.5,
    offsets: Offsets = None,
    split_weight: float = CRITICAL_WEIGHT,
    merge_weight: float = CRITICAL_WEIGHT,
    connectivity: int | None = None,
    test: str = TEST,
    touching: bool = False,
) -> np.ndarray:
    """Weight each affinity so that a training loss concentrates on errors that split or merge.

    The affinities are turned into labels, and those get their `critical_weights`. Each affinity
    then takes the larger weight of its two voxels. An affinity that joins two true objects counts
    as a merge, and one that lies between two pieces of a true object as a split.

    Parameters
    ----------
    truth : Volume or array_like
        The true labels, in 2D or 3D.
    affinities : array_like
        The predicted affinities: an image of that shape for each offset, along the first axis.
    threshold : float, default 0.5
        An affinity above this value connects its two voxels. For logits, it is 0.
    offsets : sequence of tuples of int, optional
        As for `labels_to_affinities`. By default a step of 1 along each axis.
    split_weight : float, default 10
        What is added to the weight at splits and deletions.
    merge_weight : float, default 10
        What is added to the weight at merges and creations.
    connectivity : int, optional
        Which voxels touch: 1 by faces, 2 also by edges, and 3 also by corners. By default the
        fullest.
    test : {"pieces", "local", "global"}, default "pieces"
        What makes a component critical, as for `find_critical`.
    touching : bool, default False
        Where labels meet with no background between them, weight all edges along the contact, and
        not only the wrong ones.

    Returns
    -------
    numpy.ndarray
        The weights as float32, in the shape of `affinities`. They are 0 where a voxel's partner
        is outside the image.

    References
    ----------
    Grim, Chandrashekar and Sümbül, AAAI 2025, arXiv:2501.01022.

    Examples
    --------
    Two weak affinities leave the middle voxel out of a line.

    >>> import napari_emgrad as eg
    >>> predicted = [[[0, 0.9, 0.1, 0.2, 0.9]]]
    >>> eg.affinity_weights([[1, 1, 1, 1, 1]], predicted, offsets=[(0, 1)]).tolist()
    [[[0.0, 1.0, 11.0, 11.0, 1.0]]]
    """
    labels = affinities_to_labels(affinities, threshold=threshold, offsets=offsets)
    voxel_weights = critical_weights(
        truth,
        labels,
        split_weight=split_weight,
        merge_weight=merge_weight,
        connectivity=connectivity,
        test=test,
        touching=touching,
    )
    edges = _edges_of_channels(labels.shape, offsets)
    weights = np.zeros(np.shape(affinities), np.float32)
    true = np.asarray(truth).reshape(labels.shape)
    for channel, predicted, edge in zip(weights, np.asarray(affinities), edges, strict=True):
        here, there = edge
        # These errors have no wrong voxel, so no component shows them.
        merges = _lie_between_objects(true, edge) & (predicted[here] > threshold)
        splits = (
            _lie_between_objects(labels, edge) & (true[here] == true[there]) & (true[here] != 0)
        )
        of_edges = 1 + merge_weight * merges + split_weight * splits
        channel[here] = np.maximum(np.maximum(voxel_weights[here], voxel_weights[there]), of_edges)
    return weights


class _Edges(NamedTuple):
    """The edges of one channel, as two indices that select equal shapes from an image."""

    here: tuple[slice, ...]
    """The voxels whose partner is inside the image."""
    there: tuple[slice, ...]
    """Those partners."""


def _lie_between_objects(labels: np.ndarray, edges: _Edges) -> np.ndarray:
    first, second = labels[edges.here], labels[edges.there]
    return (first != second) & (first != 0) & (second != 0)


def _edges_of_channels(shape: Sequence[int], offsets: Offsets) -> list[_Edges]:
    ndim = len(shape)
    # As objects, offsets of unequal lengths still make an array, and reach the message below.
    steps = np.eye(ndim, dtype=int) if offsets is None else np.asarray(offsets, object)
    if steps.shape[1:] != (ndim,) or np.array(steps.tolist()).dtype.kind != "i":
        raise EmgradError(f"Each offset must be {ndim} whole numbers, not {offsets!r}.")
    steps = steps.clip(np.negative(shape), shape)
    return [_Edges(_reached_by(step, shape), _reached_by(-step, shape)) for step in steps]


def _reached_by(step: np.ndarray, shape: Sequence[int]) -> tuple[slice, ...]:
    """Select the voxels that a step leads to from inside the image."""
    return tuple(
        slice(max(shift, 0), size + min(shift, 0)) for shift, size in zip(step, shape, strict=True)
    )
