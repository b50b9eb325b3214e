"""`render_view` and `emgrad render`, against plain numpy."""

import warnings

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import napari_emgrad as eg
from napari_emgrad.cli import main

from support.archives import add, placed
from support.rays import (
    PAPER_SIZES,
    blobs,
    composited,
    endless,
    interpolated,
    pattern,
    samples,
    sized,
)
from support.stacks import flickering, save_slices

VOLUME = blobs((40, 70, 100))
TENT = ((0.45, 0), (0.7, 0.6), (0.9, 0))


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "f2", "f4", "f8"])
@pytest.mark.parametrize("mode", ["max", "min"])
def test_a_projection_along_z_is_numpys(dtype, mode):
    volume = (np.random.default_rng(0).random((70, 65, 97)) * 250).astype(dtype)
    volume -= np.array(300 if dtype[0] != "u" else 0, dtype)
    picture = eg.render_view(volume, size=(65, 97), mode=mode)
    assert picture.dtype == volume.dtype
    np.testing.assert_array_equal(picture, getattr(volume, mode)(axis=0))


def test_each_side_is_seen_the_right_way_round():
    def seen(direction, size, **options):
        return eg.render_view(VOLUME, direction=direction, size=size, pixel_size=1, **options)

    np.testing.assert_array_equal(seen((-1, 0, 0), (70, 100)), VOLUME.max(0)[:, ::-1])
    np.testing.assert_array_equal(seen((0, -1, 0), (40, 100)), VOLUME.max(1))
    np.testing.assert_array_equal(seen((0, 0, -1), (70, 40)), VOLUME.max(2).T)
    np.testing.assert_array_equal(seen((0, 0, 5), (40, 70), up=(-1, 0, 0)), VOLUME.max(2))
    np.testing.assert_array_equal(seen((1, 0, 0), (80, 110)), np.pad(VOLUME.max(0), 5))


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from(["max", "min", "translucent"]), st.booleans())
def test_oblique_views_match_a_plain_ray_caster(seed, mode, clipped):
    random = np.random.default_rng(seed)
    spacing = np.array([random.choice([1, 2.5]), 1, 1])
    view = {
        "direction": random.normal(size=3),
        "up": random.normal(size=3),
        "size": (37, 45),
        "pixel_size": random.uniform(0.3, 1.4),
        "center": random.uniform(0.3, 0.7, 3) * VOLUME.shape,
        "box": ((3, 10, 31), (33, 64, 90)) if clipped else None,
    }
    look = {"opacity": TENT, "opacity_depth": 6}
    picture = eg.render_view(sized(VOLUME, tuple(4 * spacing)), mode=mode, **view, **look)
    values, length = samples(VOLUME, **view, spacing=spacing)
    hit = np.isfinite(values).any(axis=0)
    if mode == "translucent":
        picture, expected = picture[..., 1], composited(values, length, TENT, 6)[hit]
    else:
        expected = getattr(np, f"nan{mode}")(values[:, hit], axis=0)
    assert hit.mean() > 0.2
    # A sample that lies on a face of the box may be taken or not.
    assert (abs(picture[hit] - expected) > (1.6 if mode == "translucent" else 0.501)).sum() <= 2


@given(st.integers(0, 10**6))
def test_a_slice_at_any_angle_has_no_seams(seed):
    random, volume = np.random.default_rng(seed), VOLUME.astype(float)
    normal, center = np.r_[1, random.uniform(-1, 1, 2)], np.array([20.3, 31.5, 63.9])
    options = {"size": (21, 21), "pixel_size": 0.7, "center": center, "mode": "slice"}
    y, x = (np.indices((21, 21)) - 10) * 0.7
    points = center + np.stack([-(y * normal[1] + x * normal[2]), y, x], axis=-1)
    picture = eg.render_view(volume, normal=normal, **options)
    np.testing.assert_allclose(picture, interpolated(volume, points), atol=0.05)
    forward = normal / np.linalg.norm(normal)
    right = np.cross(forward, (0, 1, 0))
    right /= np.linalg.norm(right)
    points = center + y[..., None] * np.cross(right, forward) + x[..., None] * right
    picture = eg.render_view(volume, direction=normal, **options)
    np.testing.assert_allclose(picture, interpolated(volume, points), atol=0.05)


