"""The commands over combinations of input, type, method, missing data and output.

Each is compared with the same work on a plain array. The combinations are drawn so that every two
choices meet at least once. ``EMGRAD_ALL_COMBINATIONS=1`` runs them all.
"""

import os
import random
from itertools import combinations, product

import numpy as np
import pytest

import napari_emgrad as eg
from napari_emgrad.cli import main

from support.archives import add, placed
from support.stacks import flickering

CHOICES = (
    ("slices", "in.ome.zarr", "in.npy", "tiles"),
    ("u1", "u2", "i2", "f4", "colour"),
    ("convert", "auto", "fast", "exact", "multigrid", "filter"),
    ("whole", "margins", "blank slice"),
    ("out.ome.zarr", "out.tif", "out.mrc", "out"),
)
WORK = {
    "convert": (["convert"], lambda stack: stack),
    "auto": (["deflicker", "--alpha=auto"], lambda stack: eg.deflicker(stack, alpha="auto")),
    "filter": (["filter", "--sigma=3"], lambda stack: eg.suppress_gradients(stack, sigma=3)),
} | {
    name: (["deflicker", f"--method={name}"], lambda stack, m=name: eg.deflicker(stack, method=m))
    for name in ("fast", "exact", "multigrid")
}


def chosen_combinations():
    every = [each for each in product(*CHOICES) if not {"colour", "out.mrc"} <= set(each)]
    if os.environ.get("EMGRAD_ALL_COMBINATIONS"):
        return every
    random.Random(0).shuffle(every)
    unmet = {pair for each in every for pair in combinations(each, 2)}
    chosen = []
    while unmet:
        chosen.append(max(every, key=lambda each: len(unmet.intersection(combinations(each, 2)))))
        unmet.difference_update(combinations(chosen[-1], 2))
    return chosen


def make_input(folder, kind, dtype, missing):
    """Write a stack, and return its path and its voxels. Missing tiles or voxels are 0."""
    stack = flickering((9, 70, 90)).clip(1, 254)
    stack = (
        np.stack([stack, stack // 2 + 1, stack], -1) if dtype == "colour" else stack.astype(dtype)
    )
    tops = [3 * (z % 4) * (missing == "margins") for z in range(len(stack))]
    for z, top in enumerate(tops):
        stack[z, :top] = 0
    if missing == "blank slice":
        stack[4] = 0
    if kind == "in.npy":
        np.save(folder / kind, stack)
    elif kind != "tiles":
        eg.write_volume(stack, folder / kind)
    else:
        for z, top in enumerate(tops):
            for left in (0, 40) if stack[z].any() else ():
                tile = stack[z, top:, left : left + 50]
                add(folder / kind, f"{z}_{left}.tif", z, placed(top, left), tile)
    return folder / kind, stack


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "dtype", "work", "missing", "output"), chosen_combinations())
def test_the_command_gives_what_the_array_gives(tmp_path, kind, dtype, work, missing, output):
    path, stack = make_input(tmp_path, kind, dtype, missing)
    (command, *flags), function = WORK[work]
    assert main([command, str(path), str(tmp_path / output), *flags]) == 0
    written = np.asarray(eg.open_volume(tmp_path / output, voxel_size=(1, 1, 1)))
    assert written.dtype == stack.dtype or output == "out.mrc"
    is_there = stack != 0
    np.testing.assert_allclose(written[is_there], np.asarray(function(stack))[is_there], atol=1.001)
    # A filter knows of missing data only where an archive has no tile.
    assert (work == "filter" and kind != "tiles") or not written[~is_there].any()
    assert (work == "convert") == np.array_equal(written, stack) or work == "auto"
