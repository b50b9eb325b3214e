"""Long commands on small inputs, and what they should give."""

import json

import numpy as np
import pandas as pd

import napari_emgrad as eg
from napari_emgrad._open import open_series
from napari_emgrad.jobs import Job
from napari_emgrad.simulate._segmentation import dense_cells
from napari_emgrad.warping import SavedAlignment, save_alignment

from support.archives import mosaic, placed
from support.stacks import flickering, save_slices
from support.warps import wavy

COMMANDS = {
    "convert": "convert slices OUT.ome.zarr",
    "convert tiles": "convert tiles OUT",
    "fast": "deflicker slices OUT.ome.zarr --match-contrast --format ome-zarr-0.4",
    "fast tiles": "deflicker tiles OUT.tif",
    "fast aligned": "deflicker aligned OUT.tif",
    "auto": "deflicker slices OUT.tif --alpha auto",
    "exact": "deflicker slices OUT --method exact",
    "colour": "deflicker colour.npy OUT.ome.zarr --method exact --nodata mask.npy",
    "nan": "deflicker nan.npy OUT.mrc",
    "multigrid": "deflicker slices OUT.ome.zarr --method multigrid --match-contrast",
    "filter": "filter tiles OUT --cycles 3 --precision float16",
    "weighted filter": "filter colour.npy OUT.ome.zarr --kind diffuse --cycles 4",
    "align": "align-stack slices OUT --model elastic",
    "critical": "critical truth.ome.zarr prediction.npy OUT --test local",
}


def make_inputs(folder, rows=600, columns=640, labels_shape=(64, 128, 128)):
    stack = flickering((12, rows, columns))
    stack[3, :40], stack[5, :, -90:], stack[8] = 0, 0, 255
    save_slices(folder / "slices", stack)
    mosaic(folder / "tiles", sections=4)
    warps = [wavy(placed(-20, 10, 3 * z)) for z in range(4)]
    saved = SavedAlignment(warps, (600, 580), {})
    save_alignment(folder / "aligned", open_series(folder / "tiles"), saved, Job())
    side = rows // 2
    channels = stack[:, side // 3 :][:, :side, :side].reshape(3, 4, side, side)
    np.save(folder / "colour.npy", np.moveaxis(channels, 0, 3))
    np.save(folder / "mask.npy", stack[:4, :side, :side] < 20)
    np.save(folder / "nan.npy", np.where(stack[:6] == 0, np.nan, stack[:6]).astype("f4"))
    truth, prediction = dense_cells(labels_shape)
    eg.write_volume(truth, folder / "truth.ome.zarr")
    np.save(folder / "prediction.npy", prediction)


def arguments(name, inputs, output):
    """The command line, and the path that it writes."""
    words = COMMANDS[name].split()
    (written,) = (output / word for word in words if word.startswith("OUT"))
    paths = {word: inputs / word for word in words if (inputs / word).exists()}
    return [str((paths | {written.name: written}).get(word, word)) for word in words], written


def contents(path):
    """Every level's voxels, and the table if there is one."""
    if (path / "components.csv").exists():
        return [
            pd.read_csv(path / "components.csv").to_numpy(),
            *contents(path / "labels.ome.zarr"),
        ]
    return [np.asarray(level) for level in eg.open_volume(path, voxel_size=(1, 1, 1)).levels]


def assert_same(path, expected):
    for found, wanted in zip(contents(path), contents(expected), strict=True):
        np.testing.assert_array_equal(found, wanted)


def journal(output):
    """The notes so far; none if there is no unfinished work."""
    try:
        (path,) = output.parent.glob(f"{output.name}.emgrad-partial/*/journal.jsonl")
        return [json.loads(line)[:3] for line in path.read_bytes().split(b"\n")[:-1]]
    except (ValueError, OSError):
        return []
