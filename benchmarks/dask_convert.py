"""The peer of `emgrad convert`, run as `dask_convert.py SLICES TEMPLATE OUT`.

The pyramid, shards and codec are the template's. Each slice is read once, and each task writes
whole shards, so no lock is needed.
"""

import sys
from pathlib import Path

import dask
import dask.array as da
import imagecodecs
import numpy as np
import tifffile
import zarr


def read(path):
    return (
        tifffile.imread(path)
        if path.suffix == ".tif"
        else imagecodecs.png_decode(path.read_bytes())
    )


folder, template, output = map(Path, sys.argv[1:])
models = [array for _, array in sorted(zarr.open_group(template, mode="r").arrays())]
group = zarr.create_group(output, overwrite=True)
level = da.stack(
    [
        da.from_delayed(dask.delayed(read)(path), models[0].shape[1:], models[0].dtype)
        for path in sorted(folder.iterdir())
    ]
)
levels, targets = [], []
for model in models:
    if levels:
        level = da.coarsen(np.mean, level, {1: 2, 2: 2}).round().astype(model.dtype)
    level = level.rechunk(model.shards)
    levels.append(level)
    layout = {
        name: getattr(model, name) for name in ("shape", "dtype", "chunks", "shards", "compressors")
    }
    targets.append(group.create_array(model.basename, **layout))
da.store(levels, targets, lock=False)
