"""A first look at each section: whether it is padded, and where its tissue lies."""

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

_LEAST_BORDER_SHARE = 0.1  # that padding takes up
_LEAST_SHARE_BESIDE_PADDING = 0.2
_SOLID_SHARE = 0.95
_CONVEX_SHARE = 0.985  # of its convex hull, that a padded picture fills
_STRAIGHT_SHARE = 0.8  # of its outline
_SAME_DIRECTION = np.radians(4)
_TEXTURE_SIDE = 5
_LEAST_TEXTURE = 0.3  # of that of the most textured places
_STRAY_PERCENT = 1.0
_MARGIN = 0.2  # of the tissue's extent


def padding_value(picture: np.ndarray) -> float | None:
    """Return the value that surrounds one solid picture, as after an earlier alignment, if any.

    The edge of such padding would match itself. But black between bright objects is real, and so
    is white glass, whose edge is the outline of the tissue and is never straight.
    """
    if min(picture.shape) < 3:
        return None
    border = np.concatenate([picture[0], picture[-1], picture[:, 0], picture[:, -1]])
    values, counts = np.unique(border[np.isfinite(border)], return_counts=True)
    if not len(values) or counts.max() < _LEAST_BORDER_SHARE * len(border):
        return None
    value = float(values[counts.argmax()])
    is_padding = picture == value
    is_data = ~is_padding & np.isfinite(picture)
    rows = np.flatnonzero(is_data.any(axis=1))
    starts = is_data[rows].argmax(axis=1)
    stops = picture.shape[1] - is_data[rows, ::-1].argmax(axis=1)
    area = int((stops - starts).sum())
    if is_data.sum() <= max(_SOLID_SHARE * area, _LEAST_SHARE_BESIDE_PADDING * is_padding.sum()):
        return None
    if value == 0 or len(rows) < 3:
        return value
    ends = np.column_stack([np.tile(rows, 2), np.concatenate([starts, stops - 1])])
    hull = ConvexHull(ends, qhull_options="QJ")
    is_convex = area >= _CONVEX_SHARE * hull.volume
    return value if is_convex and _is_rectangle(ends[hull.vertices]) else None


def _is_rectangle(corners: np.ndarray) -> bool:
    """Whether a polygon's sides run along those of one rectangle, or of the frame that cuts it."""
    sides = (np.roll(corners, 1, axis=0) - corners) @ [1, 1j]
    fourfold = 4 * np.angle(sides)  # Sides at right angles then agree.
    is_upright = np.cos(fourfold) > np.cos(4 * _SAME_DIRECTION)
    runs_along = np.cos(fourfold[:, None] - fourfold) > np.cos(4 * _SAME_DIRECTION)
    return bool(
        ((runs_along | is_upright) @ abs(sides)).max() >= _STRAIGHT_SHARE * abs(sides).sum()
    )


def tissue_box(picture: np.ndarray) -> np.ndarray:
    """Return the start and the stop of the part that has any texture, with a margin."""
    whole = np.array([(0, 0), picture.shape])
    changes = np.nan_to_num(abs(np.diff(picture, axis=0))[:, 1:] + abs(np.diff(picture))[1:])
    if not changes.any():
        return whole
    texture = ndimage.uniform_filter(changes, _TEXTURE_SIDE)
    places = np.argwhere(texture > _LEAST_TEXTURE * np.percentile(texture[texture > 0], 99.5))
    ends = np.percentile(places, [_STRAY_PERCENT, 100 - _STRAY_PERCENT], axis=0)
    margins = _MARGIN * np.ptp(ends, axis=0) + _TEXTURE_SIDE
    return np.clip(ends + np.array([-margins, margins]), *whole).astype(int)
