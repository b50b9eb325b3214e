"""Corrects the cells for margins, which are known only once the pass is over."""

from functools import partial
from itertools import product
from math import prod

import numpy as np

from ..geometry import (
    Box,
    Shape,
    even_parts,
    extent,
    whole_slices,
    within,
)
from ..intensity import (
    Missing,
    Shrinker,
)
from ..jobs import (
    Job,
    run_block_stage,
    run_stage,
)
from ..volume import (
    Scratch,
    Source,
    rewriting,
)
from ._cells import Cells, positions

_COUNTED_AT_ONCE = (1, 1024, 2048)
_OUTLINING_BYTES_PER_VOXEL = 20


def has_margins_besides_gaps(missing: Missing, source: Source, job: Job) -> bool:
    """Tell whether a slice has more of them than one line along a side would hold.

    Less is mostly tissue that is clipped to black, and happens to touch a gap.
    """
    if missing.margins is None:
        return False
    sections = sorted(missing.margins.fills)
    task = partial(_count_margin_besides_gaps, missing, source.shape)
    counts = run_stage(job, "Checking margins", task, sections, len(sections))
    return max(counts) > sum(source.shape[1:3]) / 2


def _count_margin_besides_gaps(missing: Missing, shape: Shape, z: int) -> int:
    parts = even_parts(whole_slices(shape, z, z + 1), _COUNTED_AT_ONCE)
    masks = (_margin_besides_gaps(missing, z, part) for part in parts)
    return sum(int(np.count_nonzero(mask)) for mask in masks if mask is not None)


def _margin_besides_gaps(missing: Missing, z: int, box: Box) -> np.ndarray | None:
    """Mark the margin of slice `z` where tiles lie, in the rows and columns of a box, if any."""
    assert missing.margins is not None
    ys, xs = positions(box)
    mask = missing.margins.find(z, ys, xs)
    if mask is None:
        return None
    gaps = missing.find_uncovered(z, ys, xs)
    if gaps is not None:
        np.greater(mask, gaps, out=mask)  # "and not", with no temporary array
    return mask if mask.any() else None


def take_out_margins(cells: Cells, source: Source, shrinker: Shrinker, job: Job) -> Cells:
    """Correct the sums and the lost shares, since the pass took margins for data.

    A margin is constant, so its outline tells what it added, and no pixel is read again.
    """
    arrays = [*cells.sums, cells.lost]
    cell_bytes = sum(array.nbytes for array in arrays) / prod(source.shape[:3])
    bytes_per_voxel = _OUTLINING_BYTES_PER_VOXEL + cell_bytes
    plan = job.plan(source.name, source.shape, bytes_per_voxel=bytes_per_voxel)
    with rewriting(arrays, job, "cells without margins") as targets:
        task = partial(_take_margins_out_of_block, arrays, targets, shrinker, cells.missing)
        run_block_stage(job, "Outlining margins", task, plan)
    return Cells(arrays[:-1], arrays[-1], cells.missing, has_lost=True)


def _take_margins_out_of_block(
    arrays: list[Scratch], targets: list[Scratch], shrinker: Shrinker, missing: Missing, box: Box
) -> None:
    margins = missing.margins
    assert margins is not None
    footprint = shrinker.footprint(box)
    sections = [z for z in range(box[0].start, box[0].stop) if z in margins.fills]
    is_in_place = targets[0] is arrays[0]
    if 0 in extent(footprint.cells) or (is_in_place and not sections):
        return
    blocks = [array.read(footprint.cells) for array in arrays]
    for part, z in product(shrinker.parts(box), sections):
        mask = _margin_besides_gaps(missing, z, part.pixels)
        if mask is None:
            continue
        share = part.average(mask.view(np.uint8)[None])[0]
        cells = (z - box[0].start, *within(part.cells, footprint.cells)[1:])
        *sums, lost = (block[cells] for block in blocks)
        lost += share
        if fill := margins.fills[z]:
            for channel_sums in sums:
                channel_sums -= fill * share
    for target, block in zip(targets, blocks, strict=True):
        target.write(footprint.cells, block)
