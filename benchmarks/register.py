"""Time and error of registering tiles, beside multiview-stitcher.

    python benchmarks/register.py [planted] [real] [length]

The first two need the `bench` extra, and `real` needs the test data.
"""

import json
import os
import time
from itertools import combinations

import numpy as np
import pandas as pd
import tifffile
from scipy import ndimage
from skimage.registration import phase_cross_correlation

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
def planted(folder):
    """Noisy tiles that are cut from the EM stack, and listed up to 20 pixels off."""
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


def each_tile_alone(path):
    """Draw the tiles of a list one by one, in the frame of all. Where there is none, all is NaN."""
    table = pd.read_csv(path)
    table["section"] = np.arange(len(table))
    table.to_csv(path.with_name("apart.csv"), index=False)
    pictures = np.asarray(eg.open_volume(path.with_name("apart.csv")), np.float32)
    for picture, offset in zip(pictures, table.get("offset", np.zeros(len(table))), strict=True):
        is_black = (picture == 0) | (picture == np.rint(offset))
        picture[ndimage.maximum_filter(ndimage.minimum_filter(is_black, 2), 7)] = np.nan
    return pictures


def seam_errors(path, side=40):
    """Compare the drawn tiles in blocks. This shares no code with the registration."""
    window = np.outer(np.hanning(side), np.hanning(side)) ** 0.5
    shifts, steps = [], []
    for pair in combinations(each_tile_alone(path), 2):
        both = np.isfinite(pair[0]) & np.isfinite(pair[1])
        if not both.any():
            continue
        top, left = np.argwhere(both).min(axis=0) + 8
        bottom, right = np.argwhere(both).max(axis=0) - side
        for y, x in np.mgrid[top:bottom:side, left:right:side].reshape(2, -1).T:
            blocks = [picture[y : y + side, x : x + side] for picture in pair]
            if not np.isfinite(blocks).all():
                continue
            details = [
                window * (ndimage.gaussian_filter(block, 0.8) - ndimage.gaussian_filter(block, 4))
                for block in blocks
            ]
            shift, error, _ = phase_cross_correlation(
                *details, upsample_factor=50, normalization=None
            )
            if error < 0.85:
                shifts.append(np.hypot(*shift))
                steps.append(abs(blocks[0].mean() / blocks[1].mean() - 1))
    median, high = np.percentile(shifts, [50, 95])
    return f"{median:.2f} px, 95% within {high:.2f}; brightness steps {np.median(steps):.2%}"


def four_cameras():
    """render's TEM sample at half size, with only the shifts of its matrices."""
    folder = measure.DATA.parent / "formats/render/temca_4tiles"
    rows = []
    for tile in json.loads((folder / "test_4_tiles_level_1.json").read_text()):
        x, y = map(float, tile["transforms"]["specList"][0]["dataString"].split()[4:])
        files = [folder / tile["mipmapLevels"]["1"][name] for name in ("imageUrl", "maskUrl")]
        rows.append((*files, 0, y / 2, x / 2))
    return pd.DataFrame(rows, columns=["path", "mask", "section", "y", "x"])


@measure.in_temporary_folder
def real(folder):
    eg.write_volume(eg.open_volume(measure.DATA / "tiles-confocal-3x4"), folder / "confocal.csv")
    four_cameras().to_csv(folder / "TEM.csv", index=False)
    corrections = {"flat_field": True, "match_brightness": True}
    for name, options in (("confocal", {"lens": True}), ("TEM", {"model": "affine"})):
        print(name)
        source = folder / f"{name}.csv"
        for label, chosen in (
            ("shifts", {}),
            (f"{options}, flat field, gains", options | corrections),
        ):
            start = time.perf_counter()
            result = eg.register_archive(source, folder / "out", **chosen, overwrite=True)
            seconds = time.perf_counter() - start
            reported = "{:.2f} and {:.2f}".format(*result.tally.after.median_and_95())
            print(f"  {label}: {seconds:.1f} s; {seam_errors(result.path)}; reported {reported}")

        table = pd.read_csv(source)
        tiles = [np.asarray(eg.open_volume(folder / path))[0] for path in table["path"]]
        start = time.perf_counter()
        table[["y", "x"]] = theirs(tiles, table[["y", "x"]].to_numpy())
        seconds = time.perf_counter() - start
        table.to_csv(folder / "peer.csv", index=False)
        print(f"  multiview-stitcher: {seconds:.1f} s; {seam_errors(folder / 'peer.csv')}")


@measure.in_temporary_folder
def length(folder):
    for grid in (3, 10, 20, 40):  # The first compiles the kernels.
        place = folder / str(grid)
        eg.simulate_archive(place, sections=1, grid=(grid, grid), tile_size=256, updates=False)
        start = time.perf_counter()
        result = eg.register_archive(
            place, place / "out", "affine", True, True, match_brightness=True
        )
        each = 1000 * (time.perf_counter() - start) / grid**2
        print(f"{grid**2} tiles of 256 pixels: {each:.0f} ms each; misfit {result.misfit:.2f} px")


if __name__ == "__main__":
    measure.run_parts(planted, real, length)
