"""Finds roughly how two sections lie, by trying every turn and shift on thumbnails."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..geometry import Warp, compose, invert, rotation_matrix
from ..jobs import Job, run_stage
from ..kernels.blocks import turned
from ..kernels.correlate import Detail, find_peak, parabola_vertex
from ._pictures import Picture, Pictures

CONVINCING_SCORE = 7.0
"""Unrelated tissue scores about 5, and now and then 6."""

_THUMBNAIL_SIDE = 96  # pixels, for a square section
_COARSE_SIDE = 56  # Where sections differ much, only their largest structures are still alike.
_LARGEST_CANVAS = 256
_ANGLES = np.radians(np.arange(0, 360, 3.0))
_ANGLES_AT_ONCE = 10  # Their transforms then stay in the processor's cache.
_SMOOTHING = 0.7
_CONTRAST_SIDE = 13
_CONTRAST_FLOOR = 0.5  # of the thumbnail's, so that bare glass stays flat
_MIRROR_HANDICAP = 1.15  # A brain's halves are alike, so its mirror image scores nearly as well.
_SAME_ANGLE = np.radians(30)
_RIVAL_SHARE = 0.87  # of the best peak. A round outline fits at any angle.
_SHIFTED_SIDE = 256  # Without turns, there is time for a finer thumbnail.
_SCORE_PER_LEAD = 5.0
_PAIRS_PER_TASK = 8


class Link(NamedTuple):
    """How a later section lies against an earlier one."""

    earlier: int
    later: int
    matrix: np.ndarray
    """From the pixels of the earlier to those of the later."""
    score: float
    """The peak of the correlation, in standard deviations of all that were tried."""
    is_ambiguous: bool = False
    """Whether it would be about as good at another angle, or better on the other face."""


def find_links(
    pictures: Pictures, pairs: Sequence[tuple[int, int]], may_turn: bool, job: Job, stage: str
) -> list[Link]:
    """Find the best link of each pair of an earlier and a later section, however poor it is."""
    batches = [pairs[first:][:_PAIRS_PER_TASK] for first in range(0, len(pairs), _PAIRS_PER_TASK)]
    task = partial(_search_batch, pictures, may_turn)
    results = [row for rows in run_stage(job, stage, task, batches, len(batches)) for row in rows]
    return [
        Link(earlier, later, np.array(matrix), *rest)
        for (earlier, later), (matrix, *rest) in zip(pairs, results, strict=True)
    ]


def contrast_of(pictures: Pictures, z: int) -> float:
    """Measure how much a section's thumbnail changes from pixel to pixel."""
    region = pictures.regions[z]
    step = max(pictures.typical_side / _THUMBNAIL_SIDE, 1)
    shape = np.ceil(np.ptp(region, axis=0) / step).astype(int).tolist()
    changes = np.diff(pictures[z].draw(Warp(), region[0], step, tuple(shape)))
    known = changes[np.isfinite(changes)]
    return float(abs(known).mean()) if known.size else 0.0


class _Guess(NamedTuple):
    """The last fields of a `Link`."""

    matrix: np.ndarray = np.eye(2, 3)
    score: float = 0.0
    is_ambiguous: bool = False


def _search_batch(
    pictures: Pictures, may_turn: bool, pairs: Sequence[tuple[int, int]]
) -> list[tuple[Any, ...]]:
    @lru_cache(maxsize=8)
    def for_turning(z: int, side: int) -> Thumbnail:
        step = max(pictures.typical_side / side, 1)
        needed = ceil(4 / 3 * pictures.typical_sides.max() / step)
        canvas = fft.next_fast_len(min(needed, _LARGEST_CANVAS), real=True)
        return Thumbnail.of(pictures[z], step, (canvas, canvas))

    @lru_cache(maxsize=4)
    def for_shifting(z: int) -> Thumbnail:
        step = max(pictures.typical_side / _SHIFTED_SIDE, 1)
        shape = np.ceil(np.ptp(pictures.regions[z], axis=0) / step).astype(int).tolist()
        return Thumbnail.of(pictures[z], step, tuple(shape))

    def guesses(earlier: int, later: int) -> Iterator[_Guess]:
        if may_turn:
            for side in (_THUMBNAIL_SIDE, _COARSE_SIDE):
                yield _best_turn(for_turning(earlier, side), for_turning(later, side))
        # This search also finds sections that overlap only a little.
        yield _best_shift(for_shifting(earlier), for_shifting(later))

    results = []
    for pair in pairs:
        best = _Guess()
        for guess in guesses(*pair):
            if guess.score > best.score:
                best = guess
            if best.score >= CONVINCING_SCORE:
                break
        results.append((best.matrix.tolist(), *best[1:]))
    return results


