"""Which tile owns each pixel of a box: of those that cover it, the one with the nearest centre.

The box lies in one section of one level, and `corner` is the level's pixel at which it begins. A
*mapping* is a 2 x 3 matrix from a pixel ``(i, j, 1)`` of the level to a tile. It is always applied
to the level's own indices, so that a pixel does not depend on the box that it is read in. A
*rectangle* is 2 x 4: a mapping, and then a column with the tile's height and width.

A *run* is an unbroken stretch of a row that one tile owns. It is four numbers: the tile, and within
the box the row, the first column and the column after the last.
"""

import numpy as np
from numba import njit

NOBODY = -1
_COMPARED_AT_ONCE = 64  # pixels
_ROUNDING = 1e-6  # a bound on the relative error of a squared distance, which has 32 bits


@njit(nogil=True, cache=True, inline="always")
def _narrow(first: int, stop: int, start: float, step: float, size: float) -> tuple[int, int]:
    """Narrow a range of columns ``j`` to those for which ``0 <= start + step * j < size``."""
    if abs(step) < 1e-15:
        return (first, stop) if 0 <= start < size else (first, first)
    if step > 0:
        low = np.ceil(-start / step)
        high = np.ceil((size - start) / step)
    else:
        low = np.floor((size - start) / step) + 1
        high = np.floor(-start / step) + 1
    return int(min(max(low, first), stop)), int(max(min(high, stop), first))


@njit(nogil=True, cache=True, inline="always")
def _covered_columns(
    level_row: int, left: int, width: int, mapping: np.ndarray, size: tuple[float, float]
) -> tuple[int, int]:
    """Return the range of a box's columns that a tile covers in one row of the level."""
    first, stop = left, left + width
    for axis in range(2):
        start = mapping[axis, 0] * level_row + mapping[axis, 2] + 0.5
        first, stop = _narrow(first, stop, start, mapping[axis, 1], size[axis])
    return first - left, max(first, stop) - left


@njit(nogil=True, cache=True)
def _take_nearer(
    owners: np.ndarray,
    distances: np.ndarray,
    across_squared: np.ndarray,
    down_squared: np.float32,
    tile: int,
) -> None:
    """Give `tile` the pixels of a row that are no nearer to their present owner."""
    for k in range(len(owners)):
        distance = down_squared + across_squared[k]
        owners[k] = np.int32(tile) if distance <= distances[k] else owners[k]
        distances[k] = min(distance, distances[k])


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
    """Give `tile` those of its pixels that lie no nearer to the centre of an earlier tile.

    `distances` holds each pixel's squared distance to its owner's centre, and `centre` is in the
    level's pixels. `allowed` is a mask over the box, or has no rows if every pixel is allowed.
    """
    top, left = corner
    height, width = owners.shape
    across_squared = ((np.arange(width) + left - centre[1]) ** 2).astype(np.float32)
    for row in range(height):
        first, stop = _covered_columns(top + row, left, width, mapping, size)
        row_owners = owners[row, first:stop]
        row_distances = distances[row, first:stop]
        row_across = across_squared[first:stop]
        down_squared = np.float32((top + row - centre[0]) ** 2)
        if len(allowed):
            row_allowed = allowed[row, first:stop]
            for k in range(len(row_owners)):
                if row_allowed[k] and down_squared + row_across[k] <= row_distances[k]:
                    row_owners[k] = tile
                    row_distances[k] = down_squared + row_across[k]
        else:
            _take_nearer(row_owners, row_distances, row_across, down_squared, tile)


@njit(nogil=True, cache=True, inline="always")
def _covered_part(
    runs: np.ndarray,
    lines: np.ndarray,
    run: int,
    left: int,
    mapping: np.ndarray,
    size: tuple[float, float],
) -> tuple[int, int]:
    """Return the range of a box's columns in which a run's line on the level falls on a tile."""
    first, stop = left + runs[run, 2], left + runs[run, 3]
    for axis in range(2):
        of_y, of_x = mapping[axis, 0], mapping[axis, 1]
        start = of_y * lines[run, 0, 0] + of_x * lines[run, 1, 0] + mapping[axis, 2] + 0.5
        step = of_y * lines[run, 0, 1] + of_x * lines[run, 1, 1]
        at_first, at_stop = start + step * first, start + step * stop
        if min(at_first, at_stop) < 1 or max(at_first, at_stop) > size[axis] - 1:  # near an edge
            first, stop = _narrow(first, stop, start, step, size[axis])
    return first - left, max(first, stop) - left


