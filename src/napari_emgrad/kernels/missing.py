"""Finding constant margins, drawing them, and bridging gaps along z.

The extent of a row or column is the (start, stop) of its content: what is left of it once the fill
value is stripped from both ends. Arrays of extents have the starts in row 0 and the stops in row 1.
"""

import numpy as np
from numba import njit

NOWHERE = 2**31 - 1
"""The start of a line that has no content. Its stop is 0."""

_USUAL_FILL_BONUS = 4  # in pixels: a thin margin of 0 or 255 must win over equal tissue pixels
_MOSTLY_MISSING = 0.5
_COLUMNS_AT_ONCE = 128


@njit(nogil=True, cache=True)
def corner_values(edges: np.ndarray) -> np.ndarray:
    """Guess each slice's fill: the corner value that runs furthest along its first and last row.

    `edges` holds those two rows, as (z, 2, x).
    """
    depth, _, columns = edges.shape
    best = np.zeros(depth, edges.dtype)
    for z in range(depth):
        values = np.empty(4, edges.dtype)
        runs = np.zeros(4, np.intp)
        for corner in range(4):
            inwards = -1 if corner % 2 else 1
            row = edges[z, corner // 2, ::inwards]
            values[corner] = row[0]
            while runs[corner] < columns and row[runs[corner]] == row[0]:
                runs[corner] += 1
            if row[0] == 0 or row[0] == 255:
                runs[corner] += _USUAL_FILL_BONUS
        total_runs = np.array([runs[values == value].sum() for value in values])
        best[z] = values[np.argmax(total_runs)]
    return best


@njit(nogil=True, cache=True)
def content_extents(
    plane: np.ndarray, fill: float, top: int, left: int, rows: np.ndarray, columns: np.ndarray
) -> None:
    """Widen the extents of a slice's `rows` and `columns` to the content of `plane`.

    `plane` is the part of the slice that starts at (`top`, `left`). This looks inwards from each
    side, so it reads only the margins.
    """
    height, width = plane.shape
    leftmost, rightmost = width, 0
    for y in range(height):
        start, stop = 0, width
        while start < width and plane[y, start] == fill:
            start += 1
        while stop > start and plane[y, stop - 1] == fill:
            stop -= 1
        if start < stop:
            rows[0, top + y] = min(rows[0, top + y], left + start)
            rows[1, top + y] = max(rows[1, top + y], left + stop)
            leftmost = min(leftmost, start)
            rightmost = max(rightmost, stop)
    for x in range(leftmost, rightmost):
        start, stop = 0, height
        while start < height and plane[start, x] == fill:
            start += 1
        while stop > start and plane[stop - 1, x] == fill:
            stop -= 1
        if start < stop:
            columns[0, left + x] = min(columns[0, left + x], top + start)
            columns[1, left + x] = max(columns[1, left + x], top + stop)


@njit(nogil=True, cache=True)
def mark_outside_extents(
    extents: np.ndarray, height: int, ys: np.ndarray, xs: np.ndarray, out: np.ndarray
) -> bool:
    """Mark the pixels at `ys` by `xs` that lie outside the extent of their row or their column.

    `extents` holds those of the `height` rows, and then those of the columns. `xs` must not fall.
    Only stretches of `out` that hold such a pixel are touched. Returns whether there was any.
    """
    tops, bottoms = extents[0][height + xs], extents[1][height + xs]
    stretches = (len(xs) + _COLUMNS_AT_ONCE - 1) // _COLUMNS_AT_ONCE
    lowest_tops = np.zeros(stretches, np.int32)
    highest_bottoms = np.full(stretches, NOWHERE, np.int32)
    for j in range(len(xs)):
        stretch = j // _COLUMNS_AT_ONCE
        lowest_tops[stretch] = max(lowest_tops[stretch], tops[j])
        highest_bottoms[stretch] = min(highest_bottoms[stretch], bottoms[j])
    has_marked = False
    for i in range(len(ys)):
        y = ys[i]
        start, stop = extents[0, y], extents[1, y]
        for stretch in range(stretches):
            first = stretch * _COLUMNS_AT_ONCE
            end = min(first + _COLUMNS_AT_ONCE, len(xs))
            is_within_row = start <= xs[first] and xs[end - 1] < stop
            if is_within_row and lowest_tops[stretch] <= y < highest_bottoms[stretch]:
                continue
            has_marked = True
            row, x, top, bottom = out[i, first:end], xs[first:], tops[first:], bottoms[first:]
            for j in range(len(row)):
                row[j] |= (x[j] < start) | (x[j] >= stop) | (y < top[j]) | (y >= bottom[j])
    return has_marked


@njit(nogil=True, cache=True)
def bridge_gaps(
    sums: np.ndarray, missing: np.ndarray, flicker: np.ndarray, fallback: float
) -> None:
    """Complete the `sums` (z, cell) of cells that lack the share `missing` of their pixels.

    A cell that is mostly there is scaled up. What the others lack is taken to be the slice's own
    flicker, plus the tissue interpolated along z between the nearest cells that are mostly there.
    If a column has no such cell, its tissue is `fallback`.
    """
    depth, count = sums.shape
    last_z = np.full(count, -1)
    last_tissue = np.full(count, fallback)
    for z in range(depth + 1):  # the extra round closes the gaps that reach the last slice
        for cell in range(count):
            tissue = last_tissue[cell]
            if z < depth:
                if missing[z, cell] > _MOSTLY_MISSING:
                    continue
                sums[z, cell] /= 1 - missing[z, cell]
                tissue = sums[z, cell] - flicker[z, cell]
            z_before = last_z[cell]
            before = last_tissue[cell] if z_before >= 0 else tissue
            for gap in range(z_before + 1, z):
                between = before + (tissue - before) * (gap - z_before) / (z - z_before)
                sums[gap, cell] += missing[gap, cell] * (between + flicker[gap, cell])
            last_z[cell] = z
            last_tissue[cell] = tissue
