"""Works out which tissue belongs to which separately mounted piece.

A *region* is a mask of the cells of an overview that one piece covers.
"""

from collections.abc import Collection, Sequence
from pathlib import Path

import imagecodecs
import numpy as np
from scipy import ndimage

from .._errors import reading
from ..formats import write_atomically
from ..geometry import apply_matrix
from ._overview import Overview

_LARGE = 0.1  # of the largest piece. So much tissue is a piece even without a hole.
_VISIBLE = 0.03  # of the largest piece. Less is a scrap.
_LEAST_CLAIM = 0.1  # of a piece's footprint
_BESIDE = 0.15  # of a piece's size
_SAME_HUE = np.cos(np.radians(15))
_MOST_PIECES = 12
_MARGIN = 2  # cells of glass
_DIRECTIONS = np.array([(np.sin(angle), np.cos(angle)) for angle in np.arange(16) * np.pi / 8])


def region_near(view: Overview, points: np.ndarray) -> np.ndarray:
    """Return all the tissue in or beside the box round some points of the scan, without scraps."""
    margin = _BESIDE * np.ptp(points, axis=0).max()
    rows, columns = view.cells_at(
        np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])
    )
    near = view.labels[rows[0] : rows[1] + 1, columns[0] : columns[1] + 1]
    areas = np.bincount(view.labels.ravel())
    is_kept = 2 * np.bincount(near.ravel(), minlength=len(areas)) > areas
    is_kept[np.bincount(near.ravel(), minlength=2)[1:].argmax() + 1] = True
    is_kept[0] = False
    is_kept &= areas >= _VISIBLE * areas[is_kept].max(initial=0)
    return is_kept[view.labels]


def _count_larger_than(view: Overview, share_of_largest: float) -> int:
    areas = np.bincount(view.labels.ravel())[1:]
    return int((areas >= share_of_largest * areas.max(initial=0)).sum())


def labels_at(view: Overview, places: np.ndarray) -> list[int]:
    """Return the island of tissue that each place is in or nearest to."""
    return _nearest_labels(view.labels)[view.cells_at(places)].tolist()


def seed_pieces(
    view: Overview, labels_of_marks: list[int], others: Collection[int], one_piece: bool
) -> tuple[list[np.ndarray], list[int]]:
    """Divide the seed section into pieces, without the islands of `others`, its neighbours.

    Returns their regions, those with marks first, and the piece that each mark is in.
    """
    hue = view.hue_of(labels_of_marks[0])
    stained = [
        label
        for label in range(1, _count_larger_than(view, _VISIBLE) + 1)
        if label not in others and view.hue_of(label) @ hue > _SAME_HUE  # A label is not.
    ]
    large = [label for label in stained if label <= _count_larger_than(view, _LARGE)]
    labels = list(dict.fromkeys([*labels_of_marks, *large[:_MOST_PIECES]]))
    if one_piece or len(labels) == 1:
        return [np.isin(view.labels, labels + stained)], [0] * len(labels_of_marks)
    regions = [view.labels == label for label in labels]
    return regions, [labels.index(label) for label in labels_of_marks]


def _nearest_labels(labels: np.ndarray) -> np.ndarray:
    """Give every cell the nearest label that is not 0."""
    nearest = ndimage.distance_transform_edt(
        labels == 0, return_distances=False, return_indices=True
    )
    return labels[tuple(nearest)]


def claimed_regions(view: Overview, footprints: Sequence[np.ndarray | None]) -> list[np.ndarray]:
    """Share the tissue out among the pieces. Pieces that touch are cut apart.

    A footprint is the points of the scan that a piece should cover, or None if it was not found.
    """
    found = {number: points for number, points in enumerate(footprints, 1) if points is not None}
    claims = np.zeros(view.labels.shape, np.int32)
    for number, points in found.items():
        claims[view.cells_at(points)] = number
    owners = np.zeros_like(claims)
    for label in range(1, view.labels.max() + 1):
        inside = view.labels == label
        votes = np.bincount(claims[inside], minlength=len(footprints) + 1)
        claimants = [n for n, points in found.items() if votes[n] > _LEAST_CLAIM * len(points)]
        if len(claimants) < 2:
            owners[inside] = claimants[0] if claimants else 0
        else:
            owners[inside] = _nearest_labels(claims)[inside]
    return [owners == number for number in range(1, len(footprints) + 1)]


def outline_of(view: Overview, region: np.ndarray) -> tuple[float, ...]:
    """Return the y and x, in the scan, of a region's outermost point in each of 16 directions."""
    rows = np.flatnonzero(region.any(axis=1))
    left_ends = region[rows].argmax(axis=1)
    right_ends = region.shape[1] - 1 - region[rows, ::-1].argmax(axis=1)
    cells = np.c_[np.tile(rows, 2), np.concatenate([left_ends, right_ends])]
    outermost = cells[(cells @ _DIRECTIONS.T).argmax(axis=0)] + _MARGIN * _DIRECTIONS
    return tuple(np.rint(apply_matrix(view.to_scan, outermost)).ravel().tolist())


def mask_path(folder: Path, scan: Path, piece: int) -> Path:
    """Return where the mask of one piece of a scan is kept."""
    return folder / "masks" / f"{scan.name}-{piece + 1}.png"


def save_masks(folder: Path, scan: Path, view: Overview, regions: Sequence[np.ndarray]) -> None:
    """Write each piece's mask, with a margin of glass. Scraps go with the nearest piece."""
    numbers = np.zeros(view.labels.shape, int)
    for number, region in enumerate(regions, 1):
        numbers[region] = number
    near_tissue = ndimage.maximum_filter(view.labels > 0, 2 * _MARGIN + 1)
    owners = np.where(near_tissue, _nearest_labels(numbers), 0)
    for piece, region in enumerate(regions):
        if region.any():
            mask = np.where(owners == piece + 1, np.uint8(255), np.uint8(0))
            write_atomically(mask_path(folder, scan, piece), bytes(imagecodecs.png_encode(mask)))


def saved_region(folder: Path, scan: Path, piece: int, view: Overview) -> np.ndarray:
    """Read a piece's region back from its mask."""
    path = mask_path(folder, scan, piece)
    with reading(path):
        return (imagecodecs.png_decode(path.read_bytes()) > 0) & (view.labels > 0)
