"""Speed and memory of deflickering and converting, each beside its baseline.

    python benchmarks/deflicker.py [speed] [files] [memory]

Inputs are generated in the temporary folder, which needs 12 GB.
"""

import time
from pathlib import Path

import numpy as np
from scipy import fft

import napari_emgrad as eg

import measure


def speed():
    stack = np.stack(list(measure.flickering_slices((60, 2048, 2048))))
    floats = stack.astype(np.float32)
    options = {"workers": -1, "overwrite_x": True}
    contenders = (
        lambda: fft.idctn(fft.dctn(floats, **options), **options),
        lambda: np.asarray(eg.deflicker(stack)),
        lambda: np.asarray(eg.deflicker(stack, method="exact")),
        stack.copy,
    )
    # One after the other: in turns, each would pay for the gigabytes that the last one freed.
    baseline, fast, exact, copy = (measure.median_seconds(run)[0] for run in contenders)
    print("In memory, 60 x 2048 x 2048 uint8, into a new array")
    rows = {"scipy DCT and inverse": baseline, "fast": fast, "exact": exact, "numpy copy": copy}
    for name, seconds in rows.items():
        rate = stack.size / seconds / 1e6
        print(f"  {name:22}{seconds:7.3f} s{rate:7.0f} Mvoxel/s{baseline / seconds:7.1f}x")


@measure.in_temporary_folder
def files(folder):
    print("Slices to OME-Zarr, whole processes, inputs in the page cache")
    for suffix, depth in ((".tif", 80), (".tif", 320), (".png", 80)):
        slices = measure.save_slices(folder / "in", (depth, 2048, 2048), suffix)
        convert, deflicker, peer = _race(slices, folder)
        print(
            f"  {depth} x 2048 x 2048 {suffix}: convert {convert:.2f} s, "
            f"deflicker {deflicker:.2f} s ({deflicker / convert:.2f}x convert), "
            f"dask + zarr {peer:.2f} s ({peer / convert:.1f}x convert)"
        )


def _race(slices, folder):
    ours, corrected, theirs = (folder / f"{name}.zarr" for name in ("ours", "corrected", "theirs"))
    times = measure.median_seconds(
        lambda: measure.emgrad("convert", slices, ours),
        lambda: measure.emgrad("deflicker", slices, corrected),
        lambda: measure.python(Path(__file__).with_name("dask_convert.py"), slices, ours, theirs),
        rounds=3,
        before=lambda index: measure.remove((ours, corrected, theirs)[index]),
    )
    for index, level in enumerate(eg.open_volume(ours).levels):
        np.testing.assert_array_equal(level[-1], eg.open_volume(theirs / str(index))[-1])
    for path in (ours, corrected, theirs):
        measure.remove(path)
    return times


@measure.in_temporary_folder
def memory(folder):
    print("Peak resident memory, uncompressed TIFF slices to OME-Zarr")
    for shape, limit, methods in (
        ((80, 2048, 2048), "1GB", ("fast", "exact")),
        ((800, 2048, 2048), "1GB", ("fast",)),
        ((3, 21496, 25792), "2GB", ("fast", "exact")),
    ):
        slices = measure.save_slices(folder / "in", shape)
        for command in (["convert"], *(["deflicker", "--method", method] for method in methods)):
            start = time.perf_counter()
            peak = measure.peak_megabytes(*command, slices, folder / "out.zarr", "--memory", limit)
            seconds = time.perf_counter() - start
            print(
                f"  {shape} --memory {limit} {' '.join(command):25}{peak:5.0f} MB{seconds:6.1f} s"
            )
            measure.remove(folder / "out.zarr")


if __name__ == "__main__":
    measure.run_parts(speed, files, memory)
