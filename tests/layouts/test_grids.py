"""Tiles that are placed by their names: stacks of planes, and steps that are measured."""

import mrcfile
import numpy as np
import pytest
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad.layouts import LayoutOptions, find_tiles

from support.archives import save
from support.layouts import CELLS, TRUTH, pixels

pytestmark = pytest.mark.filterwarnings("ignore:.*(slice thickness|estimated from the images)")
BOTH = slice(None)
SIDE = 128
TISSUE = ndimage.gaussian_filter(np.random.default_rng(0).normal(128, 90, (800, 800)), 1)


def save_grid(folder, row_step, column_step, jitter=0, bar=0):
    random = np.random.default_rng(1)
    for cell in np.ndindex(3, 3):
        corner = np.dot(cell, [row_step, column_step]) + random.integers(-jitter, jitter + 1, 2)
        y, x = 330 + corner
        tile = TISSUE[y : y + SIDE, x : x + SIDE].astype("u1")
        lettering = np.random.default_rng(2).choice(np.uint8([0, 255]), (bar, SIDE))
        save(folder / "r{}_c{}.tif".format(*cell), np.vstack([tile, lettering]))


def steps(folder, **options):
    (rows,) = find_tiles([folder], LayoutOptions(**options)).new_rows()
    return rows.matrices[[3, 1], :, 2]


@pytest.mark.parametrize(
    "planted",
    [
        [(105, 0), (43, 108)],
        [(105, -50), (0, 108)],
        [(105, -4), (4, 108)],
        [(-105, 20), (30, -108)],
    ],
)
def test_both_steps_are_measured_along_both_axes(tmp_path, planted):
    save_grid(tmp_path, *planted)
    np.testing.assert_allclose(steps(tmp_path), planted, atol=0.2)


def test_a_sideways_offset_gets_a_note(tmp_path):
    save_grid(tmp_path, (105, 0), (43, 108), jitter=2)
    with pytest.warns(eg.EmgradWarning, match="%. Each column is offset by 4. pixels along y"):
        eg.open_volume(tmp_path)


def test_the_errors_of_a_stage_leave_the_grid_straight(tmp_path):
    save_grid(tmp_path, (105, 0), (0, 108), jitter=4)
    assert not np.fliplr(steps(tmp_path)).diagonal().any()


def test_a_data_bar_is_trimmed_before_measuring(tmp_path):
    save_grid(tmp_path, (105, 0), (0, 108), bar=150)
    np.testing.assert_allclose(steps(tmp_path, trim=(3, 150, 5, 0)), np.diag([105, 108]), atol=0.2)
    with pytest.raises(eg.EmgradError, match="leaves nothing"):
        eg.open_volume(tmp_path, trim=64)


@pytest.mark.parametrize(
    ("options", "voxel_size"),
    [
        ({"compression": "zlib"}, None),
        (
            {"imagej": True, "resolution": (2, 2), "metadata": {"unit": "um", "spacing": 3}},
            (3000, 500, 500),
        ),
        (
            {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 1, "PhysicalSizeY": 1}},
            (1000, 1000, 1000),
        ),
    ],
)
def test_each_plane_is_a_section(tmp_path, options, voxel_size):
    for r, c, y, x in CELLS:
        save(tmp_path / f"r{r}_c{c}.tif", pixels(BOTH, y, x), **options)
    volume = eg.open_volume(tmp_path)
    assert volume.voxel_size == voxel_size
    np.testing.assert_array_equal(volume, TRUTH)


def test_layers_of_stacks_follow_each_other(tmp_path):
    for r, c, y, x in CELLS:
        save(tmp_path / f"a/r{r}_c{c}.tif", pixels(BOTH, y, x))
        save(tmp_path / f"b/r{r}_c{c}.tif", pixels(0, y, x))
        save(tmp_path / f"c/r{r}_c{c}.tif", pixels(BOTH, y, x)[::-1])
    np.testing.assert_array_equal(eg.open_volume(tmp_path), TRUTH[[0, 1, 0, 1, 0]])


def test_a_pattern_may_name_stacks_of_any_format(tmp_path):
    for r, c, y, x in CELLS:
        mrcfile.write(tmp_path / f"{r}-{c}.mrc", pixels(BOTH, y, x).astype("u2"))
    np.testing.assert_array_equal(eg.open_volume(tmp_path, pattern="{row}-{column}.mrc"), TRUTH)


def test_an_unreadable_stack_leaves_a_hole(tmp_path):
    for r, c, y, x in CELLS:
        save(tmp_path / f"r{r}_c{c}.tif", pixels(BOTH, y, x))
    (tmp_path / "r0_c0.tif").write_bytes(b"")
    with pytest.warns(eg.EmgradWarning, match="r0_c0.tif"):
        shown = np.asarray(eg.open_volume(tmp_path))
    np.testing.assert_array_equal(shown[:, 90:], TRUTH[:, 90:])