@dataclass(frozen=True)
class Thumbnail:
    """The detail of a section, about the middle of its region."""

    detail: Detail
    to_section: np.ndarray

    @classmethod
    def of(cls, picture: Picture, step: float, shape: tuple[int, ...]) -> "Thumbnail":
        first = picture.region.mean(axis=0) - 0.5 - step * (np.array(shape) - 1) / 2
        return cls.of_array(picture.draw(Warp(), first, step, shape), first, step)

    @classmethod
    def of_array(cls, drawn: np.ndarray, first: np.ndarray, step: float) -> "Thumbnail":
        """Take samples that lie `step` pixels apart, beginning at the point `first`."""
        detail = Detail.of(drawn)
        values = ndimage.gaussian_filter(detail.values, _SMOOTHING)
        # Dirt and folds have far more contrast than tissue, and must not outweigh it.
        power = ndimage.uniform_filter(values**2, _CONTRAST_SIDE).clip(0)
        if values.any():
            values /= np.sqrt(power + _CONTRAST_FLOOR**2 * np.mean(values[detail.valid] ** 2))
        to_section = np.column_stack([step * np.eye(2), first])
        return cls(Detail(values * detail.valid, detail.valid), to_section)

    def link_to(self, other: "Thumbnail", matrix: np.ndarray) -> np.ndarray:
        """Turn a matrix between two thumbnails into one between their sections."""
        return compose(other.to_section, compose(matrix, invert(self.to_section)))


def _best_shift(earlier: Thumbnail, later: Thumbnail) -> _Guess:
    farthest = max(*earlier.detail.values.shape, *later.detail.values.shape)
    peak = find_peak(earlier.detail, later.detail, (-farthest,) * 2, (farthest,) * 2)
    if peak is None:
        return _Guess()
    matrix = np.column_stack([np.eye(2), -peak.shift])
    return _Guess(earlier.link_to(later, matrix), _SCORE_PER_LEAD * peak.lead)


class TurnSearch:
    """Correlates two square thumbnails at every shift and at evenly spaced `angles`.

    `heights` has the best correlation at each angle, in a row for face up and one for face down.
    """

    def __init__(self, earlier: Thumbnail, later: Thumbnail, angles: np.ndarray) -> None:
        self._earlier = earlier
        self._later = later
        self._angles = angles
        fixed = earlier.detail.values
        # Turning the fixed picture over or half round is cheap, and saves most of the transforms.
        variants = [fixed, fixed[::-1, ::-1], fixed[:, ::-1], fixed[::-1]]
        self._conjugates = fft.rfft2(np.array(variants)).conj()
        half_turn = angles[: len(angles) // 2]
        heights = np.empty((len(variants), len(half_turn)))
        for first in range(0, len(half_turn), _ANGLES_AT_ONCE):
            some = slice(first, first + _ANGLES_AT_ONCE)
            spectra = fft.rfft2(turned(later.detail.values, half_turn[some]))
            for conjugate, of_variant in zip(self._conjugates, heights, strict=True):
                surfaces = fft.irfft2(spectra * conjugate, fixed.shape, overwrite_x=True)
                of_variant[some] = surfaces.max(axis=(1, 2))
        self.heights = heights.reshape(2, -1)

    def at(self, is_face_down: bool, peak: int) -> tuple[np.ndarray, float, float]:
        """Return the matrix between the sections, the score and the angle of a peak's index."""
        values = self._later.detail.values
        side = len(values)
        around = self.heights[int(is_face_down)].take([peak - 1, peak, peak + 1], mode="wrap")
        angle = self._angles[peak] + self._angles[1] * parabola_vertex(around, 1)
        spectrum = fft.rfft2(turned(values, np.array([angle]))[0])
        product = spectrum * self._conjugates[2 * is_face_down]
        surface = fft.fftshift(fft.irfft2(product, values.shape))
        if not surface.any():
            return np.eye(2, 3), 0.0, angle
        y, x = np.unravel_index(surface.argmax(), surface.shape)
        shift = np.array(
            [y + parabola_vertex(surface[:, x], y), x + parabola_vertex(surface[y], x)]
        )
        matrix = np.column_stack([np.eye(2), shift - side // 2])
        if is_face_down:
            matrix = compose(matrix, np.array([[1, 0, 0], [0, -1, side - 1]]))
        matrix = compose(rotation_matrix(angle, np.full(2, (side - 1) / 2)), matrix)
        score = float(surface.max() / surface.std())
        return self._earlier.link_to(self._later, matrix), score, angle


def _best_turn(earlier: Thumbnail, later: Thumbnail) -> _Guess:
    """Choose the best angle and shift, either face up or face down."""
    search = TurnSearch(earlier, later, _ANGLES)
    face_up, face_down = search.heights
    is_face_down = bool(face_down.max() > _MIRROR_HANDICAP * face_up.max())
    by_angle, other_face = (face_down, face_up) if is_face_down else (face_up, face_down)
    matrix, score, angle = search.at(is_face_down, int(by_angle.argmax()))
    at_other_angles = by_angle[np.cos(_ANGLES - angle) < np.cos(_SAME_ANGLE)]
    rival = max(other_face.max(), at_other_angles.max() / _RIVAL_SHARE)
    is_ambiguous = score >= CONVINCING_SCORE and bool(rival > by_angle.max())
    return _Guess(matrix, score, is_ambiguous)
