"""How the pixels of a level fall on a tile and on its mipmap."""

from dataclasses import dataclass
from math import floor, log2, sqrt

import numpy as np

from ._index import Placement

# A mipmap level that is up to 23% coarser than wanted beats one that is nearly twice as fine.
_COARSER_BIAS = 0.3


@dataclass(frozen=True)
class Footprint:
    tile: Placement
    to_tile: np.ndarray
    """From a level's ``(i, j, 1)`` to the tile's full-resolution pixels."""
    to_covered: np.ndarray
    covered_size: tuple[float, float]
    """The tile grown by what a coarse pixel reaches beyond its centre, so that none is lost."""
    centre: tuple[float, float]
    """In the level's pixels."""

    @classmethod
    def of(
        cls, tile: Placement, size: tuple[int, ...], origin: tuple[int, ...], factor: int
    ) -> "Footprint":
        (yy, yx, y), (xy, xx, x) = tile.matrix.tolist()
        area, reach = yy * xx - yx * xy, (factor - 1) / 2
        # The origin goes first: both it and the position may be huge.
        down, across = origin[1] - y + reach, origin[2] - x + reach
        inverse = ((xx / area, -yx / area), (-xy / area, yy / area))
        to_tile = np.array([(a * factor, b * factor, a * down + b * across) for a, b in inverse])
        margin = min(reach / sqrt(abs(area)), min(size) / 2)
        to_covered = to_tile.copy()
        to_covered[:, 2] += margin
        row, column = (size[0] - 1) / 2, (size[1] - 1) / 2
        centre = (
            (yy * row + yx * column - down) / factor,
            (xy * row + xx * column - across) / factor,
        )
        return cls(tile, to_tile, to_covered, (size[0] + 2 * margin, size[1] + 2 * margin), centre)

    def on_mipmap(self, levels: int, stretch: np.ndarray | float = 1.0) -> tuple[int, np.ndarray]:
        """The level that matches, and the mapping to it. A mask is stretched over its tile."""
        mapping = self.to_tile.copy()
        mapping[:, 2] += 0.5
        mapping *= stretch
        (a, b, _), (c, d, _) = mapping.tolist()
        level = min(max(floor(log2(abs(a * d - b * c)) / 2 + _COARSER_BIAS), 0), levels - 1)
        mapping /= 2**level
        mapping[:, 2] -= 0.5
        return level, mapping


def hits_whole_pixels(mapping: np.ndarray) -> bool:
    return bool(abs(mapping - np.rint(mapping)).max() < 1e-12)
