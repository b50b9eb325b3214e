"""One array layout for the inputs of all kernels, so that each compiles once for each data type."""

import numpy as np


def kernel_dtype(dtype: np.dtype) -> np.dtype:
    """Return the type in which a kernel handles these values. numba has no half floats."""
    return np.dtype(np.float32) if dtype == np.float16 else dtype


def as_input(array: np.ndarray) -> np.ndarray:
    """Return the values as a plain, contiguous, read-only array, copied only if need be."""
    view = np.require(array, kernel_dtype(array.dtype), ["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])
    view = view.view()
    view.flags.writeable = False  # numba would compile again for a writeable array
    return view


def flat_rows(plane: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a flat view that spans a plane, and the step in it from one row to the next.

    This lets one compiled kernel write both to a whole array and to a box of a larger one.
    """
    height, width = plane.shape
    if plane.flags.c_contiguous:
        return plane.reshape(-1), width
    if not has_plain_rows(plane):
        raise ValueError("The pixels of each row must lie side by side.")
    step = plane.strides[0] // plane.itemsize
    span = (height - 1) * step + width
    return np.lib.stride_tricks.as_strided(plane, (span,), (plane.itemsize,)), step


def has_plain_rows(plane: np.ndarray) -> bool:
    """Tell whether `flat_rows` can span a plane."""
    down, across = plane.strides
    is_in_order = across == plane.itemsize and down >= plane.shape[1] * across
    return plane.flags.aligned and (plane.flags.c_contiguous or is_in_order)
