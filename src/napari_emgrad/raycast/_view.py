"""Where the camera is, and which part of the volume it is shown."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from .._errors import EmgradError

Vector = tuple[float, ...]


def numbers(name: str, value: Any, count: int) -> Vector:
    try:
        found = np.array(value.split(",") if isinstance(value, str) else value, float)
    except (TypeError, ValueError):
        found = np.empty(0)
    if found.size != count or not np.isfinite(found).all():
        wanted = "a number" if count == 1 else f"{count} numbers"
        raise EmgradError(f"{name} must be {wanted}, not {value!r}.")
    return tuple(found.ravel().tolist())


def unit(name: str, value: Any) -> Vector:
    vector = np.array(numbers(name, value, 3))
    if not vector.any():
        raise EmgradError(f"{name} is (0, 0, 0), which points nowhere. Give it as z, y, x.")
    vector /= abs(vector).max()
    return tuple((vector / np.linalg.norm(vector)).tolist())


@dataclass(frozen=True)
class View:
    """Places are in voxels, directions are physical, and lengths are in level-0 x pixels."""

    center: Vector
    direction: Vector = (1, 0, 0)
    up: Vector = (0, -1, 0)
    size: tuple[int, int] = (512, 512)
    pixel_size: float = 1
    perspective: float = 0
    """The vertical field of view, in degrees."""
    box: tuple[Vector, Vector] | None = None
    """The first voxel shown, and the one after the last."""
    normal: Vector | None = None
    """Of the plane through `center`. Without one, the plane faces the camera."""
    thickness: float | None = None

    @property
    def axes(self) -> np.ndarray:
        """Right, down and forward."""
        right = np.cross(self.up, self.direction)
        right = right / np.linalg.norm(right)
        return np.array([right, np.cross(right, self.direction), self.direction])

    def corners(self, shape: Any) -> np.ndarray:
        """The outer faces of the voxels shown."""
        box = np.clip(self.box or ((0, 0, 0), shape[:3]), 0, shape[:3])
        return box - 0.5

    def fitted(self, shape: Any, spacing: np.ndarray) -> "View":
        """Zoomed so that everything shows."""
        corners = np.array(list(product(*self.corners(shape).T))) - self.center
        x, y, depth = self.axes @ (corners * spacing).T
        # Nearer corners look larger, by an amount that the distance of the eye decides.
        nearer = depth * np.tan(np.radians(self.perspective) / 2) / self.size[0]
        sizes = 2 * (np.maximum(abs(y) / self.size[0], abs(x) / self.size[1]) - nearer)
        return replace(self, pixel_size=float(sizes.max()))

    def turned(self, right: float, down: float) -> "View":
        """As if the near side of the volume were dragged by these angles, in radians."""
        axes = self.axes
        turn = Rotation.from_rotvec(down * axes[0] - right * axes[1])
        direction, up = turn.apply([axes[2], -axes[1]])
        return replace(self, direction=unit("direction", direction), up=unit("up", up))

    def moved(self, right: float, down: float, forward: float, spacing: np.ndarray) -> "View":
        """By screen pixels. Only `forward` moves the plane, along its normal."""
        normal = np.array(self.normal or self.direction)
        across = np.array([right, down]) @ self.axes[:2]
        shift = (across + normal * (forward - across @ normal)) * self.pixel_size / spacing
        return replace(self, center=tuple((self.center + shift).tolist()))
