"""Finding the gains and offsets that make neighbouring tiles agree where they overlap."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..archive import Placement
from ._cells import Compared
from ._solve import component_labels, fit_differences

_LEAST_CORRELATION = 0.5  # an overlap with less counts as featureless
_FEATURELESS_WEIGHT = 0.1
_SMALL_SHARE = 0.25
_PULL = 0.002  # towards no change, against a seam's weight, so that errors do not add up either


def with_even_brightness(section: Compared) -> list[Placement]:
    """Give each tile a gain and an offset, which on average change nothing."""
    tiles = section.tiles
    if not section.overlaps:
        return tiles
    edges = section.edges
    gains, offsets = np.array([tile.gain_offset for tile in tiles]).T
    shown = [
        overlap.means * gains[edge, None] + offsets[edge, None]
        for overlap, edge in zip(section.overlaps, edges, strict=True)
    ]
    means = np.array([cells.mean(axis=1) for cells in shown])
    deviations = np.array([overlap.deviations for overlap in section.overlaps]) * abs(gains[edges])
    correlations = np.array([overlap.correlation for overlap in section.overlaps])

    # A featureless overlap says nothing about contrast, so it has a say in the offsets only.
    has_features = correlations > _LEAST_CORRELATION
    with np.errstate(divide="ignore", invalid="ignore"):
        contrasts = np.log(section.deviations * abs(gains))
    log_gains = _fit_without_adding_up(
        section.centres,
        contrasts,
        edges[has_features],
        -np.diff(np.log(deviations[has_features]))[:, 0],
        correlations[has_features] ** 2,
    )
    new_gains = np.exp(log_gains)

    # The gains act about the overall mean, so that they leave it as it is.
    overall_mean = means.mean()
    new_offsets = _fit_without_adding_up(
        section.centres,
        new_gains * (section.means * gains + offsets - overall_mean),
        edges,
        -np.diff(new_gains[edges] * (means - overall_mean))[:, 0],
        np.where(has_features, 1, _FEATURELESS_WEIGHT),
    )
    new_offsets += overall_mean * (1 - new_gains)
    evened = list(map(_with_gain_offset, tiles, new_gains, new_offsets))
    return evened if section.steps(evened).mean() < section.steps(tiles).mean() else tiles


def _fit_without_adding_up(
    centres: np.ndarray,
    levels: np.ndarray,
    edges: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Find what to add to each tile's level, so that the steps between neighbours go.

    Tiles that are each brighter on their right make the same steps as tiles that get darker from
    left to right. Only the levels of the whole tiles tell the two apart. So a slope along the
    mosaic is removed only as far as it makes those more even.
    """
    if not len(edges):
        return np.zeros(len(centres))
    found = trends(centres, levels, edges, steps, weights)
    places, wanted = found.places, found.wanted
    rest = steps - (places[edges[:, 1]] - places[edges[:, 0]]) @ wanted
    changes = fit_differences(len(centres), edges, rest[:, None], weights, _PULL)[:, 0]
    return changes + places @ found.allowed


class Trends(NamedTuple):
    """Two slopes along a mosaic, for each pixel along y and x."""

    places: np.ndarray
    """Of each tile, from the middle of those that it is joined to."""
    wanted: np.ndarray
    """The slope of the changes that would close all steps."""
    levelling: np.ndarray
    """The one that would make the whole tiles alike."""

    @property
    def allowed(self) -> np.ndarray:
        """As much of the wanted slope as makes the whole tiles more alike."""
        wanted = self.wanted
        allowed = np.clip(self.levelling, np.minimum(wanted, 0), np.maximum(wanted, 0))
        # One cause is likelier than two, and the tissue's own trend explains a small rest.
        allowed = np.where(abs(allowed) < _SMALL_SHARE * abs(wanted), 0, allowed)
        return np.where(abs(wanted - allowed) < _SMALL_SHARE * abs(wanted), wanted, allowed)


def trends(
    centres: np.ndarray,
    levels: np.ndarray,
    edges: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
) -> Trends:
    labels = component_labels(len(centres), edges)
    middles = np.column_stack([np.bincount(labels, along) for along in centres.T])
    places = centres - (middles / np.bincount(labels)[:, None])[labels]
    wanted = _slope(places, fit_differences(len(centres), edges, steps[:, None], weights)[:, 0])
    is_known = np.isfinite(levels)
    return Trends(places, wanted, -_slope(places[is_known], levels[is_known]))


def _slope(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fit a plane. Across a single row, where only the stage's error varies, it has no slope."""
    if not len(values):
        return np.zeros(2)
    steps = places - places.mean(axis=0)
    spreads = steps.std(axis=0)
    # A row of many tiles is far longer than two rows are wide, so the test is lenient.
    steps[:, spreads < 0.1 * spreads.max() / np.sqrt(len(values))] = 0
    return np.linalg.lstsq(steps, values - values.mean())[0]


def _with_gain_offset(tile: Placement, gain: float, offset: float) -> Placement:
    """Apply a gain and an offset after those that the tile already has."""
    old_gain, old_offset = tile.gain_offset
    new_gain = _rounded(gain * old_gain)
    new_offset = _rounded(gain * old_offset + offset)
    return replace(tile, gain_offset=(new_gain, new_offset))


def _rounded(value: float) -> float:
    """Keep six digits, so that the list stays easy to read."""
    return float(f"{value:.6g}")
