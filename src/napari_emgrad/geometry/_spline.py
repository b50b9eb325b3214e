"""The thin-plate splines of render and TrakEM2.

Such a spline adds to each point an affine term, and ``weight * r² log r`` for each landmark at the
distance r. Its text has five words: the kernel's name, 2 for the dimensions, the count of
landmarks, the affine term or ``null``, and the landmarks with their weights.
"""

import zlib
from base64 import b64decode, b64encode
from dataclasses import dataclass, field

import numpy as np

from .._errors import EmgradError

SPLINE_NAME = "ThinPlateSplineTransform"
_MOST_LANDMARKS = 10_000
_NUMBER = np.dtype(">f8")
_DISTANCES_AT_ONCE = 2**15  # so many stay in the processor's cache
_LEAST_SQUARE = 1e-30  # keeps the logarithm finite on a landmark


@dataclass(frozen=True)
class ThinPlateSpline:
    """One spline. Each tile may have its own, so the numbers stay packed, and x comes first."""

    affine: bytes = field(repr=False)
    """A 2 x 2 matrix row by row, and then a shift."""
    landmarks: bytes = field(repr=False)
    """x and y of each landmark, then all the weights for x, and then those for y."""
    name = SPLINE_NAME

    @property
    def landmark_count(self) -> int:
        return len(self.landmarks) // (4 * _NUMBER.itemsize)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        affine = np.frombuffer(self.affine, _NUMBER).astype(float).reshape(3, 2)
        places, weights = np.frombuffer(self.landmarks, _NUMBER).astype(float).reshape(2, -1)
        flat = points.reshape(-1, 2)[:, ::-1]
        moved = flat + flat @ affine[:2].T + affine[2]
        moved += _bending(flat, places.reshape(-1, 2), weights.reshape(2, -1).T)
        return moved[:, ::-1].reshape(points.shape)

    def matrix(self) -> None:
        return None

    def text(self) -> str:
        """Undo `parse_spline`."""
        words = (f"@{b64encode(part).decode()}" for part in (self.affine, self.landmarks))
        return f"ThinPlateSplineR2LogR 2 {self.landmark_count} {' '.join(words)}"


def _bending(points: np.ndarray, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sum the landmarks' terms for each point."""
    # One product gives |p|² - 2 p q + |q|², which is exact enough near the origin.
    points = points - places[0]
    places = places - places[0]
    left = np.column_stack([points, (points**2).sum(axis=1), np.ones(len(points))])
    right = np.vstack([-2 * places.T, np.ones(len(places)), (places**2).sum(axis=1)])
    sums = np.empty(points.shape)
    step = _DISTANCES_AT_ONCE // len(places)
    for start in range(0, len(points), step):
        squares = np.maximum(left[start : start + step] @ right, _LEAST_SQUARE)
        squares *= np.log(squares)
        sums[start : start + step] = squares @ weights
    return sums / 2


def parse_spline(where: str, data: str) -> ThinPlateSpline:
    """Read a spline from its text. Errors begin with `where`."""
    try:
        kernel, dimensions, count_text, affine, landmarks = data.split()
        count = int(count_text)
        if count > _MOST_LANDMARKS:
            raise EmgradError(
                f"{where}: has a thin-plate spline of {count} landmarks, which is past the limit "
                f"of {_MOST_LANDMARKS}. Export it with fewer."
            )
        if (kernel, dimensions) == ("ThinPlateSplineR2LogR", "2") and count > 0:
            packed = bytes(6 * _NUMBER.itemsize) if affine == "null" else _decode(affine, 6)
            return ThinPlateSpline(packed, _decode(landmarks, 4 * count))
    except (ValueError, zlib.error):
        pass
    raise EmgradError(
        f"{where}: {data[:60]!r} are not the numbers of a {SPLINE_NAME} in two dimensions. "
        "Correct them."
    )


def _decode(word: str, count: int) -> bytes:
    """Unpack so many numbers from Base64. They are deflated unless the word starts with @."""
    length = count * _NUMBER.itemsize
    packed = b64decode(word.removeprefix("@"), validate=True)
    if not word.startswith("@"):
        inflater = zlib.decompressobj()
        packed = inflater.decompress(packed, length + 1)
        if not inflater.eof:
            raise ValueError
    if len(packed) != length or not np.isfinite(np.frombuffer(packed, _NUMBER)).all():
        raise ValueError
    return packed
