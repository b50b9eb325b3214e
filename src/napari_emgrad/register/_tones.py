"""Gains and offsets that make neighbouring tiles agree where they overlap."""

from collections.abc import Sequence
from math import floor, log2

import numpy as np

from ._groups import Group, intersection, on_level, sides
from ._solve import fit

_BLOCK = 4
_LEAST_WIDTH = 24
_FEWEST_BLOCKS = 8
_LEAST_CORRELATION = 0.5


def compare(first: Group, second: Group) -> np.ndarray | None:
    """Both means, both deviations, and the correlation. Of block means, to leave out the noise."""
    shared = intersection(first.region, second.region)
    if sides(shared).min() < _BLOCK:
        return None
    factor = 2 ** max(floor(log2(sides(shared).min() / _LEAST_WIDTH)), 0)
    box = on_level(shared, factor)
    rows, columns = sides(box) // _BLOCK
    box[1] = box[0] + _BLOCK * np.array([rows, columns])
    pictures = (
        np.where(valid, p, np.nan) for p, valid in (g.draw(box, factor) for g in (first, second))
    )
    blocks = np.array(
        [
            p.reshape(rows, _BLOCK, columns, _BLOCK).mean(axis=(1, 3), dtype=float).ravel()
            for p in pictures
        ]
    )
    blocks = blocks[:, np.isfinite(blocks).all(axis=0)]
    if blocks.shape[1] < _FEWEST_BLOCKS:
        return None
    deviations = blocks.std(axis=1)
    correlation = np.corrcoef(blocks)[0, 1] if deviations.all() else 0
    return np.array([*blocks.mean(axis=1), *deviations, correlation])


def solve_tones(count: int, compared: dict[tuple[int, int], np.ndarray]) -> Sequence[np.ndarray]:
    """On average they change nothing. Featureless overlaps have a say in the offsets only."""
    if not compared:
        return np.ones(count), np.zeros(count)
    edges, table = np.array(list(compared)), np.array(list(compared.values()))
    alike = table[:, 4] > _LEAST_CORRELATION
    ratios = np.log(table[alike, 2] / table[alike, 3])[:, None]
    gains = np.exp(fit(count, edges[alike], ratios, table[alike, 4] ** 2)[:, 0])
    middle = table[:, :2].mean()
    steps = (gains[edges] * (table[:, :2] - middle)) @ [[1], [-1]]
    offsets = fit(count, edges, steps, np.where(alike, 1, 0.1))[:, 0]
    return gains, offsets + middle * (1 - gains)