@njit(nogil=True, cache=True, inline="always")
def _squared_distance(
    lines: np.ndarray, run: int, level_column: int, centre: tuple[float, float]
) -> np.float32:
    down = lines[run, 0, 0] + lines[run, 0, 1] * level_column - centre[0]
    across = lines[run, 1, 0] + lines[run, 1, 1] * level_column - centre[1]
    return np.float32(down * down) + np.float32(across * across)


@njit(nogil=True, cache=True)
def claim_along(
    owners: np.ndarray,
    distances: np.ndarray,
    runs: np.ndarray,
    lines: np.ndarray,
    left: int,
    tile: int,
    mapping: np.ndarray,
    size: tuple[float, float],
    centre: tuple[float, float],
    allowed: np.ndarray,
) -> None:
    """Do as `claim` does, for a box whose runs fall on the level along `lines`. See `trace`."""
    for run in range(len(runs)):
        row = runs[run, 1]
        first, stop = _covered_part(runs, lines, run, left, mapping, size)
        for column in range(first, stop):
            distance = _squared_distance(lines, run, left + column, centre)
            if distance <= distances[row, column] and (not len(allowed) or allowed[row, column]):
                owners[row, column] = tile
                distances[row, column] = distance


@njit(nogil=True, cache=True)
def clip_runs(
    runs: np.ndarray, lines: np.ndarray, left: int, mapping: np.ndarray, size: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the parts of runs whose `lines` on the level fall on a tile, and their lines."""
    parts = np.empty_like(runs)
    part_lines = np.empty_like(lines)
    count = 0
    for run in range(len(runs)):
        first, stop = _covered_part(runs, lines, run, left, mapping, size)
        if first < stop:
            parts[count, 0], parts[count, 1] = runs[run, 0], runs[run, 1]
            parts[count, 2], parts[count, 3] = first, stop
            for axis in range(2):
                part_lines[count, axis, 0] = lines[run, axis, 0]
                part_lines[count, axis, 1] = lines[run, axis, 1]
            count += 1
    return parts[:count], part_lines[:count]


@njit(nogil=True, cache=True)
def clear_runs(gaps: np.ndarray, runs: np.ndarray) -> None:
    """Set to 0 the pixels of a box that lie in the runs."""
    for run in range(len(runs)):
        covered = gaps[runs[run, 1], runs[run, 2] : runs[run, 3]]
        for k in range(len(covered)):
            covered[k] = 0


@njit(nogil=True, cache=True)
def owned_runs(owners: np.ndarray) -> np.ndarray:
    """Return the runs of a box whose pixels have been claimed, as rows of a table."""
    runs = _no_runs()
    for row in range(owners.shape[0]):
        _add_runs(owners[row], row, runs)
    return _as_table(runs)


@njit(nogil=True, cache=True)
def rectangle_runs(
    runs: np.ndarray, lines: np.ndarray, left: int, rectangles: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """Return what `claim_along` and `owned_runs` give for whole rectangles.

    It goes from one edge of a tile to the next, and looks at single pixels only beside a seam.
    """
    owned = _no_runs()
    # The tiles that have a part in a run, with the columns of that part.
    tiles = np.empty(len(centres), np.int64)
    spans = np.empty((len(centres), 2), np.int64)
    rivals = np.empty((len(centres), 2))  # the centres of those that cover a stretch
    rival_tiles = np.empty(len(centres), np.int64)
    for run in range(len(runs)):
        row = runs[run, 1]
        count = 0
        for tile in range(len(centres)):
            size = rectangles[tile, 0, 3], rectangles[tile, 1, 3]
            first, stop = _covered_part(runs, lines, run, left, rectangles[tile], size)
            if first < stop:
                tiles[count], spans[count, 0], spans[count, 1] = tile, first, stop
                count += 1
        first = runs[run, 2]
        while first < runs[run, 3]:
            stop = runs[run, 3]
            rival_count = 0
            for index in range(count):
                if first < spans[index, 0]:
                    stop = min(stop, spans[index, 0])
                elif first < spans[index, 1]:
                    stop = min(stop, spans[index, 1])
                    tile = rival_tiles[rival_count] = tiles[index]
                    rivals[rival_count, 0] = centres[tile, 0]
                    rivals[rival_count, 1] = centres[tile, 1]
                    rival_count += 1
            while rival_count and first < stop:
                nearest, length = 0, stop - first
                if rival_count > 1:
                    nearest, length = _nearest_for_long(
                        lines, run, left + first, length, rivals[:rival_count]
                    )
                _continue_runs(owned, rival_tiles[nearest], row, first, first + length)
                first += length
            first = stop
    return _as_table(owned)


@njit(nogil=True, cache=True)
def _nearest_for_long(
    lines: np.ndarray, run: int, level_column: int, most_pixels: int, centres: np.ndarray
) -> tuple[int, int]:
    """Return the centre nearest to a pixel, and a number of pixels for which it surely stays so.

    Along a line, the difference of two squared distances changes evenly. So a lead that is beyond
    any rounding error at both ends of a stretch holds for all of it.
    """
    nearest, least = 0, np.float32(np.inf)
    for index in range(len(centres)):
        centre = centres[index, 0], centres[index, 1]
        distance = _squared_distance(lines, run, level_column, centre)
        if distance <= least:
            nearest, least = index, distance
    own_centre = centres[nearest, 0], centres[nearest, 1]
    length = most_pixels
    for index in range(len(centres)):
        centre = centres[index, 0], centres[index, 1]
        at_first = _squared_distance(lines, run, level_column, centre)
        while index != nearest and length > 1:
            last = level_column + length - 1
            at_last = _squared_distance(lines, run, last, centre)
            lead = min(at_first - least, at_last - _squared_distance(lines, run, last, own_centre))
            if lead > _ROUNDING * max(at_first, at_last):
                break
            length //= 2
    return nearest, length


@njit(nogil=True, cache=True, inline="always")
def _continue_runs(
    runs: list[tuple[int, int, int, int]], tile: int, row: int, first: int, stop: int
) -> None:
    """Append a run, or lengthen the last one if it goes on from there."""
    if len(runs) and (runs[-1][0], runs[-1][1], runs[-1][3]) == (tile, row, first):
        runs[-1] = (tile, row, runs[-1][2], stop)
    else:
        runs.append((tile, row, first, stop))


@njit(nogil=True, cache=True)
def clear_covered(gaps: np.ndarray, corner: tuple[int, int], rectangles: np.ndarray) -> None:
    """Set to 0 the pixels of a box that any of the rectangles covers."""
    top, left = corner
    for rectangle in rectangles:
        for row in range(len(gaps)):
            size = rectangle[0, 3], rectangle[1, 3]
            first, stop = _covered_columns(top + row, left, gaps.shape[1], rectangle, size)
            covered = gaps[row, first:stop]
            for k in range(len(covered)):
                covered[k] = 0


@njit(nogil=True, cache=True)
def covers_all(shape: tuple[int, int], corner: tuple[int, int], rectangles: np.ndarray) -> bool:
    """Tell whether the rectangles together cover every pixel of a box."""
    height, width = shape
    top, left = corner
    for row in range(height):
        reached = 0
        while reached < width:
            before = reached
            for tile in range(len(rectangles)):
                size = rectangles[tile, 0, 3], rectangles[tile, 1, 3]
                first, stop = _covered_columns(top + row, left, width, rectangles[tile], size)
                if first <= reached:
                    reached = max(reached, stop)
            if reached == before:
                return False
    return True


@njit(nogil=True, cache=True)
def _no_runs() -> list[tuple[int, int, int, int]]:
    """Return an empty list, in a way that tells numba the type of its items."""
    return [(0, 0, 0, 0)][:0]


@njit(nogil=True, cache=True)
def _add_runs(owners: np.ndarray, row: int, runs: list[tuple[int, int, int, int]]) -> None:
    """Append the runs of one row."""
    width = len(owners)
    first = 0
    while first < width:
        owner = owners[first]
        stop = first + 1
        while stop + _COMPARED_AT_ONCE <= width and _all_are(
            owners[stop : stop + _COMPARED_AT_ONCE], owner
        ):
            stop += _COMPARED_AT_ONCE
        while stop < width and owners[stop] == owner:
            stop += 1
        if owner != NOBODY:
            runs.append((np.int64(owner), row, first, stop))  # type: ignore[arg-type]
        first = stop


@njit(nogil=True, cache=True)
def _all_are(values: np.ndarray, wanted: int) -> bool:
    """Return whether all values equal `wanted`. It has no early exit, so that it is vectorised."""
    differences = np.int32(0)
    for k in range(len(values)):
        differences = np.int32(differences | (values[k] ^ wanted))
    return bool(differences == 0)


@njit(nogil=True, cache=True)
def _as_table(runs: list[tuple[int, int, int, int]]) -> np.ndarray:
    table = np.empty((len(runs), 4), np.int64)
    for index, run in enumerate(runs):
        table[index, 0], table[index, 1], table[index, 2], table[index, 3] = run
    return table
