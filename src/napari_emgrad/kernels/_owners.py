"""Which tile each pixel of a box belongs to.

A `mapping` is a 2 x 3 matrix from a pixel ``(i, j, 1)`` of a level to the tile. It is always
applied to the level's own indices, so that a pixel does not depend on the box that it is read in.
"""

import numpy as np
from numba import njit

NOBODY = -1
_STRIDE = 64


@njit(nogil=True, cache=True, inline="always")
def _narrowed(first: int, stop: int, start: float, step: float, size: float) -> tuple[int, int]:
    """The columns ``j`` among those given for which ``0 <= start + step j < size``."""
    if abs(step) < 1e-15:
        return (first, stop) if 0 <= start < size else (first, first)
    if step > 0:
        low, high = np.ceil(-start / step), np.ceil((size - start) / step)
    else:
        low, high = np.floor((size - start) / step) + 1, np.floor(-start / step) + 1
    return int(min(max(low, first), stop)), int(max(min(high, stop), first))


@njit(nogil=True, cache=True)
def claim(
    owners: np.ndarray,
    distances: np.ndarray,
    corner: tuple[int, int],
    tile: int,
    mapping: np.ndarray,
    size: tuple[float, float],
    centre: tuple[float, float],
    allowed: np.ndarray,
) -> None:
    """Give `tile` its pixels that lie no nearer to an earlier one's centre.

    `centre` is in the level's pixels. `allowed` is a mask over the box, or has no rows.
    """
    top, left = corner
    across = ((np.arange(owners.shape[1]) + left - centre[1]) ** 2).astype(np.float32)
    for row in range(owners.shape[0]):
        i = top + row
        first, stop = left, left + owners.shape[1]
        for axis in range(2):
            start = mapping[axis, 0] * i + mapping[axis, 2] + 0.5
            first, stop = _narrowed(first, stop, start, mapping[axis, 1], size[axis])
        span = slice(first - left, max(first, stop) - left)
        owner, least, squares = owners[row, span], distances[row, span], across[span]
        down = np.float32((i - centre[0]) ** 2)
        if len(allowed):
            mask = allowed[row, span]
            for k in range(len(owner)):
                if mask[k] and down + squares[k] <= least[k]:
                    owner[k], least[k] = tile, down + squares[k]
        else:
            for k in range(len(owner)):
                distance = down + squares[k]
                owner[k] = np.int32(tile) if distance <= least[k] else owner[k]
                least[k] = min(distance, least[k])


@njit(nogil=True, cache=True)
def _all_are(values: np.ndarray, wanted: int) -> bool:
    """With no early exit, so that it is vectorised."""
    differences = np.int32(0)
    for k in range(len(values)):
        differences = np.int32(differences | (values[k] ^ wanted))
    return bool(differences == 0)


@njit(nogil=True, cache=True)
def owned_runs(owners: np.ndarray) -> np.ndarray:
    """Each unbroken stretch of a row that one tile owns: tile, row, first and stop column."""
    runs = []
    for row in range(owners.shape[0]):
        line, first = owners[row], 0
        while first < len(line):
            stop = first + 1
            while stop + _STRIDE <= len(line) and _all_are(
                line[stop : stop + _STRIDE], line[first]
            ):
                stop += _STRIDE
            while stop < len(line) and line[stop] == line[first]:
                stop += 1
            if line[first] != NOBODY:
                runs.append((int(line[first]), row, first, stop))
            first = stop
    table = np.empty((len(runs), 4), np.int64)
    for index, run in enumerate(runs):
        table[index, 0], table[index, 1], table[index, 2], table[index, 3] = run
    return table
