"""Tells from stage positions whether pictures are the tiles of mosaics, and which belong together.

The slices of a stack have positions too. They lie on top of each other, or, if they were cut and
laid out on a slide, far apart. Tiles lie side by side. All distances here are in tiles, along the
axis on which they are longest. A *layer* is one mosaic.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from ._layout import ranks

SAME_PLACE = 0.3
_FARTHEST_NEIGHBOUR = 1.1
_LEAST_SHARE_WITH_NEIGHBOURS = 0.75


def find_layers(
    places: np.ndarray, groups: Sequence[int], labellings: Iterable[Sequence[Any]]
) -> list[int] | None:
    """Return each picture's layer, or None if the pictures are not tiles.

    Pictures of different `groups` never share a layer. Where a group holds a place twice, one of
    the `labellings` must divide it, or else the order of the pictures.
    """
    if _is_mosaic(places, groups):
        return list(groups)
    divided = [list(zip(groups, labels, strict=True)) for labels in labellings]
    fitting = [labels for labels in divided if _is_mosaic(places, labels)]
    if fitting:
        labels = min(fitting, key=lambda labels: len(set(labels)))
        order = ranks(labels)
        return [order[label] for label in labels]
    rounds = _rounds(places, groups)
    return rounds if _is_mosaic(places, rounds) else None


def _is_mosaic(places: np.ndarray, labels: Sequence[Hashable]) -> bool:
    """Tell whether, among those of one label, no place occurs twice and most have neighbours."""
    from scipy.spatial import KDTree

    members = defaultdict(list)
    for row, label in enumerate(labels):
        members[label].append(row)
    with_neighbours = 0
    for rows in members.values():
        if len(rows) == 1:
            continue
        if len(np.unique(places[rows], axis=0)) < len(rows):  # The tree is slow with equal points.
            return False
        to_nearest = KDTree(places[rows]).query(places[rows], k=2, p=np.inf)[0][:, 1]
        if to_nearest.min() < SAME_PLACE:
            return False
        with_neighbours += (to_nearest <= _FARTHEST_NEIGHBOUR).sum()
    return with_neighbours >= _LEAST_SHARE_WITH_NEIGHBOURS * len(places)


def _rounds(places: np.ndarray, groups: Sequence[int]) -> list[int]:
    """Number the stage's rounds. A new one begins when it comes back to a place."""
    rounds = [0]
    start = 0
    for row in range(1, len(places)):
        has_returned = abs(places[start:row] - places[row]).max(axis=1).min() < SAME_PLACE
        if has_returned or groups[row] != groups[start]:
            start = row
        rounds.append(rounds[-1] + (start == row))
    return rounds
