"""Bends each section of one piece onto its neighbours, with the pin holes as fixed points.

Matching tissue alone would make every structure run straight through the stack. But the pins have
shown how the tissue really moves from section to section. So each bit of tissue is traced through
the pinned stack, and moved only onto a smooth curve through its own trace.
"""

from base64 import b64encode
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from .._open import open_data
from ..alignment import trace_tissue
from ..archive import Placement
from ..geometry import (
    NotInvertible,
    Transform,
    apply_matrix,
    compose,
    distortion_of,
    invert,
    parse_transform,
)
from ..jobs import Job
from ..layouts import FILE_NAME, write_tiles_csv
from ..warping import Series

_LANDMARKS_ACROSS = 14  # the side of a square piece
_TREND_SECTIONS = 4.0  # the standard deviation of the window over which a trace is smoothed
_PIN_REACH = 0.2  # of the piece's side. So far round it, tissue follows a hole to its seed.


class Pins(NamedTuple):
    """The holes that hold one section, and their seeds, both in the common frame."""

    holes: np.ndarray
    seeds: np.ndarray


def bent_tiles(
    tiles: Sequence[Placement], pins: Sequence[Pins], crop: Sequence[int], job: Job
) -> list[Placement]:
    """Bend the tiles of one piece, whose `crop` is a top, left, height and width.

    A tile that would be folded over is returned as it is.
    """
    if len(tiles) < 2:
        return list(tiles)
    corner, size = np.array(crop[:2]), np.array(crop[2:])
    side = float(np.sqrt(size.prod()))
    spacing = side / _LANDMARKS_ACROSS
    axes = [np.linspace(0, length, max(round(length / spacing), 2) + 1) for length in size]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    traces = corner + _traces(tiles, crop, points, job)
    sections = np.array([tile.section for tile in tiles])

    bent = []
    for index, (tile, own_pins) in enumerate(zip(tiles, pins, strict=True)):
        job.report("Bending", index, len(tiles))
        trend = _trend_at(index, sections, traces)
        sources, targets = _held_by(own_pins, traces[index], trend, _PIN_REACH * side, spacing)
        to_scan = invert(tile.matrix)
        spline = _spline(apply_matrix(to_scan, sources), apply_matrix(to_scan, targets))
        bent.append(tile)
        with suppress(NotInvertible):
            distortion = distortion_of(spline, tile.size)
            matrix = compose(tile.matrix, distortion.fit)
            bent[-1] = replace(tile, matrix=matrix, distortion=distortion)
    return bent


def _traces(
    tiles: Sequence[Placement], crop: Sequence[int], points: np.ndarray, job: Job
) -> np.ndarray:
    """Trace some points through the volume that these tiles make by themselves."""
    in_a_row = [
        replace(tile, key=(tile.path, index, tile.mask)) for index, tile in enumerate(tiles)
    ]
    with TemporaryDirectory() as name:
        folder = Path(name)
        write_tiles_csv(folder / FILE_NAME, folder, in_a_row, folder, None, None, crop)
        series = Series.of(open_data(folder / FILE_NAME))
        return trace_tissue(series.data, series.regions, range(len(tiles)), points, job)


def _trend_at(index: int, sections: np.ndarray, traces: np.ndarray) -> np.ndarray:
    """Fit a parabola to each trace near one section, and return its value there."""
    distances = (sections - sections[index]) / _TREND_SECTIONS
    near = abs(distances) < 3
    degree = min((near.sum() - 1) // 3, 2)  # A few sections cannot tell a curve from their jitter.
    weights = np.exp(-(distances[near] ** 2) / 4)
    terms = np.vander(distances[near], degree + 1) * weights[:, None]
    return np.tensordot(np.linalg.pinv(terms)[-1] * weights, traces[near], 1)


def _held_by(
    pins: Pins, sources: np.ndarray, targets: np.ndarray, reach: float, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Add the pins to some landmarks, and make the landmarks round them agree."""
    if not len(pins.holes):
        return sources, targets

    def nearness(points: np.ndarray) -> np.ndarray:
        return np.exp(-cdist(points, pins.holes, "sqeuclidean") / (2 * reach**2))

    misses = pins.seeds - _spline(sources, targets)(pins.holes)
    among_pins = nearness(pins.holes) + 0.01 * np.eye(len(misses))
    targets = targets + nearness(sources) @ np.linalg.solve(among_pins, misses)
    apart = cdist(sources, pins.holes).min(axis=1) > spacing / 2
    return np.vstack([sources[apart], pins.holes]), np.vstack([targets[apart], pins.seeds])


def _spline(sources: np.ndarray, targets: np.ndarray) -> Transform:
    """Return the thin-plate spline through some landmarks, in the form that a lens file has."""
    places, moves = sources[:, ::-1], (targets - sources)[:, ::-1]  # It puts x first.
    count = len(places)
    distances = cdist(places, places)
    linear = np.c_[places, np.ones(count)]
    system = np.block([[xlogy(distances**2, distances), linear], [linear.T, np.zeros((3, 3))]])
    solution = np.linalg.solve(system, np.vstack([moves, np.zeros((3, 2))]))
    affine = np.r_[solution[count:-1].T.ravel(), solution[-1]]
    landmarks = np.r_[places.ravel(), solution[:count].T.ravel()]
    words = (f"@{b64encode(part.astype('>f8').tobytes()).decode()}" for part in (affine, landmarks))
    text = f"ThinPlateSplineR2LogR 2 {count} {' '.join(words)}"
    return parse_transform("A bend", "ThinPlateSplineTransform", text)
