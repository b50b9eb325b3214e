"""Fixes errors in a lazy copy of the prediction, which is the original with a list of changes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.measure import label
from skimage.segmentation import watershed

from .._errors import EmgradError
from ..critical import CONTACTS
from ..geometry import Box, Shape, extent, overlap, widened, within
from ..volume import Source
from ._around import box_around, box_of, dilated, flooded, own_and_other, point_in, point_of
from ._journal import Entry, key_of

_MOST_VOXELS = 2**26  # in the box that a fix reads
_FIRST_MARGIN = 32  # voxels round an error, within which its objects are looked for
_SHARE_THAT_MOVES_WHOLE = 0.25  # of a true object, if that much lies in a merged one


@dataclass(frozen=True)
class Originals:
    """The images that all fixes start from, and what the detection has learnt about them."""

    truth: Source
    prediction: Source
    connectivity: int
    is_mask: bool
    """Whether the prediction's objects are told apart only by what connects."""
    free_label: int
    """The first of a range of labels that the prediction does not use."""

    @property
    def repaired_dtype(self) -> np.dtype:
        """A type with room for the new labels. A mask gets none, and so keeps its type."""
        if self.is_mask:
            return self.prediction.dtype
        if self.prediction.dtype.itemsize == 8 or self.free_label > 2**31:
            return np.dtype(np.uint64)
        return np.dtype(np.uint32)


class _Patch(NamedTuple):
    """The voxels of a box that get a new label."""

    box: Box
    mask: np.ndarray
    label: int


@dataclass(frozen=True)
class _Change:
    """What fixing one error does: labels are renamed everywhere, and then patches are painted."""

    error: Entry
    renamed: dict[int, int] = field(default_factory=dict)
    patches: Sequence[_Patch] = ()
    labels_taken: int = 0
    """How many of the free labels it uses up."""


class _Crop(NamedTuple):
    """Both images round an error, with the earlier fixes made."""

    box: Box
    truth: np.ndarray
    prediction: np.ndarray
    point: tuple[int, ...]
    """A voxel of the error, in these arrays."""