def test_a_slab_and_contrast_limits():
    options = {"size": (70, 100), "center": (20, 34.5, 49.5), "pixel_size": 1}
    picture = eg.render_view(VOLUME, mode="min", thickness=5, contrast_limits=(90, 140), **options)
    np.testing.assert_array_equal(picture, VOLUME[18:23].min(0).clip(90, 140))
    np.testing.assert_array_equal(eg.render_view(VOLUME, mode="slice", **options), VOLUME[20])


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 40, 70), (33, 1, 65), (32, 32, 32)])
def test_thin_and_boolean_volumes(shape):
    volume = np.random.default_rng(0).random(shape) > 0.9
    np.testing.assert_array_equal(eg.render_view(volume, size=shape[1:]), volume.max(0))


def test_a_deflickered_result_and_stored_levels(tmp_path):
    clean = eg.deflicker(flickering((6, 600, 640)))
    np.testing.assert_array_equal(eg.render_view(clean, size=(600, 640)), np.asarray(clean).max(0))
    eg.write_volume(clean, tmp_path / "a.zarr")
    stored = eg.open_volume(tmp_path / "a.zarr")
    expected = np.asarray(stored.levels[1]).min(0)
    np.testing.assert_array_equal(eg.render_view(stored, size=(300, 320), mode="min"), expected)


def test_colour_is_kept():
    volume = np.stack([blobs((36, 40, 50), seed) for seed in range(3)], axis=-1)
    np.testing.assert_array_equal(eg.render_view(volume, size=(40, 50)), volume.max(0))
    opaque = {"opacity": [(0, 1)], "opacity_depth": 1e-3, "mode": "translucent"}
    np.testing.assert_array_equal(eg.render_view(volume, size=(40, 50), **opaque), volume[0])


def test_a_distant_view_is_drawn_from_means():
    volume = blobs((20, 256, 1280), dtype=np.float32)
    picture = eg.render_view(sized(volume, (40, 4, 4)), size=(32, 160))
    np.testing.assert_allclose(picture, volume.reshape(20, 32, 8, 160, 8).mean((2, 4)).max(0), 1e-5)


def test_in_perspective_near_things_are_larger_and_finer():
    volume = np.zeros((31, 129, 129), np.uint8)
    volume[0, 64, 74] = volume[30, 88:104, 56:72] = 255
    view = {"size": (101, 101), "pixel_size": 1, "perspective": 90, "center": (5, 64, 64)}
    picture = eg.render_view(sized(volume, (5, 1, 1)), **view)
    eye = 50.5
    assert picture[50].argmax() == 50 + round(10 * eye / (eye - 25))
    assert picture[50].max() > 200
    rows = np.flatnonzero(picture[52:, 50] > 127) + 2
    assert rows.mean() == pytest.approx(31.5 * eye / (eye + 125), abs=0.6)
    assert 20 < picture[52:, 50][picture[52:, 50] > 0].min() < 235  # blurred by a coarser level


@pytest.mark.parametrize("name", PAPER_SIZES)
def test_the_far_corner_of_the_papers_volumes_is_exact(name):
    shape, _ = PAPER_SIZES[name]
    box = np.subtract(shape, (40, 100, 120)), shape
    picture = eg.render_view(endless(shape), box=box, size=(100, 120))
    np.testing.assert_array_equal(picture, pattern(tuple(map(slice, *box))).max(0))
    assert eg.render_view(endless(shape), size=(64, 64)).min() > 100


def test_gaps_between_tiles_and_nan_are_left_out(tmp_path):
    for z, x in enumerate((0, 30)):
        add(tmp_path, f"{z}.tif", z, placed(0, x), np.full((50, 60), 100 - 10 * z, np.uint8))
    picture = eg.render_view(eg.open_volume(tmp_path), mode="min", size=(50, 90))
    np.testing.assert_array_equal(picture, np.tile(np.repeat([100, 90], [30, 60]), (50, 1)))
    volume = VOLUME.astype(np.float32)
    volume[3:20, 10:40] = volume[:, 0, 0] = np.nan
    expected = np.where(np.isnan(volume), -1, volume).max(0).clip(0)
    np.testing.assert_array_equal(eg.render_view(volume, size=(70, 100)), expected)


