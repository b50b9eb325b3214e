"""Finds sudden changes that a whole slice shares, such as the start of a new imaging run.

One such change is too rare to show in a spectrum along z, where it looks like a trend. So it is
found by comparing neighbouring slices, block by block.
"""

import numpy as np

_UNUSUAL = 9.0  # times the median departure, or six standard deviations
_SLICES_COMPARED = 5  # on each side of a step
_LEAST_SHARE_OF_BLOCKS = 0.75  # These must change in the same direction.
_OTHER_TISSUE = 2.5  # times the usual change of the blocks against each other


def lasting_steps(blocks: np.ndarray, usable: np.ndarray, is_surface: np.ndarray) -> np.ndarray:
    """Find by how much each slice begins a new level. That is 0 for nearly every slice.

    The slices on either side must show the same tissue, unless `is_surface` marks the second.
    """
    steps = np.zeros(len(blocks))
    seen = np.flatnonzero(usable.any(axis=(1, 2)))
    if len(seen) <= _SLICES_COMPARED:
        return steps
    blocks = blocks[seen].reshape(len(seen), -1)
    usable = usable[seen].reshape(len(seen), -1)
    is_compared = usable[1:] & usable[:-1]
    changes = np.diff(blocks, axis=0)
    shared = _row_medians(changes, is_compared)
    own = _row_medians(abs(changes - shared[:, None]), is_compared)

    slopes = running_median(shared)
    jumps = shared - slopes
    counts = np.maximum(is_compared.sum(axis=1), 1)
    usual_jump = np.maximum(np.median(abs(jumps)), own / np.sqrt(counts))
    is_sudden = abs(jumps) > _UNUSUAL * usual_jump
    agreeing = is_compared & ((changes - slopes[:, None]) * jumps[:, None] > 0)
    is_shared = agreeing.sum(axis=1) >= _LEAST_SHARE_OF_BLOCKS * counts
    is_comparable = (own <= _OTHER_TISSUE * np.median(own)) | is_surface[seen[1:]]

    levels = np.cumsum(np.r_[0, jumps])
    for z in 1 + np.flatnonzero(is_sudden & is_shared & is_comparable):
        before = np.median(levels[max(z - _SLICES_COMPARED, 0) : z])
        after = np.median(levels[z : z + _SLICES_COMPARED])
        jump = jumps[z - 1]
        if abs(after - before - jump) < abs(jump) / 2:
            steps[seen[z]] = jump
    return steps


def levels_between(steps: np.ndarray) -> np.ndarray:
    """Add up the steps to a level for each slice. The middle level is 0, and so stays as it is."""
    levels = np.cumsum(steps)
    return levels - np.sort(levels)[len(levels) // 2]


def stands_out(series: np.ndarray) -> np.ndarray:
    """Mark the values that are unusually far from those around them."""
    usual = np.median(abs(np.diff(series))) / 2
    return abs(series - running_median(series)) > _UNUSUAL * usual


def running_median(series: np.ndarray) -> np.ndarray:
    """Find the median of each value and those around it."""
    padded = np.pad(series, _SLICES_COMPARED, mode="reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _SLICES_COMPARED + 1)
    return np.median(windows, axis=1)


def _row_medians(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Find the median of each row's usable values, or 0 if it has none."""
    ordered = np.sort(np.where(usable, values, np.inf), axis=1)
    counts = usable.sum(axis=1)
    return np.where(counts > 0, ordered[np.arange(len(values)), counts // 2], 0)
