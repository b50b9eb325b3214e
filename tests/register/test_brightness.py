"""Gains that do not add up, and flat fields."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.kernels.shading import scale, shade

from support import ROOT
from support.archives import save
from support.mosaics import SIDE, acquire, stitched, unevenness

Y, X = np.indices((SIDE, SIDE)) / (SIDE / 2) - 1
LIGHTS = {
    "ramp": 1 + 0.05 * X,
    "vignette": 1 - 0.15 * (Y**2 + X**2),
    "off centre": 1 - 0.1 * ((Y - 0.3) ** 2 + (X + 0.4) ** 2),
    "even": 1 + 0 * X,
}


def tones_of(result):
    """The list has these columns only if some tile needs them."""
    table = pd.read_csv(result.path)
    return table.assign(gain=table.get("gain", 1), offset=table.get("offset", 0))


@pytest.mark.slow
@pytest.mark.parametrize("light", [LIGHTS["ramp"], LIGHTS["ramp"].T, LIGHTS["off centre"]])
def test_shading_does_not_add_up_along_the_mosaic(tmp_path, light):
    acquire(tmp_path, (2, 10), light=lambda _, pixels: pixels * light)
    result = eg.register_archive(tmp_path, tmp_path / "out", match_brightness=True)
    table = tones_of(result)
    assert np.ptp(120 * table["gain"] + table["offset"]) < 3
    assert np.ptp(table["gain"]) < 0.12
    assert "--flat-field" in str(result)


@pytest.mark.slow
def test_a_lamp_that_fades_along_the_mosaic_is_evened_out(tmp_path):
    scene = acquire(tmp_path, (1, 8), light=lambda number, pixels: pixels * 0.93**number)
    result = eg.register_archive(tmp_path, tmp_path / "out", match_brightness=True)
    assert unevenness(stitched(result)) < unevenness(scene) + 0.02


@pytest.mark.slow
@pytest.mark.parametrize("frame", [((1, 1), (1, 1)), ((2, 8), (2, 16))])
def test_black_frames_do_not_count(tmp_path, frame):
    inside = np.pad(np.ones(SIDE - np.sum(frame, axis=1)), frame)
    acquire(tmp_path, light=lambda _, pixels: pixels * inside)
    table = tones_of(eg.register_archive(tmp_path, tmp_path / "out", match_brightness=True))
    assert np.ptp(120 * table["gain"] + table["offset"]) < 1
    assert abs(table["gain"] - 1).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", LIGHTS)
def test_a_flat_field_is_found_together_with_the_gains(tmp_path, name):
    gains = np.array([1.05, 0.9, 1.05, 0.95, 1.1, 0.95, 1.05, 0.9, 1.05])
    scene = acquire(tmp_path, light=lambda number, pixels: pixels * LIGHTS[name] * gains[number])
    result = eg.register_archive(tmp_path, tmp_path / "out", flat_field=True, match_brightness=True)
    if name == "even":
        assert result.flat_field is None
    else:
        found = ndimage.zoom(tifffile.imread(result.flat_field), SIDE / 128, order=1)
        assert (found / LIGHTS[name]).std() < 0.008
    assert unevenness(stitched(result)) < unevenness(scene) + 0.02


@pytest.mark.parametrize("trim", [None, (3, 20, 7, 0)])
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_a_given_flat_field_divides_each_pixel_on_every_level(tmp_path, trim, dtype):
    light = (
        np.random.default_rng(0).uniform(0.8, 1.2, (600, 640, 3))
        * np.linspace(0.5, 1, 640)[:, None]
    )
    save(tmp_path / "flat.tif", (30_000 * light).astype("u2"), photometric="rgb")
    save(tmp_path / "in/a.tif", (200 * light).round().astype(dtype), photometric="rgb")
    (tmp_path / "in/tiles.csv").write_text("path,section,y,x\na.tif,0,0,0\n")
    flags = [f"--flat-field-file={tmp_path / 'flat.tif'}"]
    flags += [f"--trim={','.join(map(str, trim))}"] if trim else []
    assert main(["register", str(tmp_path / "in"), str(tmp_path / "out"), *flags]) == 0
    fine, coarse = map(np.asarray, eg.open_volume(tmp_path / "out").levels)
    np.testing.assert_allclose(fine, 150, atol=2)
    assert coarse[0, 2:-2, 2:-2].std() < (8 if trim else 1)


def test_a_flat_field_that_cannot_be_used_is_named(tmp_path):
    acquire(tmp_path, (1, 1))
    save(tmp_path / "black.tif", np.zeros((9, 9), "u1"))
    for given_as, message in [("black.tif", "no flat field"), ("gone.tif", "gone.tif")]:
        with pytest.raises(eg.EmgradError, match=message):
            eg.register_archive(tmp_path, tmp_path / "out", flat_field=tmp_path / given_as)
    with pytest.raises(eg.EmgradError, match="True, False or the path"):
        eg.register_archive(tmp_path, tmp_path / "out", flat_field=np.ones((9, 9)))


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 6))
def test_the_kernel_agrees_with_scipy(seed, height, width):
    random = np.random.default_rng(seed)
    values = random.integers(0, 256, (11, 13)).astype("u1")
    factors = random.uniform(0.5, 2, (height, width)).astype("f4")
    rows, columns = np.sort(random.uniform(0, height - 1, 11)), random.uniform(0, width - 1, 13)
    out = shade(values, factors, rows, columns, -20.0, values.dtype)
    light = ndimage.map_coordinates(factors, np.meshgrid(rows, columns, indexing="ij"), order=1)
    np.testing.assert_allclose(out, (values * light - 20).clip(0, 255), atol=0.501)
    out = scale(values, 1.7, -20.0, values.dtype)
    np.testing.assert_allclose(out, (values * 1.7 - 20).clip(0, 255), atol=0.501)


def test_a_stored_lens_and_flat_field_still_open():
    """The tile's value is 4 x. The lens moves x by 0.002 x², and the upper half has less light."""
    volume = eg.open_volume(ROOT / "tests/data/stored-archives/corrected")
    columns = np.arange(2, 40)
    in_tile = (np.sqrt(1 + 0.008 * columns) - 1) / 0.004
    rows = np.asarray(volume)[0, np.array([1, 6]) - volume.origin[1]]
    expected = 4 * in_tile / np.array([[0.8], [1.2]])
    np.testing.assert_allclose(rows[:, columns - volume.origin[2]], expected, atol=1.1)
