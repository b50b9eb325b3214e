"""Stitching, mipmaps and following an archive, each beside its baseline.

    python benchmarks/archive.py [window] [table] [mipmaps] [opening] [export]

Inputs are generated in the temporary folder, which needs 4 GB. Needs the `bench` extra.
"""

import os
import statistics
import time

import numpy as np
import pandas as pd
import tifffile
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad._open import open_series
from napari_emgrad.geometry import Warp
from napari_emgrad.layouts import StoredDistortion, save_distortion, save_flat_field
from napari_emgrad.register._lens import Lens
from napari_emgrad.warping import warped_data

import measure

SIDE = 512
PAPER_MILLISECONDS = (9.42, 8.88, 6.83, 4.58)
PAPER_MPIXELS_PER_SECOND = 85
PAPER_TILES = 11_689


def simulate(folder, **options):
    os.environ["EMGRAD_CACHE"] = str(folder / "cache")
    scene = next(measure.flickering_slices((1, 13_000, 13_000)))
    scene = np.broadcast_to(scene, (options.pop("sections", 1), *scene.shape))
    eg.simulate_archive(folder / "tiles", scene=scene, rotation=5, flicker=0, **options)
    return folder / "tiles"


def fresh_windows(level, count, seed=0):
    """No two alike, so that none comes from memory, and away from the empty border."""
    random = np.random.default_rng(seed)
    places = [random.integers(n // 12, n - n // 12 - SIDE, count) for n in level.shape[1:]]
    return [np.s_[y : y + SIDE, x : x + SIDE] for y, x in zip(*places, strict=True)]


def milliseconds(read, windows):
    read(windows[0])
    times = []
    for window in windows[1:]:
        start = time.perf_counter()
        read(window)
        times.append(1000 * (time.perf_counter() - start))
    return times


def reader(level):
    return lambda window: np.asarray(level[0, *window])


@measure.in_temporary_folder
def window(folder):
    archive = simulate(folder, tile_size=4096, grid=(3, 3))
    volume = eg.open_volume(archive)
    rows = np.genfromtxt(archive / "tiles.csv", delimiter=",", names=True, dtype=None)[9:]
    matrices = [
        np.array([[r["yy"], r["yx"], r["y"]], [r["xy"], r["xx"], r["x"]], [0, 0, 1]]) for r in rows
    ]
    tiles = [tifffile.memmap(archive / r["path"]) for r in rows]
    fused, in_memory = _fused_by_peer(tiles, matrices, volume), np.array(tiles[4])
    inverse = np.linalg.inv(matrices[4])[:2, :2]
    contenders = {
        "emgrad": reader(volume.levels[0]),
        "emgrad, aligned elastically": reader(_aligned(volume).levels[0]),
        "emgrad, lens and flat field": reader(_corrected(archive).levels[0]),
        "scipy, one tile in memory": lambda box: ndimage.affine_transform(
            in_memory, inverse, (1500, 1500), (SIDE, SIDE), order=1
        ),
        # Aligned with its chunks, which is its best case.
        "multiview-stitcher": lambda box: fused[
            tuple(slice(s.start // SIDE * SIDE, s.start // SIDE * SIDE + SIDE) for s in box)
        ].compute(),
    }
    times = {name: [] for name in contenders}
    for turn in range(5):
        for name, read in contenders.items():
            times[name] += milliseconds(read, fresh_windows(volume, 13, turn))
    print(f"A fresh {SIDE} x {SIDE} window from rotated, uncompressed 4096 x 4096 tiles, median")
    for name, record in times.items():
        ratio = statistics.median(record) / statistics.median(times["emgrad"])
        print(f"  {name:28}{statistics.median(record):7.2f} ms{ratio:7.1f}x")
    middle = np.s_[5632:6144, 5632:6144]
    difference = fused[middle].compute() - reader(volume.levels[0])(middle).astype(float)
    print(f"  The two differ by {np.sqrt(np.mean(difference**2)):.2f} grey levels RMS.")


def _aligned(volume):
    """Every section is turned by 20 degrees about its centre, and bent by waves of 10 pixels."""
    cos, sin = np.cos(np.radians(20)), np.sin(np.radians(20))
    turn, centre = np.array([[cos, -sin], [sin, cos]]), np.divide(volume.shape[1:], 2)
    y, x = np.mgrid[: volume.shape[1] + 128 : 128, : volume.shape[2] + 128 : 128]
    offsets = np.stack([10 * np.sin(x / 500), 10 * np.cos(y / 700)], axis=-1).astype("f4")
    warp = Warp(np.column_stack([turn, centre - turn @ centre]), offsets, np.array([0, 0, 128.0]))
    return eg.Volume(warped_data(open_series(volume), [warp] * volume.shape[0], volume.shape[1:]))


def _corrected(archive):
    """Every tile gets a barrel distortion of 30 pixels, a vignette and a gain."""
    lens = Lens.straight((4096, 4096), 3)
    lens.coefficients[[3, 5], 1] = lens.coefficients[[6, 4], 0] = 15
    y, x = np.mgrid[-1:1:128j, -1:1:128j]
    table = pd.read_csv(archive / "tiles.csv")
    table["distortion"] = save_distortion(archive, StoredDistortion(lens.transform(), lens.size))
    table["flat_field"] = save_flat_field(archive, 1 - 0.1 * (y**2 + x**2))
    table["gain"] = 0.9
    table.to_csv(archive / "corrected.csv", index=False)
    return eg.open_volume(archive / "corrected.csv")


def _fused_by_peer(tiles, matrices, volume):
    import dask.array as da
    from multiview_stitcher import fusion, spatial_image_utils

    images = [
        spatial_image_utils.get_sim_from_array(
            da.from_array(tile, chunks=SIDE), dims=["y", "x"], affine=matrix, transform_key="true"
        )
        for tile, matrix in zip(tiles, matrices, strict=True)
    ]
    frame = {
        "origin": dict(zip("yx", map(float, volume.origin[1:]), strict=True)),
        "shape": dict(zip("yx", volume.shape[1:], strict=True)),
        "spacing": {"y": 1.0, "x": 1.0},
    }
    options = {"transform_key": "true", "output_chunksize": SIDE, "output_stack_properties": frame}
    return fusion.fuse(images, **options).data[0, 0]


@measure.in_temporary_folder
def table(folder):
    archive = simulate(folder, tile_size=4096, grid=(3, 3))
    print(f"Table 3: least, mean and most ms for a fresh {SIDE} x {SIDE} window")
    for quality in ("", "85"):
        os.environ["EMGRAD_CACHE_JPEG"] = quality
        eg.watch_archive(archive, once=True)
        levels = eg.open_volume(archive).levels
        for index, (level, paper) in enumerate(zip(levels, PAPER_MILLISECONDS, strict=False)):
            times = milliseconds(reader(level), fresh_windows(level, 200))
            print(
                f"  level {index}, {'JPEG' if quality else 'raw '} mipmaps: {min(times):5.2f}"
                f"{statistics.mean(times):6.2f}{max(times):6.2f}; the paper's mean is {paper}"
            )
    del os.environ["EMGRAD_CACHE_JPEG"]


def _read_through(path):
    buffer = bytearray(2**22)
    with open(path, "rb", buffering=0) as file:
        while file.readinto(buffer):
            pass


def _evict(paths):
    os.sync()
    for path in paths:
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@measure.in_temporary_folder
def mipmaps(folder):
    count, side = 12, 12_000
    os.environ["EMGRAD_CACHE"] = str(folder / "cache")
    paths = sorted(measure.save_slices(folder / "tiles", (count, side, side)).iterdir())
    rows = "".join(f"{path.name},{z},0,0\n" for z, path in enumerate(paths))
    (folder / "tiles/tiles.csv").write_text("path,section,y,x\n" + rows)

    def build(quality):
        os.environ["EMGRAD_CACHE_JPEG"] = quality
        eg.watch_archive(folder / "tiles", once=True)
        del os.environ["EMGRAD_CACHE_JPEG"]
        os.sync()

    contenders = {
        "raw mipmaps": lambda: build(""),
        "JPEG mipmaps": lambda: build("85"),
        "only reading the tiles": lambda: list(map(_read_through, paths)),
    }
    times = measure.median_seconds(
        *contenders.values(),
        rounds=3,
        before=lambda _: (measure.remove(folder / "cache"), _evict(paths)),
    )
    print(f"{count} tiles of {side} x {side}, not in the page cache; flushing included")
    for name, seconds in zip(contenders, times, strict=True):
        rate = count * side**2 / seconds / 1e6
        print(f"  {name:24}{rate:6.0f} Mpixel/s, {rate / PAPER_MPIXELS_PER_SECOND:.1f}x the paper")


def _long_list(folder, count, per_section, *, sizes):
    """Every row has a name of its own; those that are not hard links to a real tile are absent."""
    real = next((folder / "tiles/tiles").iterdir())
    archive, across = folder / f"{count}-{per_section}-{sizes}", round(per_section**0.5)
    archive.mkdir()
    turns = np.radians(np.random.default_rng(0).uniform(-5, 5, count))
    with (archive / "tiles.csv").open("w") as file:
        file.write("path,section,y,x,yy,yx,xy,xx" + ",height,width" * sizes + "\n")
        for number, (cos, sin) in enumerate(zip(np.cos(turns), np.sin(turns), strict=True)):
            z, (row, column) = number // per_section, divmod(number % per_section, across)
            name = f"section{z:05}_row{row:04}_column{column:04}.tif"
            file.write(
                f"{name},{z},{3600.3 * row:.2f},{3600.3 * column:.2f},"
                f"{cos:.7f},{-sin:.7f},{sin:.7f},{cos:.7f}" + ",4096,4096" * sizes + "\n"
            )
            if number < PAPER_TILES or (z == 0 and max(row, column) < 5):
                os.link(real, archive / name)
    return archive


_OPEN = "import sys, napari_emgrad as eg; eg.open_volume(sys.argv[1]).levels"


@measure.in_temporary_folder
def opening(folder):
    simulate(folder, tile_size=4096, grid=(1, 1))
    print("Opening (a whole process, in brackets), a fresh window, and taking up one new row")
    kinds = ((PAPER_TILES, 100, False), (10**6, 100, True), (10**6, 10**6, True))
    archives = [_long_list(folder, count, each, sizes=sizes) for count, each, sizes in kinds]
    lines, volumes = [], []
    for archive in archives:
        start = time.perf_counter()
        peak = measure.peak_megabytes(archive, script=_OPEN)
        middle = time.perf_counter()
        volumes.append(eg.open_volume(archive))
        lines.append(
            f"{time.perf_counter() - middle:5.2f} s ({middle - start:.2f} s, {peak:.0f} MB)"
        )
    windows = iter(fresh_windows(np.broadcast_to(0, (1, 14_000, 14_000)), 1000))
    reads = (lambda v=volume: reader(v.levels[0])(next(windows)) for volume in volumes)
    window_times = measure.median_seconds(*reads, rounds=300)
    row_times = measure.median_seconds(
        *(volume.refresh for volume in volumes), rounds=50, before=lambda i: _add_row(archives[i])
    )
    for (count, each, _), line, read, row in zip(
        kinds, lines, window_times, row_times, strict=True
    ):
        print(
            f"  {count:7} rows, {each:7} a section: {line}; "
            f"window {1000 * read:.2f} ms; row {1000 * row:.2f} ms"
        )


def _add_row(archive):
    name = f"new{time.time_ns()}.tif"
    os.symlink(archive / "section00000_row0000_column0000.tif", archive / name)
    with (archive / "tiles.csv").open("a") as file:
        file.write(f"{name},0,100,0,1,0,0,1\n")


@measure.in_temporary_folder
def export(folder):
    archive = simulate(folder, sections=6, tile_size=4096, grid=(3, 3))
    volume, out = eg.open_volume(archive), folder / "out.zarr"
    eg.write_volume(volume, folder / "slices")
    commands = {
        "convert the stitched slices": ("convert", folder / "slices"),
        "convert the archive": ("convert", archive),
        "deflicker the archive": ("deflicker", archive),
    }
    print(f"Rotated tiles to OME-Zarr, {volume.shape}, whole processes with --memory 1GB")
    for name, command in commands.items():
        peaks = []
        (seconds,) = measure.median_seconds(
            lambda c=command, p=peaks: p.append(measure.peak_megabytes(*c, out, "--memory", "1GB")),
            rounds=1,
            before=lambda _: measure.remove(out),
        )
        rate = np.prod(volume.shape) / seconds / 1e6
        print(f"  {name:28}{seconds:6.1f} s{rate:5.0f} Mvoxel/s{peaks[-1]:5.0f} MB")


if __name__ == "__main__":
    measure.run_parts(window, table, mipmaps, opening, export)
