"""Matches two pictures that are in memory, by the same search and blocks as a whole stack.

It is for a caller that has other evidence too, so it offers several answers and judges none.
Matrices are 3 x 3, from the pixels of the earlier picture to those of the later.
"""

from dataclasses import dataclass
from functools import cache
from math import ceil, log2

import numpy as np
from scipy import ndimage

from ..geometry import apply_matrix, fit_matrix
from ..kernels.blocks import BlockCorrelator, precisions_of, sample_blocks
from ._search import Thumbnail, TurnSearch
from ._trust import without_outliers

_THUMBNAIL_SIDE = 38  # pixels along the longer side of a part, at most
_CANVASES = (48, 64, 96, 128)
_ANGLES = np.radians(np.arange(0, 360, 7.5))
_RIVAL_SHARE = 0.75  # of the best peak
_TURNS_PER_FACE = 3

_BLOCK = 20
_BLOCKS_ACROSS = 6  # the side of a square part
_BLOCK_SHARE = 0.25  # of that side
_SMOOTHING = 0.5  # pixels
_LEAST_ERROR = 0.5  # pixels
_FIXED = 1e4  # the weight of a fixed point, against that of all blocks


class Part:
    """The part of a picture that `mask` marks. The picture must be 0 where it is bare.

    `pixel_size` is in any unit, and lets pictures of different resolutions be matched.
    """

    def __init__(self, picture: np.ndarray, mask: np.ndarray, pixel_size: float) -> None:
        rows, columns = (np.flatnonzero(mask.any(axis=axis)) for axis in (1, 0))
        box = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        self._values = picture[box] * mask[box]
        self._corner = np.array([rows[0], columns[0]])
        self._pixel_size = pixel_size
        self._thumbnails: dict[tuple[float, int], Thumbnail] = {}
        self._side = max(self._values.shape) * pixel_size

    def turns_onto(self, later: "Part") -> list[np.ndarray]:
        """List the best few ways in which this may lie on another part, on either face."""
        # Few different steps and sizes, so that a thumbnail serves several searches.
        step = max(2 ** (ceil(4 * log2(self._side / _THUMBNAIL_SIDE)) / 4), self._pixel_size)
        needed = 1.15 * max(self._side, later._side) / step
        canvas = next((side for side in _CANVASES if side >= needed), _CANVASES[-1])
        first, second = (part._thumbnail(step / part._pixel_size, canvas) for part in (self, later))
        search = TurnSearch(first, second, _ANGLES)
        matrices = []
        for face, heights in enumerate(search.heights):
            is_peak = (heights >= np.roll(heights, 1)) & (heights > np.roll(heights, -1))
            peaks = np.flatnonzero(is_peak & (heights > _RIVAL_SHARE * search.heights.max()))
            for peak in peaks[np.argsort(-heights[peaks])[:_TURNS_PER_FACE]]:
                matrices.append(np.vstack([search.at(bool(face), peak)[0], (0, 0, 1)]))
        return matrices

    def _thumbnail(self, step: float, canvas: int) -> Thumbnail:
        if (step, canvas) not in self._thumbnails:
            self._thumbnails[step, canvas] = self._draw(step, canvas)
        return self._thumbnails[step, canvas]

    def _draw(self, step: float, canvas: int) -> Thumbnail:
        middle = (np.array([self._values.shape]) - 1) / 2
        smooth = ndimage.uniform_filter(self._values, int(step) | 1, mode="constant")
        drawn = sample_blocks(smooth, middle, step * np.eye(2)[None], canvas)[0]
        first = self._corner + middle[0] - step * (canvas - 1) / 2
        return Thumbnail.of_array(np.nan_to_num(drawn), first, step)


@dataclass(frozen=True)
class BlockMatches:
    """Where the blocks of one picture were found in another, which was laid on it by `matrix`."""

    matrix: np.ndarray
    centres: np.ndarray
    shifts: np.ndarray
    """In the earlier picture's pixels."""
    weights: np.ndarray
    """The (yy, yx, xx) of each shift's inverse covariance."""

    def fit(self, scaled: bool, fixed: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        """Return the best rigid or `scaled` matrix. It takes ``fixed[0]`` to ``fixed[1]``."""
        centres, shifts, weights = self.centres, self.shifts, self.weights
        if not weights.any():
            return self.matrix
        held = np.empty((0, 3))
        if fixed is not None:
            centres = np.vstack([centres, fixed[0]])
            shift = apply_matrix(np.linalg.inv(self.matrix), fixed[1]) - fixed[0]
            shifts = np.vstack([shifts, shift])
            held = _FIXED * weights.sum() * np.array([[1, 0, 1]])
        arms = centres - centres.mean(axis=0)
        # How each block moves with a shift in y or x, a turn and a change of scale.
        slopes = np.zeros((len(arms), 2, 4))
        slopes[:, :, :2] = np.eye(2)
        slopes[:, :, 2] = arms[:, ::-1] * (-1, 1)
        slopes[:, :, 3] = arms * scaled

        def moves_under(weights: np.ndarray) -> np.ndarray:
            pulls = np.vstack([weights, held])[:, [[0, 1], [1, 2]]] @ slopes
            flat = pulls.reshape(-1, 4).T
            normal = flat @ slopes.reshape(-1, 4) + 1e-6 * np.eye(4)
            return slopes @ np.linalg.solve(normal, flat @ shifts.ravel())

        misfits = np.hypot(*(shifts - moves_under(weights)).T)[: len(weights)]
        moves = moves_under(without_outliers(weights, misfits))
        model = "similarity" if scaled else "rigid"
        return self.matrix @ fit_matrix(centres, centres + moves, model, np.eye(3))


class Blocks:
    """Blocks all over the part of a picture that `mask` marks. The picture has no shading."""

    def __init__(self, detail: np.ndarray, mask: np.ndarray) -> None:
        side = np.sqrt(mask.sum())
        spacing = max(int(side / _BLOCKS_ACROSS), 1)
        self._step = max(_BLOCK_SHARE * side / _BLOCK, 1)
        self._centres = spacing * np.argwhere(mask[::spacing, ::spacing]).astype(float)
        self._spectra = self._spectra_in(detail, np.eye(3))

    def find_in(self, detail: np.ndarray, matrix: np.ndarray) -> BlockMatches:
        """Look for each block near where a matrix puts it in a later picture."""
        peaks = _correlator().peaks(self._spectra, self._spectra_in(detail, matrix))
        weights = precisions_of(peaks[:, 2:5], _BLOCK, _LEAST_ERROR)
        return BlockMatches(matrix, self._centres, self._step * peaks[:, :2], weights)

    def _spectra_in(self, detail: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        slopes = np.tile(self._step * matrix[:2, :2], (len(self._centres), 1, 1))
        blocks = sample_blocks(detail, apply_matrix(matrix, self._centres), slopes, _BLOCK)
        blocks[np.isnan(blocks)] = 0
        return _correlator().spectra(blocks * _correlator().taper)


@cache
def _correlator() -> BlockCorrelator:
    return BlockCorrelator(_BLOCK, _SMOOTHING)