class Repaired(Source):
    """The prediction with some errors fixed. It never changes: `with_fixes` returns another."""

    def __init__(self, originals: Originals, changes: Sequence[_Change] = ()) -> None:
        prediction = originals.prediction
        super().__init__(prediction.name, prediction.shape, originals.repaired_dtype)
        self.chunks = prediction.chunks
        self.read_cost = prediction.read_cost + 2
        self.is_mask = originals.is_mask
        self._originals = originals
        self._connectivity = originals.connectivity
        self._changes = tuple(changes)
        self._free_label = originals.free_label + sum(change.labels_taken for change in changes)

    def read(self, box: Box) -> np.ndarray:
        labels = self._originals.prediction.read(box).astype(self.dtype)
        for change in self._changes:
            for old, new in change.renamed.items():
                labels[labels == old] = new
            for patch in change.patches:
                shared = overlap(patch.box, box)
                if min(extent(shared)) > 0:
                    labels[within(shared, box)][patch.mask[within(shared, patch.box)]] = patch.label
        return labels

    def with_fixes(self, errors: Sequence[Entry]) -> "Repaired":
        """Return the prediction with just these errors fixed, one after another."""
        # As far as the list begins like the present one, nothing is worked out again.
        changes = []
        for change, error in zip(self._changes, errors, strict=False):
            if key_of(change.error) != key_of(error):
                break
            changes.append(change)
        for error in errors[len(changes) :]:
            changes.append(Repaired(self._originals, changes)._fix(error))
        return Repaired(self._originals, changes)

    def _crop(self, error: Entry, margin: int) -> _Crop:
        box = widened(box_of(error), (margin,) * 3, self.shape)
        if prod(extent(box)) > _MOST_VOXELS:
            raise EmgradError(
                f"This {error['kind'].replace('_', ' ')} cannot be fixed here: the box round its "
                f"object has over {_MOST_VOXELS:,} voxels. Mark it as an error instead."
            )
        return _Crop(box, self._originals.truth.read(box), self.read(box), point_in(error, box))

    def _fix(self, error: Entry) -> _Change:
        """Work out the change that fixes an error. It is empty if the error is no longer there."""
        kind = error["kind"]
        crop = self._crop(error, margin=1)
        own, other = own_and_other(error, crop.truth, crop.prediction)
        # A contact lies where both images have a label, and a component where only one has.
        other_has_label = other[crop.point] != 0
        if own[crop.point] == 0 or other_has_label != (kind in CONTACTS):
            return _Change(error)
        if kind == "contact_split":
            return self._join_labels(error)
        if kind == "contact_merge" or (kind == "merge" and not self.is_mask):
            return self._part_object(error)

        component = self._component(error, crop) & (own != 0) & (other == 0)
        if kind == "split":
            return self._fill_gap(error, crop, component)
        if kind == "deletion":
            return self._restore_object(error, crop, component)
        # A creation is erased, and so is the bridge between two objects of a mask.
        return _Change(error, patches=[_Patch(crop.box, component, 0)])

    def _component(self, error: Entry, crop: _Crop) -> np.ndarray:
        """Mark an error's voxels as they were found. Labels that a fix has joined add some."""
        original = self._originals.prediction.read(crop.box)
        own, other = own_and_other(error, crop.truth, original)
        return flooded((own == own[crop.point]) & (other == 0), crop.point, self._connectivity)

    def _fill_gap(self, error: Entry, crop: _Crop, gap: np.ndarray) -> _Change:
        """Give one label to the gap of a split, and to all the pieces beside it."""
        is_beside = dilated(gap, self._connectivity) & (crop.truth == crop.truth[crop.point])
        beside = np.unique(crop.prediction[is_beside])
        # If earlier fixes have erased the pieces, the gap becomes an object of its own.
        labels = beside[beside != 0].tolist() or [self._free_label]
        kept = error["prediction_label"] if error["prediction_label"] in labels else labels[0]
        renamed = {old: kept for old in labels if old != kept}
        labels_taken = 1 if kept == self._free_label else 0
        return _Change(error, renamed, [_Patch(crop.box, gap, kept)], labels_taken)

    def _restore_object(self, error: Entry, crop: _Crop, missing: np.ndarray) -> _Change:
        """Paint a deleted object with a new label, or with the one label of a mask."""
        if self.is_mask:
            foreground = max(self._free_label - 1, 1)
            return _Change(error, patches=[_Patch(crop.box, missing, foreground)])
        return _Change(error, patches=[_Patch(crop.box, missing, self._free_label)], labels_taken=1)

    def _join_labels(self, error: Entry) -> _Change:
        """Give the smaller side of a contact the label of the larger."""
        # The entry may be from before other fixes, or from another prediction.
        smaller = error["other_label"]
        larger = error["prediction_label"]
        for change in self._changes:
            smaller = change.renamed.get(smaller, smaller)
            larger = change.renamed.get(larger, larger)
        nearby = self.read(box_around(point_of(error), (_FIRST_MARGIN,) * 3, self.shape))
        if (nearby == smaller).any() and (nearby == larger).any():
            return _Change(error, renamed={smaller: larger})
        return _Change(error)

    def _part_object(self, error: Entry) -> _Change:
        """Give new labels to all but the largest side of a merged object."""
        crop, merged = self._crop_whole_object(error)
        patches = []
        if error["kind"] == "merge":
            bridge = merged & self._component(error, crop)
            sides = label(merged & ~bridge, connectivity=self._connectivity)
            patches.append(_tight_patch(crop.box, bridge, 0))
        else:
            true_labels = (error["truth_label"], error["other_label"])
            sides = _divide(merged, crop.truth, true_labels, self._connectivity)
        sizes = np.bincount(sides.ravel())[1:]
        largest_first = np.argsort(-sizes, kind="stable")
        smaller_sides = [index + 1 for index in largest_first[1:] if sizes[index]]
        for new_label, side in enumerate(smaller_sides, self._free_label):
            patches.append(_tight_patch(crop.box, sides == side, new_label))
        return _Change(error, patches=patches, labels_taken=len(smaller_sides))

    def _crop_whole_object(self, error: Entry) -> tuple[_Crop, np.ndarray]:
        """Widen a crop until it holds all of the error's predicted object, and mark that."""
        margin = _FIRST_MARGIN
        while True:
            crop = self._crop(error, margin)
            has_its_label = crop.prediction == crop.prediction[crop.point]
            in_object = flooded(has_its_label, crop.point, self._connectivity)
            if not _may_go_on(in_object, crop.box, self.shape):
                return crop, in_object
            margin *= 2


def _may_go_on(mask: np.ndarray, box: Box, shape: Shape) -> bool:
    """Tell whether a mask reaches a face of its box that is not a face of the volume."""
    for axis, side in enumerate(box):
        if side.start > 0 and mask.take(0, axis).any():
            return True
        if side.stop < shape[axis] and mask.take(-1, axis).any():
            return True
    return False


def _divide(
    merged: np.ndarray, truth: np.ndarray, true_labels: tuple[int, int], connectivity: int
) -> np.ndarray:
    """Mark each voxel of a merged object 1 or 2, by the nearer of two true objects."""
    flat = np.zeros(merged.shape, np.uint8)  # on which a watershed goes by distance alone
    markers = np.zeros(merged.shape, np.int32)
    for side, true_label in enumerate(true_labels, 1):
        markers[merged & (truth == true_label)] = side
    sides = watershed(flat, markers, connectivity, mask=merged)

    # To cut through a third true object would be a new error. It goes where most of it is.
    for true_label, count in zip(*np.unique(truth[merged], return_counts=True), strict=True):
        if true_label == 0:
            continue
        in_object = truth == true_label
        if count >= _SHARE_THAT_MOVES_WHOLE * np.count_nonzero(in_object):
            shared = merged & in_object
            markers[shared] = np.bincount(sides[shared]).argmax()
    return watershed(flat, markers, connectivity, mask=merged)


def _tight_patch(box: Box, mask: np.ndarray, new_label: int) -> _Patch:
    """Make a patch of only the part of `box` that the mask needs, since patches stay in memory."""
    (part,) = ndimage.find_objects(mask.view(np.uint8))
    in_volume = tuple(
        slice(side.start + inner.start, side.start + inner.stop)
        for side, inner in zip(box, part, strict=True)
    )
    return _Patch(in_volume, mask[part].copy(), new_label)
