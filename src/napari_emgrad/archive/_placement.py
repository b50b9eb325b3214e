"""Where one tile lies in the archive's frame."""

from dataclasses import dataclass

import numpy as np

from ..geometry import Distortion, apply_matrix, tile_corners
from ..layouts import NO_TRIM, TileKey, Trim


@dataclass(frozen=True)
class Placement:
    """One row of a list of tiles.

    A point of the tile goes through the bend of `distortion`, and then `matrix`.
    """

    key: TileKey
    matrix: np.ndarray
    """2 x 3. It includes the affine part of the distortion."""
    size: tuple[int, int]
    """The tile's height and width."""
    line: int
    """Where the list has this row, for messages."""
    gain_offset: tuple[float, float] = (1, 0)
    """What the tile's values are multiplied by, and what is then added."""
    distortion: Distortion | None = None
    """That of the camera, which many tiles may share."""
    trim: Trim = NO_TRIM
    """What has been cut from its file. The other fields describe what is left."""
    flat_field: str = ""
    """The full path of a picture that the values are divided by, before the gain and offset."""

    @property
    def path(self) -> str:
        return self.key[0]

    @property
    def section(self) -> int:
        return self.key[1]

    @property
    def mask(self) -> str:
        """The path of the tile's mask, or an empty string."""
        return self.key[2]

    @property
    def is_affine(self) -> bool:
        """Whether `matrix` alone says where the tile lies."""
        return self.distortion is None

    def outline(self) -> np.ndarray:
        """Return the tile's edge in the frame: its four corners, or more points if it is bent."""
        points = self.distortion.outline if self.distortion else tile_corners(self.size)
        return apply_matrix(self.matrix, points)
