"""Where the pixels of a level fall on a tile, and which level of the tile they are drawn from."""

from dataclasses import dataclass
from math import floor, log2, sqrt

import numpy as np

from ..geometry import Box, Warp, whole
from ._placement import Placement
from ._tile import Tile
from ._trace import Patch, Trace

# A mipmap level that is up to 23% coarser than wanted beats one that is nearly twice as fine.
_COARSER_BIAS = 0.3


@dataclass(frozen=True)
class Footprint:
    """One tile as one level of the volume sees it."""

    placement: Placement
    size: tuple[int, ...]
    """The height and width of the part of the tile that is drawn."""
    to_tile: np.ndarray
    """The matrix from a pixel of the level to the tile at full size, before undoing any bend."""
    margin: float
    """How far a coarse pixel reaches beyond its centre. The tile grows by it, so none is lost."""
    centre: tuple[float, float]
    """The tile's centre, in the level's pixels."""

    @classmethod
    def of(
        cls, placement: Placement, size: tuple[int, ...], origin: tuple[int, ...], factor: int
    ) -> "Footprint":
        """Make it for the level reduced by `factor`, of a volume that begins at `origin`."""
        # With plain floats, since this runs for every tile of every box.
        (yy, yx, y), (xy, xx, x) = placement.matrix.tolist()
        determinant = yy * xx - yx * xy
        inverse = ((xx / determinant, -yx / determinant), (-xy / determinant, yy / determinant))
        # From the tile's first pixel to the centre of the level's first. The origin and the tile's
        # position may both be huge, so they are subtracted before anything is added.
        pixel_reach = (factor - 1) / 2
        down = origin[1] - y + pixel_reach
        across = origin[2] - x + pixel_reach
        to_tile = np.array([(a * factor, b * factor, a * down + b * across) for a, b in inverse])

        middle_row = (size[0] - 1) / 2
        middle_column = (size[1] - 1) / 2
        centre = (
            (yy * middle_row + yx * middle_column - down) / factor,
            (xy * middle_row + xx * middle_column - across) / factor,
        )
        margin = min(pixel_reach / sqrt(abs(determinant)), min(size) / 2)
        return cls(placement, size, to_tile, margin, centre)

    @property
    def is_rectangle(self) -> bool:
        """Whether neither a mask nor a distortion gives the tile another outline."""
        return not (self.placement.mask or self.placement.distortion)

    def rectangle(self) -> tuple[np.ndarray, tuple[float, float]]:
        """Return the matrix from the level to a rectangle that holds the tile, and its size."""
        margin = self.margin
        if self.placement.distortion:
            margin += self.placement.distortion.margin
        return self._grown(margin)

    def inner_rectangle(self) -> tuple[np.ndarray, tuple[float, float]]:
        """Do as `rectangle` does, for one that the tile fills however it is bent."""
        margin = self.margin
        if self.placement.distortion:
            margin -= float(abs(self.placement.distortion.inverse_field().displacements).max()) + 1
        return self._grown(margin)

    def _grown(self, margin: float) -> tuple[np.ndarray, tuple[float, float]]:
        to_rectangle = self.to_tile.copy()
        to_rectangle[:, 2] += margin
        return to_rectangle, (self.size[0] + 2 * margin, self.size[1] + 2 * margin)

    def trace(self, runs: np.ndarray, corner: tuple[int, int]) -> Trace:
        """Find where runs fall on the tile, for a box that begins at `corner` of the level."""
        return self._undistorted(Trace.of_runs(runs, corner, Warp(self.to_tile)))

    def follow(self, on_level: Trace, runs: np.ndarray) -> Trace:
        """Find where runs fall on the tile, for a box that a warp has traced on the level."""
        return self._undistorted(on_level.moved_part(runs, self.to_tile))

    def _undistorted(self, trace: Trace) -> Trace:
        distortion = self.placement.distortion
        return trace if distortion is None else trace.bent(*distortion.inverse_field())

    def matching_level(self, level_count: int, pixels_per_tile_pixel: float = 1) -> int:
        """Return the level of the tile's mipmap, or of its mask's, that suits these pixels."""
        (a, b, _), (c, d, _) = self.to_tile.tolist()
        pixel_area = abs(a * d - b * c) * pixels_per_tile_pixel
        level = floor(log2(pixel_area) / 2 + _COARSER_BIAS)
        return min(max(level, 0), level_count - 1)


def tile_patch(
    tile: Tile,
    level: int,
    trace: Trace,
    interpolation: str,
    *,
    lossless: bool,
    afresh: bool = False,
) -> Patch:
    """Read what a trace on the tile at full size needs of one of its levels.

    With `afresh`, that is halved from the tile itself, instead of being taken from a mipmap.
    """

    def read(box: Box) -> np.ndarray:
        if afresh:
            return tile.read_halved(level, (slice(0, 1), *box))[0]
        return tile.read(level, (slice(0, 1), *box), lossless=lossless)[0]

    own = whole(tile.shapes[level])[1:]
    return Patch(tile.path, read, own, trace.scaled(0.5**level), interpolation)
