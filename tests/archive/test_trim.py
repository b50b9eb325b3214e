"""A margin or a data bar is cut from every tile, and what is left stays in its place."""

import json
import pickle

import numpy as np
import pytest

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.volume import as_volume_data

from support.archives import add, cut, gaps, placed, positions, save, scene

TRIM = (5, 37, 11, 2)
KEPT = np.s_[5:-37, 11:-2]
SIZE = (300, 280)


def with_bar(pixels):
    """The scene never reaches 255."""
    barred = np.full_like(pixels, 255)
    barred[KEPT] = pixels[KEPT]
    return barred


def barred_mosaic(folder, suffix=".tif", turn=0):
    for number, (y, x) in enumerate([(0, 0), (3, 230), (220, 4), (224, 233)]):
        matrix = placed(y, x, turn * number)
        add(folder, f"t{number}{suffix}", 0, matrix, with_bar(cut(0, matrix, SIZE)))


def assert_shows_the_scene(volume):
    covered = ~gaps(volume)
    error = abs(np.asarray(volume) - scene(*positions(volume)))[covered]
    assert covered.mean() > 0.8
    assert error.max() < 4
    assert error.mean() < 0.5


@pytest.mark.parametrize("suffix", [".tif", ".png"])
@pytest.mark.parametrize("blending", ["nearest", "feather"])
def test_no_level_shows_the_bar(tmp_path, suffix, blending):
    barred_mosaic(tmp_path, suffix, turn=1)
    whole = eg.open_volume(tmp_path)
    assert np.asarray(whole.levels[1]).max() == 255  # Its mipmaps are now in the cache.
    volume = eg.open_volume(tmp_path, trim=TRIM, blending=blending)
    assert_shows_the_scene(volume)
    assert max(np.asarray(level).max() for level in volume.levels) < 230


def test_a_worker_trims_too(tmp_path):
    barred_mosaic(tmp_path)
    source = as_volume_data(eg.open_volume(tmp_path, trim=TRIM)).source
    box = tuple(slice(0, side) for side in source.shape)
    assert np.array_equal(pickle.loads(pickle.dumps(source)).read(box), source.read(box))


def test_a_mask_covers_the_whole_picture(tmp_path):
    mask = np.random.default_rng(0).integers(0, 2, (30, 28), np.uint8)
    save(tmp_path / "mask.png", mask)
    add(tmp_path, "t.tif", 0, placed(0, 0), cut(0, placed(0, 0), SIZE), mask="mask.png")
    volume = eg.open_volume(tmp_path, trim=TRIM)
    assert volume.origin == (0, 5, 11)
    assert np.array_equal(gaps(volume)[0], np.kron(mask, np.ones((10, 10)))[KEPT] == 0)


def test_a_curved_transform_still_counts_from_the_file(tmp_path):
    y, x = np.indices(SIZE)
    save(tmp_path / "t.tif", with_bar(np.rint(scene(0, y + 7, x + 3e-4 * x**2)).astype("u1")))
    curve = {"className": "PolynomialTransform2D", "dataString": "0 1 0 3e-4 0 0 7 0 1 0 0 0"}
    spec = {"tileId": "t", "z": 0, "height": SIZE[0], "width": SIZE[1]}
    spec["mipmapLevels"] = {"0": {"imageUrl": "t.tif"}}
    spec["transforms"] = {"type": "list", "specList": [curve]}
    (tmp_path / "tiles.json").write_text(json.dumps([spec]))
    assert_shows_the_scene(eg.open_volume(tmp_path, trim=TRIM))


def test_a_trim_moves_no_tile_that_options_have_placed(tmp_path):
    barred_mosaic(tmp_path)
    for name, options in ("whole", []), ("cut", ["--trim", "5,37,11,2"]):
        out = tmp_path / name / "tiles.csv"
        main(["convert", str(tmp_path), str(out), "--overlap", "0.3", "--flip", "y", *options])
    whole, trimmed = (
        np.loadtxt(tmp_path / name / "tiles.csv", delimiter=",", skiprows=1, usecols=(2, 3))
        for name in ("whole", "cut")
    )
    assert np.allclose(trimmed - whole, (5, 11))


def test_a_written_list_keeps_the_trim_unless_it_is_overridden(tmp_path):
    barred_mosaic(tmp_path / "in", turn=1)
    eg.write_volume(eg.open_volume(tmp_path / "in", trim=TRIM), tmp_path / "tiles.csv")
    for given, meant in (None, TRIM), (0, None), (40, 40):
        listed = eg.open_volume(tmp_path / "tiles.csv", trim=given)
        original = eg.open_volume(tmp_path / "in", trim=meant)
        assert listed.origin == original.origin
        assert abs(np.subtract(listed, original, dtype=int)).max() <= 1


@pytest.mark.slow
def test_registration_and_alignment_keep_the_trim(tmp_path):
    eg.simulate_archive(tmp_path / "in", sections=2, grid=(1, 2), tile_size=192)
    volume = eg.open_volume(tmp_path / "in", trim=(0, 50, 0, 0))
    eg.register_archive(volume, tmp_path / "registered")
    assert eg.open_volume(tmp_path / "registered").shape[1] < 170
    eg.align_stack(volume, tmp_path / "aligned", model="shift")
    assert eg.open_volume(tmp_path / "aligned").shape[1] < 185


def test_a_trim_that_is_edited_in_the_list_shows_on_refreshing(tmp_path):
    pixels = cut(0, placed(0, 0), SIZE)
    save(tmp_path / "t.png", pixels)
    header = "path,section,y,x,trim_top,Trim Bottom\n"
    (tmp_path / "tiles.csv").write_text(header + "t.png,0,0,0,10,0\n")
    volume = eg.open_volume(tmp_path)
    assert np.array_equal(volume[0], pixels[10:])
    (tmp_path / "tiles.csv").write_text(header + "t.png,0,0,0,,10\n")
    assert volume.refresh()
    assert np.array_equal(volume[0], pixels[:-10])


@pytest.mark.parametrize("trim", [-1, 1.5, (1, 2), "a", "", True, np.nan, 10**400, [[1, 2]]])
def test_a_bad_trim_is_refused(tmp_path, trim):
    with pytest.raises(eg.EmgradError, match="trim must be whole numbers"):
        eg.open_volume(tmp_path, trim=trim)


def test_a_trim_must_leave_something(tmp_path):
    barred_mosaic(tmp_path)
    with pytest.raises(eg.EmgradError, match=r"^\S*t0.tif: is 300 . 280 pixels.*leaves nothing"):
        eg.open_volume(tmp_path, trim=140)


@pytest.mark.parametrize(("cell", "cause"), [("4", "another trim"), ("-3", "a trim must be")])
def test_a_list_has_one_trim(tmp_path, cell, cause):
    save(tmp_path / "t.tif", np.ones((9, 9), "u1"))
    rows = f"path,section,y,x,trim_left\nt.tif,0,0,0,3\nt.tif,1,0,0,\nt.tif,2,0,0,{cell}\n"
    (tmp_path / "tiles.csv").write_text(rows)
    with pytest.raises(eg.EmgradError, match=f"line 4: .*{cause}"):
        eg.open_volume(tmp_path)
