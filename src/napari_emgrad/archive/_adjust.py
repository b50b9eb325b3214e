"""Applying the user's trim, overlap and axis directions to the positions that a layout gives."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..geometry import Chain, affine
from ..layouts import LayoutOptions, TileKey, TileRows, Trim

_MOST_COMPARED_TILES = 1024
_SAME_POSITION = 0.05  # tiles that are closer than this share of a tile are not neighbours


def retrimmed(rows: TileRows, listed: Trim, wanted: Trim) -> TileRows:
    """Describe tiles that are cut as `wanted` instead of as `listed`. No pixel moves."""
    if wanted == listed:
        return rows
    shift = np.column_stack([np.eye(2), wanted.corner - listed.corner])
    matrices = rows.matrices @ np.vstack([shift, (0, 0, 1)])
    # A distortion comes before the matrix, so there the shift has to come before both.
    bent = list(rows.distortions)
    matrices[bent] = rows.matrices[bent]
    distortions = {row: Chain((affine(shift), rows.distortions[row])) for row in bent}
    sizes = np.where(rows.sizes > 0, rows.sizes + listed.lost - wanted.lost, 0).clip(0)
    return replace(rows, matrices=matrices, sizes=sizes, distortions=distortions)


class PositionAdjuster:
    """Moves the tiles of one list, batch by batch. It neither mirrors nor turns them.

    For an overlap, the first batch decides how far the positions are stretched, and from where.
    """

    def __init__(self, options: LayoutOptions) -> None:
        self._options = options
        self._stretch: np.ndarray | None = None
        self._fixed_point = np.zeros(2)

    @property
    def is_undecided(self) -> bool:
        """Whether rows were placed before any tile had a neighbour along each axis."""
        return self._stretch is not None and bool(np.isnan(self._stretch).any())

    def adjusted(
        self, keys: Sequence[TileKey], matrices: np.ndarray, sizes: np.ndarray, trim: Trim
    ) -> np.ndarray:
        """Return the matrices of a batch of tiles, with the centres of their files moved."""
        options = self._options
        if options.overlap is None and not options.flip and not options.swap_axes:
            return matrices
        linear = matrices[:, :, :2]
        file_sizes = sizes + trim.lost
        centres_in_tiles = (file_sizes - 1) / 2 - trim.corner
        corner_to_centre = (linear * centres_in_tiles[:, None]).sum(axis=2)
        centres = matrices[:, :, 2] + corner_to_centre
        if options.swap_axes:
            centres = centres[:, ::-1]
        centres = centres * options.directions
        if options.overlap is not None:
            if self._stretch is None:
                spans = (abs(linear) * file_sizes[:, None]).max(axis=2)
                sections = np.array([section for _, section, _ in keys])
                self._stretch = _stretch_for_overlap(sections, centres, spans, options.overlap)
                self._fixed_point = centres[0].copy()
            stretch = np.nan_to_num(self._stretch, nan=1)
            centres = self._fixed_point + (centres - self._fixed_point) * stretch
        return np.dstack([linear, (centres - corner_to_centre).round(6)])


def _stretch_for_overlap(
    sections: np.ndarray, centres: np.ndarray, spans: np.ndarray, overlap: float
) -> np.ndarray:
    """Return the factor on y and on x that gives neighbours this overlap, or NaN with none."""
    numbers, counts = np.unique(sections, return_counts=True)
    fullest_section = numbers[counts.argmax()]
    rows = np.flatnonzero(sections == fullest_section)[:_MOST_COMPARED_TILES]
    # From each tile to each other along both axes, in tiles.
    apart = abs(centres[rows, None] - centres[rows]) / np.median(spans[rows], axis=0)
    distances = apart.max(axis=2)
    to_nearest = np.where(distances > _SAME_POSITION, distances, np.inf).min(axis=1)
    stretch = np.full(2, np.nan)
    for axis in range(2):
        along = apart[..., axis]
        across = apart[..., 1 - axis]
        # A stage's error is small beside the way to the nearest tile.
        is_in_line = (along > across) & (along > to_nearest[:, None] / 2)
        steps = np.where(is_in_line, along, np.inf).min(axis=1)
        steps = steps[np.isfinite(steps)]
        if len(steps):
            stretch[axis] = (1 - overlap) / np.median(steps)
    return stretch