def test_a_view_that_does_not_fit_is_coarser_and_says_so():
    volume = endless((600, 256, 256), voxel_size=(1, 1, 1))
    with pytest.warns(eg.EmgradWarning, match="does not fit.* 2 x 2 x 2"):
        assert eg.render_view(volume, size=(256, 256), memory="200MB").min() > 100


def test_a_broken_slice_is_a_hatched_hole_with_one_message(tmp_path):
    volume = np.full((80, 64, 64), 7, np.uint8)
    save_slices(tmp_path / "in", volume)
    opened = eg.open_volume(tmp_path / "in")
    broken = sorted((tmp_path / "in").iterdir())[70]
    broken.write_bytes(b"broken")
    with pytest.warns(eg.EmgradWarning, match=broken.name) as caught:
        picture = eg.render_view(opened, direction=(0, -1, 0), size=(80, 64))
    assert len(caught) == 1
    assert (picture[:64] == 7).all()
    assert 0.4 < (picture[64:] == 255).mean() < 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": (0, 0, 0)}, "points nowhere"),
        ({"direction": (1, 0)}, "3 numbers"),
        ({"up": (-2, 0, 0)}, "lies along"),
        ({"size": (0, 5)}, "1 to 8192"),
        ({"size": (10**6, 5)}, "1 to 8192"),
        ({"mode": "mean"}, "Unknown mode"),
        ({"pixel_size": 0}, "above 0"),
        ({"center": (1, np.nan, 1)}, "center must"),
        ({"box": ((50, 0, 0), (60, 9, 9))}, "holds none"),
        ({"perspective": 180}, "0 to 120"),
        ({"opacity": (0, 2)}, "pairs"),
        ({"contrast_limits": (5, 5)}, "higher"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(eg.EmgradError, match=message):
        eg.render_view(VOLUME, **options)


def test_a_progress_callback_can_cancel():
    def cancel(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        eg.render_view(VOLUME, progress=cancel)


def test_the_command_writes_a_picture_and_replaces_nothing_unasked(tmp_path, capsys):
    source, out = tmp_path / "in.tif", tmp_path / "out.png"
    tifffile.imwrite(source, VOLUME)
    arguments = ["render", str(source), str(out), "--size", "70,100"]
    assert main([*arguments, "--direction", "-1,0,0"]) == 0
    np.testing.assert_array_equal(Image.open(out), VOLUME.max(0)[:, ::-1])
    assert main(arguments) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main([*arguments, "--overwrite", "--mode", "min", "--contrast-limits", "50,101"]) == 0
    np.testing.assert_array_equal(Image.open(out), (VOLUME.min(0).clip(50, 101) - 50) * 5)
    assert main(["render", str(source), str(source), "--overwrite"]) == 1
    np.testing.assert_array_equal(tifffile.imread(source), VOLUME)
    with warnings.catch_warnings(action="error"):
        translucent = ["--overwrite", "--mode", "translucent", "--opacity", "0,0,1,0.5"]
        assert main([*arguments, *translucent]) == 0
    assert np.asarray(Image.open(out)).shape == (70, 100, 3)


@pytest.mark.parametrize("name", ["out.png", "out.tif"])
def test_overwriting_moves_aside_only_a_picture_that_is_not_ours(tmp_path, name):
    tifffile.imwrite(tmp_path / "in.tif", VOLUME)
    (tmp_path / name).write_text("a photograph")
    for mode in ("max", "min"):
        paths = [str(tmp_path / "in.tif"), str(tmp_path / name)]
        assert main(["render", *paths, "--overwrite", "--mode", mode]) == 0
    assert [path.read_text() for path in tmp_path.glob("*replaced*")] == ["a photograph"]
