"""Reduces scans to the size at which their tissue and holes are looked for."""

from collections.abc import Sequence
from math import log2
from pathlib import Path

import numpy as np

from ..formats import Jpeg, open_scan, read_scan

_LEAST_REDUCED_SIDE = 256  # pixels along the longer side
_LEAST_REDUCED_RADIUS = 1.75  # pixels


def reduction(shape: Sequence[int], radius: float) -> int:
    """Return the power of two by which to reduce a scan so that holes of this radius still show.

    It is 8 for the usual scan.
    """
    largest = min(max(shape[:2]) / _LEAST_REDUCED_SIDE, radius / _LEAST_REDUCED_RADIUS)
    return 2 ** max(0, int(log2(largest)))


def reduced(pixels: np.ndarray, factor: int) -> np.ndarray:
    """Average a picture over squares of `factor` pixels a side, as float32."""
    from ..kernels.scan import area_average

    sums_fit_16_bits = pixels.dtype == np.uint8 and factor <= 256
    return area_average(pixels, factor, np.dtype(np.uint16 if sums_fit_16_bits else np.float32))


def read_reduced(path: Path, radius: float) -> tuple[np.ndarray, int]:
    """Return a reduced scan and its factor. A JPEG is reduced by its decoder, which is quicker."""
    source = open_scan(path)
    factor = reduction(source.shape[1:], radius)
    if isinstance(source, Jpeg):
        pixels, decoder_factor = source.read_reduced(factor)
        return reduced(np.atleast_3d(pixels), factor // decoder_factor), factor
    return reduced(read_scan(path), factor), factor
