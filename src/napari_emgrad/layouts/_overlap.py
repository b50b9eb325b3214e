"""Estimates how far apart the tiles of a grid are, by matching a few pairs of neighbours."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .._errors import EmgradError
from ..formats import sample_indices
from ..geometry import whole
from ..volume import VolumeData
from ._tile_list import NeedsOptions
from ._tile_source import open_tile_at
from ._trim import Trim

GridPosition = tuple[int, int, int]
"""Section, row and column."""

_LARGEST_MATCHED_SIDE = 1024
_MOST_PAIRS_TRIED = 12
_ENOUGH_MATCHES = 5
_FEWEST_MATCHES_TO_AVERAGE = 3
# These are shares of a tile.
_LARGEST_OVERLAP = 0.6
_LARGEST_SIDEWAYS_SHIFT = 0.5
_LARGEST_STAGE_ERROR = 0.1


def estimate_steps(
    tiles: Mapping[GridPosition, Path],
    size: tuple[int, ...],
    trim: Trim,
    known_steps: dict[int, np.ndarray],
) -> np.ndarray:
    """Return the (y, x) from one row to the next, and below it that from one column to the next.

    A step is negative if the numbers run against the picture. Each is measured once and added to
    `known_steps` under its axis, so that tiles stay where they are while more arrive.
    """
    for axis in (0, 1):
        if axis not in known_steps:
            step = _typical_step(_neighbours(tiles, axis), axis, size, trim)
            if step is not None:
                known_steps[axis] = step
    if not known_steps:
        folder = next(iter(tiles.values())).parent
        raise NeedsOptions(
            f"{folder}: the tiles' overlap cannot be told from their pictures. "
            "Give it with --overlap, such as 0.1."
        )
    # An axis that could not be measured is taken to overlap as the other does.
    measured_axis = min(known_steps)
    share = abs(known_steps[measured_axis][measured_axis]) / size[measured_axis]
    straight = np.diag(size) * share
    return np.array([known_steps.get(axis, straight[axis]) for axis in (0, 1)])


def _neighbours(tiles: Mapping[GridPosition, Path], axis: int) -> list[tuple[Path, Path]]:
    """Pair each tile with the one in the next row (axis 0) or the next column (axis 1)."""
    pairs = []
    for section, row, column in sorted(tiles):
        following = (section, row + 1, column) if axis == 0 else (section, row, column + 1)
        if following in tiles:
            pairs.append((tiles[section, row, column], tiles[following]))
    return pairs


def _typical_step(
    pairs: list[tuple[Path, Path]], axis: int, size: tuple[int, ...], trim: Trim
) -> np.ndarray | None:
    """Return the median step of a sample of the pairs, among those that agree in direction."""
    if not pairs:
        return None
    steps = []
    for index in sample_indices(len(pairs), _MOST_PAIRS_TRIED):
        try:
            step = _measure_step(*pairs[index], axis, trim)
        except EmgradError:  # an unreadable tile is reported when the archive reads it
            continue
        if step is not None:
            steps.append(step)
        if len(steps) == _ENOUGH_MATCHES:
            break
    if not steps:
        return None
    along, sideways = np.array(steps).T
    agree = (along < 0) == (np.median(along) < 0)
    typical = [np.median(along[agree]), _common_offset(sideways[agree], size[1 - axis])]
    return np.array(typical if axis == 0 else typical[::-1])


def _common_offset(offsets: np.ndarray, side: int) -> float:
    """Return the sideways offset that the pairs share, or 0 if the stage's errors explain it."""
    stage_error = _LARGEST_STAGE_ERROR * side
    middle = float(np.quantile(offsets, 0.5, method="nearest"))
    similar = offsets[abs(offsets - middle) <= stage_error]
    offset = float(np.median(similar))
    is_steady = len(similar) >= _FEWEST_MATCHES_TO_AVERAGE and abs(offset) > np.ptp(similar)
    is_large = abs(offset) > stage_error and 2 * len(similar) > len(offsets)
    return offset if is_large or (is_steady and abs(offset) >= 1) else 0


def _measure_step(first_path: Path, second_path: Path, axis: int, trim: Trim) -> np.ndarray | None:
    """Return the step between two neighbours, along the axis and then across it."""
    first, factor = _reduced_picture(first_path, trim)
    second, _ = _reduced_picture(second_path, trim)
    if axis == 1:
        first, second = first.T, second.T
    # A faint or repetitive overlap may stand out only in the narrower search.
    for reach in (_LARGEST_SIDEWAYS_SHIFT, _LARGEST_STAGE_ERROR):
        step = _clearest_step(first, second, int(reach * first.shape[1]))
        if step is not None:
            return factor * step
    return None


def _clearest_step(first: np.ndarray, second: np.ndarray, sideways: int) -> np.ndarray | None:
    """Match two pictures with either on top, and return the step of the clearer match."""
    from ..kernels.correlate import Detail, find_peak

    strip_rows = int(_LARGEST_OVERLAP * len(first))
    steps_by_lead = {}
    for sign, upper, lower in ((-1, second, first), (1, first, second)):
        bottom_strip = Detail.of(upper[-strip_rows:])
        top_strip = Detail.of(lower[:strip_rows])
        peak = find_peak(bottom_strip, top_strip, (0, -sideways), (strip_rows, sideways))
        if peak:
            strip_corner = np.array([len(upper) - strip_rows, 0])
            steps_by_lead[peak.lead] = sign * (strip_corner + peak.shift).round(1)
    return steps_by_lead[max(steps_by_lead)] if steps_by_lead else None


def _reduced_picture(path: Path, trim: Trim) -> tuple[np.ndarray, float]:
    """Return a tile in grey and small enough to match quickly, and the factor that it shrank by."""
    levels = VolumeData.of(trim.apply(open_tile_at(path))).levels
    level = next(level for level in levels if max(level.source.shape[1:3]) <= _LARGEST_MATCHED_SIDE)
    picture = level.source.read(whole(level.source.shape))[0]
    without_alpha = np.atleast_3d(picture)[..., :3]
    return without_alpha.mean(axis=2, dtype=np.float32), level.factor[2]
