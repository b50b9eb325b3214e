"""What a transform is, and the ways to combine several into one."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ._matrices import compose
from ._spline import ThinPlateSpline


class Transform(Protocol):
    """Maps points of the plane forwards, such as from a tile to the archive's frame.

    Transforms are keys in caches. So one must never change, must be quick to hash, and may equal
    another only if both map every point alike. A frozen dataclass of numbers does all that.
    """

    @property
    def name(self) -> str:
        """What an error message calls it."""

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Map an array of any shape that has ``(y, x)`` along its last axis."""

    def matrix(self) -> np.ndarray | None:
        """Return the 2 x 3 matrix that does the same, or None if it is not affine."""

    def __hash__(self) -> int: ...


@dataclass(frozen=True)
class Chain:
    """Applies several transforms in turn, beginning with the first."""

    steps: tuple[Transform, ...]

    @property
    def name(self) -> str:
        return ", ".join(sorted(_non_affine_names(self.steps)))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        for step in self.steps:
            points = step(points)
        return points

    def matrix(self) -> np.ndarray | None:
        non_affine, matrix = split_affine(self)
        return None if non_affine else matrix


@dataclass(frozen=True)
class Blend:
    """Takes each point `share` of the way from where `first` puts it to where `second` does."""

    first: Transform
    second: Transform
    share: float

    @property
    def name(self) -> str:
        return ", ".join(sorted(_non_affine_names([self.first, self.second])))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (1 - self.share) * self.first(points) + self.share * self.second(points)

    def matrix(self) -> np.ndarray | None:
        first = self.first.matrix()
        second = self.second.matrix()
        if first is None or second is None:
            return None
        return (1 - self.share) * first + self.share * second


def split_affine(transform: Transform) -> tuple[Transform | None, np.ndarray]:
    """Split a transform into a part that is not affine, if it has one, and the matrix after that.

    Tiles from one camera then share the first part, so that it is inverted only once.
    """
    steps = _single_steps(transform)
    matrix = np.eye(2, 3)
    while steps:
        last = steps[-1].matrix()
        if last is None:
            return Chain(tuple(steps)), matrix
        matrix = compose(matrix, last)
        steps.pop()
    return None, matrix


def landmark_count(transform: Transform) -> int:
    """Return how many landmarks its splines have. Mapping a point takes time for each."""
    if isinstance(transform, Chain):
        return sum(map(landmark_count, transform.steps))
    if isinstance(transform, Blend):
        return landmark_count(transform.first) + landmark_count(transform.second)
    return transform.landmark_count if isinstance(transform, ThinPlateSpline) else 0


def _single_steps(transform: Transform) -> list[Transform]:
    if not isinstance(transform, Chain):
        return [transform]
    return [single for step in transform.steps for single in _single_steps(step)]


def _non_affine_names(transforms: Iterable[Transform]) -> set[str]:
    names = set()
    for transform in transforms:
        if isinstance(transform, Chain):
            names |= _non_affine_names(transform.steps)
        elif isinstance(transform, Blend):
            names |= _non_affine_names([transform.first, transform.second])
        elif transform.matrix() is None:
            names.add(transform.name)
    return names
