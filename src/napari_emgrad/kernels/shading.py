"""Correcting the brightness of a part of a tile."""

import numpy as np
from numba import njit


@njit(nogil=True, cache=True, fastmath={"contract"})
def shaded(
    values: np.ndarray,
    factors: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    offset: float,
    limits: tuple[float, float],
    out: np.ndarray,
) -> None:
    """Multiply by interpolated `factors`, add `offset`, and round into `limits` if they differ.

    `rows` and `columns` give where on `factors` each row and column of the values lies.
    """
    low, high = limits
    width = len(columns)
    upper = np.empty(width, np.float32)
    lower = np.empty(width, np.float32)
    known_row = -1
    for y in range(len(rows)):
        row = int(rows[y])
        if row != known_row:
            _stretch(factors[row], columns, upper)
            _stretch(factors[min(row + 1, len(factors) - 1)], columns, lower)
            known_row = row
        down = np.float32(rows[y] - row)
        for x in range(width):
            value = values[y, x] * (upper[x] + down * (lower[x] - upper[x])) + np.float32(offset)
            out[y, x] = value if low == high else min(max(np.rint(value), low), high)


@njit(nogil=True, cache=True)
def _stretch(row: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for x in range(len(places)):
        left = int(places[x])
        right = min(left + 1, len(row) - 1)
        out[x] = row[left] + (places[x] - left) * (row[right] - row[left])
