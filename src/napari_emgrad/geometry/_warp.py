"""Where each point of an aligned volume lies in one section of its source."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ._matrices import apply_matrix, compose, invert, rectangle_corners

_MOST_STEPS = 100
_TOLERANCE = 1e-4  # pixels
_OUTLINE_POINTS = 33  # along each edge


@dataclass(frozen=True, eq=False)
class Warp:
    """A matrix, and then a smooth field of offsets. It maps backwards, as drawing needs it.

    The offsets lie on a grid over the source. So they stay valid when the aligned frame is moved.
    Two warps are equal only if they are the same object, which suits the keys of caches.
    """

    matrix: np.ndarray = field(default_factory=lambda: np.eye(2, 3))
    """2 x 3, from the aligned frame to the source."""
    offsets: np.ndarray | None = None
    """``(rows, columns, 2)`` float32, at least 2 x 2. Beyond the grid, its edge continues."""
    grid: np.ndarray = field(default_factory=lambda: np.array([0.0, 0.0, 1.0]))
    """The y and x of the first node in the source, and the spacing of the nodes."""

    def to_source(self, points: np.ndarray) -> np.ndarray:
        """Map an array of any shape that has ``(y, x)`` along its last axis."""
        return self._bent(apply_matrix(self.matrix, points))

    def to_aligned(self, points: np.ndarray) -> np.ndarray:
        """Undo `to_source`. The iteration converges wherever the offsets do not fold the source."""
        wanted = np.asarray(points, float)
        straight = wanted.copy()
        for _ in range(_MOST_STEPS):
            error = self._bent(straight) - wanted
            if not (abs(error) > _TOLERANCE).any():
                break
            straight -= 0.8 * error  # A full step could overshoot where the stretch is strong.
        return apply_matrix(invert(self.matrix), straight)

    def _bent(self, points: np.ndarray) -> np.ndarray:
        if self.offsets is None:
            return points
        from ..kernels.trace import displace  # numba is slow to import

        return displace(points, self.offsets, self.grid)

    def after(self, matrix: np.ndarray) -> "Warp":
        """Return the warp of a new frame, which `matrix` takes to the present one."""
        return replace(self, matrix=compose(self.matrix, matrix[:2]))

    def outline(self, region: np.ndarray) -> np.ndarray:
        """Return aligned points around some pixels of the source, from ``region[0]`` to ``[1]``."""
        corners = rectangle_corners(region)
        if self.offsets is not None:
            edges = np.linspace(corners, np.roll(corners, -1, axis=0), _OUTLINE_POINTS, axis=1)
            corners = edges.reshape(-1, 2)
        return self.to_aligned(corners)

    @cached_property
    def reach(self) -> float:
        """The length of the longest offset, in pixels."""
        return 0.0 if self.offsets is None else float(np.linalg.norm(self.offsets, axis=-1).max())
