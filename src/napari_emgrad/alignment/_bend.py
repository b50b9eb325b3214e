"""Follows the tissue through a series that other evidence has aligned roughly already."""

from collections.abc import Sequence

import numpy as np

from ..geometry import Warp
from ..jobs import Job
from ..volume import VolumeData
from ._find import opened_pictures
from ._lattice import plan_passes
from ._refine import refine

_FINEST_SIDE = 1024  # pixels of a section. A finer level would add little to a smooth warp.


def trace_tissue(
    data: VolumeData, regions: np.ndarray, sections: Sequence[int], points: np.ndarray, job: Job
) -> np.ndarray:
    """Return where the same bits of tissue lie in each of some sections, as (section, point, 2).

    `points` say where they lie on average. `regions` says where each section has its pixels.
    """
    with opened_pictures(data, regions, range(len(regions)), job) as pictures:
        side = pictures.typical_side
        passes = [level for level in plan_passes(side) if side / level.factor <= _FINEST_SIDE]
        unmoved = {z: Warp() for z in sections}
        warps, _ = refine(pictures, unmoved, "elastic", job, passes=passes)
    return np.array([warps[z].to_source(points) for z in sections])
