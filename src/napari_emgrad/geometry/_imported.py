"""The transforms that render and TrakEM2 store, as the name of a Java class and some numbers.

Those programs put x first, and so do the numbers and formulas here. Only `ImportedTransform`
converts to and from ``(y, x)``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import cos, isqrt, sin

import numpy as np

from .._errors import EmgradError
from ._matrices import apply_matrix
from ._spline import SPLINE_NAME, ThinPlateSpline, parse_spline
from ._transforms import Transform

_HIGHEST_DEGREE = 12
_LENS_CONSTANT = 100  # the value of the constant term in a lens model

XY = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class ImportedTransform:
    """One transform of render or TrakEM2: its class, and its numbers in that class's own order."""

    name: str
    numbers: tuple[float, ...]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if (matrix := self.matrix()) is not None:
            return apply_matrix(matrix, points)
        y, x = np.moveaxis(points, -1, 0)
        new_x, new_y = _CURVED_MODELS[self.name].apply(np.array(self.numbers), x, y)
        return np.stack([new_y, new_x], axis=-1)

    def matrix(self) -> np.ndarray | None:
        if self.name not in _AFFINE_MODELS:
            return None
        a, b, c, d, e, f = _AFFINE_MODELS[self.name].coefficients(*self.numbers)
        return np.array([[d, b, f], [c, a, e]], float)


def affine(matrix: np.ndarray) -> ImportedTransform:
    """Return a 2 x 3 matrix as a transform."""
    (d, b, f), (c, a, e) = matrix.tolist()
    return ImportedTransform("AffineModel2D", (a, b, c, d, e, f))


