"""Time and error of registering tiles, beside multiview-stitcher.

    python benchmarks/register.py

Cuts noisy tiles from the EM stack, and lists them up to 20 pixels off. Needs the `bench` extra.
"""

import os

import numpy as np
import tifffile
from scipy import ndimage

import napari_emgrad as eg

import measure

NOISE, OFF = 15, 20


def cut_tiles(folder, scene, side, grid, overlap):
    """The tiles, where they are listed, and where they are."""
    random = np.random.default_rng(0)
    cells = np.array(list(np.ndindex(grid, grid)))
    true = cells * side * (1 - overlap) + random.uniform(4, 12, cells.shape)
    listed, tiles = true + random.uniform(-OFF, OFF, true.shape), []
    folder.mkdir()
    for number, corner in enumerate(true):
        y, x = corner.astype(int)
        window = scene[y - 4 : y + side + 5, x - 4 : x + side + 5].astype(np.float32)
        tile = ndimage.shift(window, -(corner % 1))[4 : side + 4, 4 : side + 4]
        tiles.append(np.rint(tile + random.normal(0, NOISE, tile.shape)).clip(0, 255).astype("u1"))
        tifffile.imwrite(folder / f"{number}.tif", tiles[-1])
    rows = "".join(f"{number}.tif,0,{y},{x}\n" for number, (y, x) in enumerate(listed))
    (folder / "tiles.csv").write_text("path,section,y,x\n" + rows)
    return tiles, listed, true


def ours(folder):
    measure.remove(folder / "cache")
    result = eg.register_archive(folder, folder / "out", overwrite=True)
    table = np.genfromtxt(result.path, delimiter=",", names=True)
    return np.c_[table["y"], table["x"]]


def theirs(tiles, listed):
    from multiview_stitcher import msi_utils, registration, spatial_image_utils

    images = [
        msi_utils.get_msim_from_sim(
            spatial_image_utils.get_sim_from_array(
                tile, dims=["y", "x"], translation={"y": y, "x": x}, transform_key="stage"
            ),
            scale_factors=[],
        )
        for tile, (y, x) in zip(tiles, listed, strict=True)
    ]
    found = registration.register(images, reg_channel_index=0, transform_key="stage")
    return listed + [np.squeeze(matrix.values)[:2, 2] for matrix in found]


@measure.in_temporary_folder
def register(folder):
    stack = measure.em_stack()
    # Nine unlike slices side by side make a scene for larger tiles.
    large = np.block([[stack[5 * (3 * r + c)] for c in range(3)] for r in range(3)])
    for scene, side, grid, overlap in ((stack[0], 280, 4, 0.2), (large, 1024, 3, 0.1)):
        place = folder / str(side)
        os.environ["EMGRAD_CACHE"] = str(place / "cache")
        tiles, listed, true = cut_tiles(place, scene, side, grid, overlap)
        print(f"{grid} x {grid} tiles of {side} pixels, {overlap:.0%} overlap, noise {NOISE}")
        contenders = {
            "emgrad, from files": lambda place=place: ours(place),
            "multiview-stitcher": lambda tiles=tiles, listed=listed: theirs(tiles, listed),
        }
        times = measure.median_seconds(*contenders.values(), rounds=3)
        for (name, run), seconds in zip(contenders.items(), times, strict=True):
            errors = run() - true
            errors = np.linalg.norm(errors - errors.mean(axis=0), axis=1)
            print(
                f"  {name:20}{seconds:6.2f} s{seconds / times[0]:6.1f}x  error: mean "
                f"{errors.mean():.2f}, worst {errors.max():.2f} pixels"
            )


if __name__ == "__main__":
    measure.run_parts(register)
