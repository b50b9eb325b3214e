"""From tiles to corrected OME-Zarr within 2 GB, at 2 and at 20 Gvoxel. Needs 50 GB of disk.

python benchmarks/scale.py [small] [large]
"""

import json
import threading
import time

import numpy as np
import tifffile

import napari_emgrad as eg

import measure

SIDE, GRID, OVERLAP = 4096, 4, 0.06
PAPER_VOXELS = 21496 * 25792 * 1850


def acquire(folder, pictures):
    """Tiles turned by up to a degree. All those of a section show one of the pictures."""
    folder.mkdir()
    random, rows = np.random.default_rng(0), ["path,section,y,x,yy,yx,xy,xx"]
    for z, tile in enumerate(pictures):
        for place in np.ndindex(GRID, GRID):
            name, turn = "{}_{}_{}.tif".format(z, *place), np.radians(random.uniform(-1, 1))
            tifffile.imwrite(folder / name, tile)
            y, x = np.multiply(place, SIDE * (1 - OVERLAP)) + random.normal(0, 10, 2)
            cos, sin = np.cos(turn), np.sin(turn)
            rows.append(f"{name},{z},{y},{x},{cos},{-sin},{sin},{cos}")
    (folder / "tiles.csv").write_text("\n".join(rows) + "\n")


def watch_scratch(folder, sizes, done):
    while not done.wait(0.2):
        try:
            sizes.append(sum(file.stat().st_blocks for file in folder.glob("*/*/*-scratch")) * 512)
        except OSError:  # one has just gone
            continue


def run(folder, sections):
    tiles, out = folder / "tiles", folder / "out.ome.zarr"
    acquire(tiles, measure.flickering_slices((sections, SIDE, SIDE)))
    voxels = np.prod(json.loads(measure.emgrad("info", tiles, "--json"))["shape"], dtype=float)
    print(f"{sections} sections, {voxels / 1e9:.1f} Gvoxel")
    for command in ("convert", "deflicker"):
        measure.remove(out)
        sizes, done, start = [0], threading.Event(), time.perf_counter()
        threading.Thread(target=watch_scratch, args=(folder, sizes, done), daemon=True).start()
        peak = measure.peak_megabytes(command, tiles, out, "--memory", "2GB")
        seconds = time.perf_counter() - start
        done.set()
        print(
            f"  {command:10}{seconds:5.0f} s, {voxels / seconds / 1e6:.0f} Mvoxel/s, "
            f"{peak:.0f} MB, {max(sizes) / 1e9:.2f} GB of scratch. For the paper's volume: "
            f"{PAPER_VOXELS * seconds / voxels / 3600:.1f} h, "
            f"{PAPER_VOXELS * max(sizes) / voxels / 1e9:.0f} GB of scratch"
        )
    middle = np.asarray(eg.open_volume(out)[:, 7000:9000:4, 7000:9000:4]).mean(axis=(1, 2))
    print(f"  Sections then differ by {np.diff(middle).std():.2f} grey levels RMS, from about 11")


@measure.in_temporary_folder
def small(folder):
    run(folder, 8)


@measure.in_temporary_folder
def large(folder):
    run(folder, 82)


if __name__ == "__main__":
    measure.run_parts(small, large)