def polynomial(points: np.ndarray, targets: np.ndarray, degree: int) -> ImportedTransform:
    """Fit a polynomial that takes some points to their targets. They should be about 1 in size."""
    terms = _monomials(points[:, 1], points[:, 0], (degree + 1) * (degree + 2) // 2)
    weights = np.linalg.lstsq(terms, targets[:, ::-1])[0]
    return ImportedTransform("PolynomialTransform2D", tuple(weights.T.ravel().tolist()))


def text_of(transform: Transform) -> str:
    """Return the text from which `parse_transform` makes a single transform again."""
    if isinstance(transform, ThinPlateSpline):
        return transform.text()
    assert isinstance(transform, ImportedTransform)
    return " ".join(map(repr, transform.numbers))


def parse_transform(where: str, class_name: str, data: str) -> Transform:
    """Read a transform from its class and the text of its numbers. Errors begin with `where`."""
    name = class_name.rpartition(".")[2]
    if name == SPLINE_NAME:
        return parse_spline(where, data)
    model = _AFFINE_MODELS.get(name) or _CURVED_MODELS.get(name)
    if model is None:
        raise EmgradError(
            f"{where}: has the transform {class_name}, which cannot be applied. Export the tiles "
            "with affine, polynomial, lens or thin-plate spline transforms only."
        )
    try:
        numbers = tuple(map(float, data.replace(",", " ").split()))
        is_valid = model.accepts(numbers) and bool(np.isfinite(numbers).all())
    except (ValueError, IndexError):
        is_valid = False
    if not is_valid:
        raise EmgradError(f"{where}: {data[:60]!r} are not the numbers of a {name}. Correct them.")
    return _simplest_form(name, numbers)


def _simplest_form(name: str, numbers: tuple[float, ...]) -> ImportedTransform:
    """Recognise the polynomials and homographies that are merely affine."""
    if name == "PolynomialTransform2D" and len(numbers) == 6:
        e, a, c, f, b, d = numbers
    elif name == "HomographyModel2D" and numbers[6:8] == (0, 0) and numbers[8]:
        a, c, e, b, d, f = (number / numbers[8] for number in numbers[:6])
    else:
        return ImportedTransform(name, numbers)
    return ImportedTransform("AffineModel2D", (a, b, c, d, e, f))


@dataclass(frozen=True)
class _AffineModel:
    """A class of transform that amounts to X = a x + c y + e and Y = b x + d y + f."""

    count: int
    """How many numbers it has."""
    coefficients: Callable[..., Sequence[float]]
    """Takes those numbers, and returns a, b, c, d, e and f."""

    def accepts(self, numbers: Sequence[float]) -> bool:
        return len(numbers) == self.count


@dataclass(frozen=True)
class _CurvedModel:
    """A class of transform that is not affine."""

    accepts: Callable[[Sequence[float]], bool]
    """Whether these can be its numbers."""
    apply: Callable[[np.ndarray, np.ndarray, np.ndarray], XY]
    """Takes its numbers, x and y, and returns the new x and y."""


def _degree(term_count: int) -> int | None:
    """Return the degree of the polynomial in x and y that has so many terms, if there is one."""
    degree = (isqrt(8 * term_count + 1) - 3) // 2
    if 1 <= degree <= _HIGHEST_DEGREE and (degree + 1) * (degree + 2) == 2 * term_count:
        return degree
    return None


def _monomials(x: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    """Return 1, x, y, x², xy, y² and so on, along a last axis."""
    highest = [np.ones_like(x)]
    terms = list(highest)
    while len(terms) < count:
        highest = [*(term * x for term in highest), highest[-1] * y]
        terms += highest
    return np.stack(terms, axis=-1)


def _is_polynomial(numbers: Sequence[float]) -> bool:
    return len(numbers) % 2 == 0 and _degree(len(numbers) // 2) is not None


def _polynomial(numbers: np.ndarray, x: np.ndarray, y: np.ndarray) -> XY:
    """The numbers are the weights of the monomials for X, and then those for Y."""
    count = len(numbers) // 2
    terms = _monomials(x, y, count)
    return terms @ numbers[:count], terms @ numbers[count:]


def _is_lens(numbers: Sequence[float]) -> bool:
    count = int(numbers[1]) if np.isfinite(numbers[1]) else 0
    if count <= 0 or _degree(count) != numbers[0] or len(numbers) != 4 * count + 4:
        return False
    divisors = numbers[2 + 3 * count : 2 + 4 * count]
    return all(divisors[:-1])


def _lens(numbers: np.ndarray, x: np.ndarray, y: np.ndarray) -> XY:
    """Apply a polynomial whose terms are normalised, with the constant term last.

    The numbers are the degree, the count of terms, two weights for each term, the terms' means,
    their divisors, and two more that are not used.
    """
    count = int(numbers[1])
    weights = numbers[2 : 2 + 2 * count].reshape(count, 2)
    means = numbers[2 + 2 * count : 2 + 3 * count]
    divisors = numbers[2 + 3 * count : 2 + 4 * count]
    terms = (_monomials(x, y, count)[..., 1:] - means[:-1]) / divisors[:-1]
    moved = terms @ weights[:-1]
    moved += _LENS_CONSTANT * weights[-1]
    return moved[..., 0], moved[..., 1]


def _homography(numbers: np.ndarray, x: np.ndarray, y: np.ndarray) -> XY:
    across, down, depth = (a * x + b * y + c for a, b, c in numbers.reshape(3, 3))
    return across / depth, down / depth


def _ends_with_axis(count: int) -> Callable[[Sequence[float]], bool]:
    """Return a check for `count` numbers, of which the last is 0 for x or 1 for y."""
    return lambda numbers: len(numbers) == count and numbers[-1] in (0, 1)


def _exponential_offset(numbers: np.ndarray, x: np.ndarray, y: np.ndarray) -> XY:
    a, b, c, along_y = numbers
    position = y if along_y else x
    offset = a * np.exp(-b * position) + c
    return (x, y - offset) if along_y else (x - offset, y)


def _scan_distortion(numbers: np.ndarray, x: np.ndarray, y: np.ndarray) -> XY:
    a, b, c, d, along_y = numbers
    position = y if along_y else x
    offset = a * np.exp(-position / b) + c * np.exp(-position / d)
    return (x, y + offset) if along_y else (x + offset, y)


_AFFINE_MODELS = {
    "AffineModel2D": _AffineModel(6, lambda *numbers: numbers),
    "TranslationModel2D": _AffineModel(2, lambda e, f: (1, 0, 0, 1, e, f)),
    "RigidModel2D": _AffineModel(3, lambda t, e, f: (cos(t), sin(t), -sin(t), cos(t), e, f)),
    "SimilarityModel2D": _AffineModel(4, lambda a, b, e, f: (a, b, -b, a, e, f)),
}
_CURVED_MODELS = {
    "PolynomialTransform2D": _CurvedModel(_is_polynomial, _polynomial),
    "NonLinearCoordinateTransform": _CurvedModel(_is_lens, _lens),
    "NonLinearTransform": _CurvedModel(_is_lens, _lens),
    "HomographyModel2D": _CurvedModel(lambda numbers: len(numbers) == 9, _homography),
    "ExponentialFunctionOffsetTransform": _CurvedModel(_ends_with_axis(4), _exponential_offset),
    "SEMDistortionTransformA": _CurvedModel(_ends_with_axis(5), _scan_distortion),
}
