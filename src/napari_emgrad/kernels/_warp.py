"""Drawing affinely placed tiles into a box.

A `mapping` is a 2 x 3 matrix from a pixel ``(i, j, 1)`` of a level to the tile. It is always
applied to the level's own indices, so that a pixel does not depend on the box that it is read in.
"""

import numpy as np
from numba import njit

from ._inputs import as_input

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


@njit(nogil=True, cache=True)
def reach(runs: np.ndarray, corner: tuple[int, int], mapping: np.ndarray) -> np.ndarray:
    """For each axis of the tile, the least and the greatest coordinate that `runs` fall on."""
    ends = np.array([[np.inf, -np.inf], [np.inf, -np.inf]])
    for _, row, first, stop in runs:
        for axis in range(2):
            start = mapping[axis, 0] * (corner[0] + row) + mapping[axis, 2]
            for column in (first, stop - 1):
                place = start + mapping[axis, 1] * (corner[1] + column)
                ends[axis, 0], ends[axis, 1] = min(ends[axis, 0], place), max(ends[axis, 1], place)
    return ends


@njit(nogil=True, cache=True)
def blend_in(
    planes: np.ndarray,
    runs: np.ndarray,
    corner: tuple[int, int],
    mapping: np.ndarray,
    size: tuple[float, float],
    means: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add a tile to running means, weighted by the product of the distances to its edges."""
    for _, row, first, stop in runs:
        for column in range(first, stop):
            weight = 1.0
            for axis in range(2):
                place = mapping[axis, 0] * (corner[0] + row) + mapping[axis, 2] + 0.5
                place += mapping[axis, 1] * (corner[1] + column)
                weight *= max(min(place, size[axis] - place), 1e-3)
            totals[row, column] += weight
            share = weight / totals[row, column]
            for channel in range(len(planes)):
                mean = means[channel, row, column]
                means[channel, row, column] += share * (planes[channel, row, column] - mean)


def resample(
    window: np.ndarray,
    window_corner: tuple[int, int],
    mapping: np.ndarray,
    runs: np.ndarray,
    corner: tuple[int, int],
    interpolation: str,
    out: np.ndarray,
) -> None:
    """Fill `runs` of a contiguous plane. `window` must hold every pixel that the taps reach."""
    arguments = (as_input(window), window_corner, mapping, runs, corner, out)
    if interpolation == "nearest":
        _nearest(*arguments)
    elif interpolation == "linear":
        _linear(*arguments, out.dtype.kind != "f", np.result_type(out.dtype, np.float32).type(1))
    elif out.dtype.kind == "f":
        _cubic(*arguments, False, -np.inf, np.inf)
    else:
        _cubic(*arguments, True, float(np.iinfo(out.dtype).min), float(np.iinfo(out.dtype).max))


@njit(nogil=True, cache=True, inline="always")
def _locate(
    mapping: np.ndarray,
    i: int,
    j: int,
    shift: float,
    window_corner: tuple[int, int],
    width: int,
    places: np.ndarray,
    downs: np.ndarray,
    acrosses: np.ndarray,
) -> None:
    """For a run from ``(i, j)``: the window's pixel before each point, and the way to the next.

    Apart from the look-ups, so that this loop is vectorised.
    """
    v0, u0 = mapping[0, 0] * i + mapping[0, 2] + shift, mapping[1, 0] * i + mapping[1, 2] + shift
    dv, du = mapping[0, 1], mapping[1, 1]
    before = float(window_corner[0]) * width + window_corner[1]
    for k in range(len(places)):
        column = float(np.int32(j + k))
        v, u = v0 + dv * column, u0 + du * column
        places[k] = np.int32(np.floor(v) * width + np.floor(u) - before)
        downs[k], acrosses[k] = v - np.floor(v), u - np.floor(u)


@njit(nogil=True, cache=True)
def _nearest(
    window: np.ndarray,
    window_corner: tuple[int, int],
    mapping: np.ndarray,
    runs: np.ndarray,
    corner: tuple[int, int],
    out: np.ndarray,
) -> None:
    pixels, width = window.ravel(), window.shape[1]
    places, unused = np.empty(out.shape[1], np.uint32), np.empty((2, out.shape[1]))
    along_rows = mapping[0, 1] == 0 and mapping[1, 1] == 1
    for _, row, first, stop in runs:
        target = out[row, first:stop]
        i, j, wanted = (
            corner[0] + row,
            corner[1] + first,
            places[: 1 if along_rows else len(target)],
        )
        _locate(mapping, i, j, 0.5, window_corner, width, wanted, unused[0], unused[1])
        if along_rows:
            line = pixels[places[0] :]
            for k in range(len(target)):
                target[k] = line[k]
        else:
            for k in range(len(target)):
                target[k] = pixels[places[k]]


@njit(nogil=True, cache=True)
def _linear(
    window: np.ndarray,
    window_corner: tuple[int, int],
    mapping: np.ndarray,
    runs: np.ndarray,
    corner: tuple[int, int],
    out: np.ndarray,
    rounded: bool,
    one: np.floating,
) -> None:
    """`one` sets the precision."""
    width, longest = window.shape[1], out.shape[1]
    pixels = window.ravel()
    right, below, diagonal = pixels[1:], pixels[width:], pixels[width + 1 :]
    places = np.empty(longest, np.uint32)
    downs, acrosses = np.full(longest, one), np.full(longest, one)
    a, b, c, d = [np.empty(longest, window.dtype) for _ in range(4)]
    for _, row, first, stop in runs:
        target = out[row, first:stop]
        i, j = corner[0] + row, corner[1] + first
        _locate(mapping, i, j, 0.0, window_corner, width, places[: len(target)], downs, acrosses)
        for k in range(len(target)):
            at = places[k]
            a[k], b[k], c[k], d[k] = pixels[at], right[at], below[at], diagonal[at]
        for k in range(len(target)):
            upper = a[k] + acrosses[k] * (one * b[k] - a[k])
            lower = c[k] + acrosses[k] * (one * d[k] - c[k])
            value = upper + downs[k] * (lower - upper)
            target[k] = np.rint(value) if rounded else value


@njit(nogil=True, cache=True)
def _catmull_rom(fractions: np.ndarray, weights: np.ndarray) -> None:
    first, second, third, fourth = weights[0], weights[1], weights[2], weights[3]
    for k in range(len(fractions)):
        t = fractions[k]
        first[k], second[k] = ((2 - t) * t - 1) * t / 2, ((3 * t - 5) * t * t + 2) / 2
        third[k], fourth[k] = ((4 - 3 * t) * t + 1) * t / 2, (t - 1) * t * t / 2


@njit(nogil=True, cache=True)
def _cubic(
    window: np.ndarray,
    window_corner: tuple[int, int],
    mapping: np.ndarray,
    runs: np.ndarray,
    corner: tuple[int, int],
    out: np.ndarray,
    rounded: bool,
    lowest: float,
    highest: float,
) -> None:
    width, longest = window.shape[1], out.shape[1]
    places, sums = np.empty(longest, np.uint32), np.empty(longest)
    fractions, weights = np.empty((2, longest)), np.empty((2, 4, longest))
    wa, wb, wc, wd = weights[1, 0], weights[1, 1], weights[1, 2], weights[1, 3]
    a, b, c, d = [np.empty(longest, window.dtype) for _ in range(4)]
    for _, row, first, stop in runs:
        target, count = out[row, first:stop], stop - first
        i, j = corner[0] + row, corner[1] + first
        _locate(
            mapping, i, j, -1.0, window_corner, width, places[:count], fractions[0], fractions[1]
        )
        for axis in range(2):
            _catmull_rom(fractions[axis, :count], weights[axis])
        sums[:count] = 0
        for tap in range(4):
            line, weight = window.ravel()[tap * width :], weights[0, tap]
            second, third, fourth = line[1:], line[2:], line[3:]
            for k in range(count):
                at = places[k]
                a[k], b[k], c[k], d[k] = line[at], second[at], third[at], fourth[at]
            for k in range(count):
                sums[k] += weight[k] * (wa[k] * a[k] + wb[k] * b[k] + wc[k] * c[k] + wd[k] * d[k])
        for k in range(count):
            target[k] = min(max(np.rint(sums[k]), lowest), highest) if rounded else sums[k]
