"""Takes a small sample of each section of the written volume: its sharpness, and a row of it."""

from dataclasses import dataclass
from itertools import product
from math import ceil

import numpy as np
from scipy import ndimage

from ..geometry import Box, range_about
from ..jobs import Job
from ..volume import Source, VolumeData

_PATCH_SIDE = 160
_PATCHES_ACROSS = 4
_SURVEYED_SHARE = 0.8  # of each side. The rest is often resin, or empty after aligning.
_FINE = (1, 2)  # the two blurs whose difference is a band of detail, in pixels
_COARSE = (4, 8)
_WIDEST_SIDE_VIEW = 1000
_MOST_SIDE_VIEW_ROWS = 1200


@dataclass(frozen=True)
class Survey:
    """What the report needs of the pixels."""

    fine: np.ndarray
    """The RMS of the fine detail, by section and patch. It is NaN where a patch is not covered."""
    coarse: np.ndarray
    before: np.ndarray
    """A side view of the input, as sections, columns and any colour."""
    after: np.ndarray
    stride: int
    """The side views show every so many sections."""


def survey(before: VolumeData, after: VolumeData, gaps: Source | None, job: Job) -> Survey:
    """Sample two volumes of one channel. `gaps` marks where `after` has no data."""
    source = after.levels[0].source
    depth = source.shape[0]
    patches = _patches(source)
    fine = np.full((depth, len(patches)), np.nan)
    coarse = fine.copy()
    stride = ceil(depth / _MOST_SIDE_VIEW_ROWS)
    rows: dict[int, list[np.ndarray]] = {}

    def look_at(z: int) -> None:
        section = slice(z, z + 1)
        for index, patch in enumerate(patches):
            if gaps is None or not gaps.read((section, *patch)).any():
                fine[z, index], coarse[z, index] = _detail(source.read((section, *patch))[0])
        if z % stride == 0:
            rows[z] = [_middle_row(before.source, z), _middle_row(source, z)]

    task_bytes = before.source.overhead_bytes + before.source.read_cost * _chunk_bytes(
        before.source
    )
    workers = int(np.clip(job.free_bytes // (task_bytes + 1), 1, job.workers))
    job.run("Surveying", look_at, range(depth), depth, workers)
    side_views = [np.array([rows[z][which] for z in sorted(rows)]) for which in (0, 1)]
    return Survey(fine, coarse, side_views[0], side_views[1], stride)


def _chunk_bytes(source: Source) -> int:
    return int(np.prod(source.chunks)) * source.voxel_bytes


def _patches(source: Source) -> list[Box]:
    """Spread patches over the middle of a section, as many as fit without overlapping."""
    sides = []
    for size in source.shape[1:3]:
        span = _SURVEYED_SHARE * size
        count = int(np.clip(span // _PATCH_SIDE, 1, _PATCHES_ACROSS))
        centres = size / 2 + span * ((np.arange(count) + 0.5) / count - 0.5)
        sides.append([range_about(centre, min(_PATCH_SIDE, span), size) for centre in centres])
    return list(product(*sides))


def _detail(pixels: np.ndarray) -> tuple[float, float]:
    """Return the strength of the fine and the coarse detail. Defocus takes mostly the first."""
    grey = np.nan_to_num(np.atleast_3d(pixels)[..., :3].mean(axis=2, dtype=np.float32))
    halved = grey[: len(grey) // 2 * 2 : 2, ::2]  # Aliasing adds only noise to the coarse band.

    def band(picture: np.ndarray, narrow: float, wide: float) -> float:
        blurred = [ndimage.gaussian_filter(picture, sigma) for sigma in (narrow, wide)]
        return float(np.std(blurred[0] - blurred[1])) if picture.size else 0.0

    return band(grey, *_FINE), band(halved, _COARSE[0] / 2, _COARSE[1] / 2)


def _middle_row(source: Source, z: int) -> np.ndarray:
    rows, columns = source.shape[1:3]
    middle = range_about(columns / 2, _WIDEST_SIDE_VIEW, columns)
    return source.read((slice(z, z + 1), slice(rows // 2, rows // 2 + 1), middle))[0, 0].copy()
