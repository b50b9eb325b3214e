"""The distortion that all tiles share, as a polynomial over the tile.

Its terms are products of Legendre polynomials of degree 2 and up. Over a tile, those have no affine
part. So a lens neither moves nor shrinks a tile, and the tile's matrix keeps its meaning.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.polynomial import legendre

from .._errors import EmgradError
from .._units import format_shape
from ..archive import Placement
from ..geometry import (
    Chain,
    NotInvertible,
    Transform,
    affine,
    apply_matrix,
    compose,
    distortion_of,
    invert,
    polynomial,
)
from ..layouts import read_distortion


@dataclass(frozen=True)
class Lens:
    """Moves the points of each tile of one size."""

    size: tuple[int, int]
    degree: int
    coefficients: np.ndarray
    """A row (y, x) for each term, in pixels."""
    freedom: float
    """How large a term is expected to be, as a share of the tile's side."""

    @classmethod
    def straight(cls, size: tuple[int, int], degree: int, freedom: float = 0.002) -> "Lens":
        return cls(size, degree, np.zeros((len(powers_up_to(degree, 2)), 2)), freedom)

    def terms(self, points: np.ndarray) -> np.ndarray:
        return legendre_terms(apply_matrix(to_unit_square(self.size), points), self.degree, 2)

    def transform(self) -> Transform:
        """Return the same mapping in a form that can be stored and drawn."""
        to_unit = to_unit_square(self.size)
        nodes = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 2), axis=-1).reshape(-1, 2)
        points = apply_matrix(invert(to_unit), nodes)
        targets = points + self.terms(points) @ self.coefficients
        return Chain((affine(to_unit), polynomial(nodes, targets, self.degree)))


def to_unit_square(size: tuple[int, int]) -> np.ndarray:
    """Return the matrix that takes a tile's edges to -1 and 1."""
    halves = np.array(size) / 2
    return np.column_stack([np.diag(1 / halves), (0.5 - halves) / halves])


def powers_up_to(degree: int, lowest: int) -> np.ndarray:
    """List the powers of y and x whose sum is from `lowest` to `degree`."""
    powers = [(y, total - y) for total in range(lowest, degree + 1) for y in range(total + 1)]
    return np.array(powers, int).reshape(-1, 2)


def legendre_terms(points: np.ndarray, degree: int, lowest: int) -> np.ndarray:
    """Return a column for each of `powers_up_to`, at points of the unit square."""
    of_y, of_x = powers_up_to(degree, lowest).T
    ys, xs = (legendre.legvander(along, degree) for along in points.T)
    return ys[:, of_y] * xs[:, of_x]


def with_lens(tile: Placement, lens: Transform) -> Placement:
    """Put a lens between a tile's own distortion, if it has one, and its matrix."""
    if (own := tile.distortion) is not None:
        lens = Chain((own.transform, affine(invert(own.fit)), lens))
    distortion = distortion_of(lens, tile.size)
    return replace(tile, distortion=distortion, matrix=compose(tile.matrix, distortion.fit))


def with_saved_lens(tiles: list[Placement], path: Path) -> list[Placement]:
    """Give the lens in a file to those tiles that it was made for, unless they have it already."""
    lens, size = read_distortion(path)
    if all(tile.size != size for tile in tiles):
        raise EmgradError(
            f"{path}: is a lens for tiles of {format_shape(size)} pixels, but these have "
            f"{format_shape(tiles[0].size)}. Trim them as those were, or estimate a new one."
        )

    def needs_it(tile: Placement) -> bool:
        return tile.size == size and not (tile.distortion and tile.distortion.transform == lens)

    try:
        return [with_lens(tile, lens) if needs_it(tile) else tile for tile in tiles]
    except NotInvertible:
        raise EmgradError(f"{path}: bends the tiles too much to be inverted.") from None
