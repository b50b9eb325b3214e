"""Large sections of tiles are drawn in wide parts, and measured on halved tiles."""

import pickle

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad._open import open_series
from napari_emgrad.alignment._pictures import read_pictures
from napari_emgrad.archive import _levels
from napari_emgrad.flicker import _measure
from napari_emgrad.geometry import Warp, blocks, whole
from napari_emgrad.jobs import Job
from napari_emgrad.volume import Volume, as_volume_data, reduced_for_a_pass
from napari_emgrad.warping import warped_data

from support.archives import cut, mosaic, rms, save, scene
from support.faults import interrupt, run
from support.jobs import assert_same
from support.warps import read, sampled, turned, wavy

SECTIONS = 8


@pytest.fixture
def tiles(tmp_path, monkeypatch):
    """Flickering tiles, which count as large."""
    monkeypatch.setattr(_levels, "_LARGE_SECTION_PIXELS", 0)
    monkeypatch.setattr(_levels, "_PLAIN_PART", (200, 450))
    random = np.random.default_rng(0)
    y, x = np.indices((700, 700))
    tissue = 0.6 * scene(0, y, x) + 50 + ndimage.gaussian_filter(random.normal(0, 130, y.shape), 2)
    offsets = random.normal(0, 6, SECTIONS)

    def photograph(z, y, x):
        return random.normal(sampled(tissue, np.array([y, x]) + 80) + offsets[z], 5).clip(1, 254)

    for name, (z, matrix) in mosaic(tmp_path / "tiles", SECTIONS, side=301).items():
        save(tmp_path / "tiles" / name, cut(z, matrix, (301, 301), picture=photograph))
    return tmp_path / "tiles"


def opened(tiles, is_warped):
    volume = eg.open_volume(tiles)
    if not is_warped:
        return volume
    warp = wavy(turned(1, volume.shape[1:], (601, 580)), spacing=100)
    return Volume(warped_data(open_series(volume), [warp] * SECTIONS, (601, 580)))


def blacken(tiles, rows):
    for path in tiles.glob("t3_0_*.tif"):
        pixels = tifffile.imread(path)
        pixels[rows] = 0
        tifffile.imwrite(path, pixels)


def at_full_resolution(monkeypatch, volume, **options):
    with monkeypatch.context() as patch:
        patch.setattr(_measure, "_NARROWEST_CELL_TO_HALVE", np.inf)
        return eg.deflicker(volume, **options)


def stages_and_result(volume, **options):
    stages = set()
    return stages, eg.deflicker(volume, progress=lambda stage, *_: stages.add(stage), **options)


def test_parts_of_any_size_give_the_same_voxels(tiles, monkeypatch):
    large = read(as_volume_data(eg.open_volume(tiles)).source)
    monkeypatch.undo()
    np.testing.assert_array_equal(large, read(as_volume_data(eg.open_volume(tiles)).source))


@pytest.mark.parametrize("is_warped", [False, True])
def test_a_reduced_level_is_that_of_the_viewer_without_its_mipmaps(tiles, cache, is_warped):
    data = as_volume_data(opened(tiles, is_warped))
    reduced = pickle.loads(pickle.dumps(reduced_for_a_pass(data, 2).source))
    voxels = read(reduced)
    assert not [file for file in cache.rglob("*") if file.is_file()]
    np.testing.assert_array_equal(voxels, read(data.levels[1].source))
    assert reduced_for_a_pass(data, 8) is None


def test_the_gaps_of_small_warped_boxes_are_those_of_the_whole(tiles):
    (tiles / "t1_0_1.tif").unlink()
    gaps = as_volume_data(opened(tiles, is_warped=True)).uncovered[0].source
    everything = read(gaps)
    for box in blocks(whole((2, *gaps.shape[1:])), (1, 50, 50)):
        np.testing.assert_array_equal(gaps.read(box), everything[box])


@pytest.mark.slow
@pytest.mark.parametrize("is_warped", [False, True])
@pytest.mark.parametrize(("alpha", "tolerance"), [(0.001, 0.35), ("auto", 0.6)])
def test_halved_tiles_give_nearly_the_same_result(tiles, monkeypatch, is_warped, alpha, tolerance):
    volume = opened(tiles, is_warped)
    stages, quick = stages_and_result(volume, alpha=alpha)
    assert "Checking margins" in stages
    assert "Outlining margins" not in stages
    full = at_full_resolution(monkeypatch, volume, alpha=alpha)
    assert rms(quick, full) < tolerance
    np.testing.assert_array_equal(quick.missing, full.missing)
    assert quick.missing_share == pytest.approx(full.missing_share, abs=0.005)
    np.testing.assert_array_equal(quick, eg.deflicker(volume, alpha=alpha, workers=1))


@pytest.mark.slow
@pytest.mark.parametrize("black", [np.s_[:30], np.s_[:]], ids=["margin", "all"])
def test_margins_within_tiles_are_found_to_the_pixel(tiles, monkeypatch, black):
    blacken(tiles, black)
    volume = eg.open_volume(tiles)
    np.testing.assert_array_equal(eg.deflicker(volume), at_full_resolution(monkeypatch, volume))


@pytest.mark.slow
def test_pictures_for_aligning_show_the_scene_from_halved_tiles(tmp_path, monkeypatch):
    monkeypatch.setattr(_levels, "_LARGE_SECTION_PIXELS", 0)
    mosaic(tmp_path, sections=1)
    series = open_series(eg.open_volume(tmp_path))
    pictures = read_pictures(series.data, series.regions, range(1), Job(), [])
    assert [reading.factor for reading in pictures.readings] == [1, 2]
    for step in (1, 2, 4):
        shape = (560 // step, 560 // step)
        drawn = pictures[0].draw(Warp(), np.zeros(2), step, shape)
        y, x = np.indices(shape) * step + np.reshape(series.data.origin[1:], (2, 1, 1))
        assert 0.8 < np.isfinite(drawn).mean() < 1
        assert np.nanpercentile(abs(drawn - scene(0, y, x)), 99) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("has_margin", [False, True])
def test_a_resumed_job_gives_the_same_voxels(tiles, tmp_path, has_margin):
    if has_margin:
        blacken(tiles, np.s_[:30])

    def words(name):
        return ["deflicker", str(tiles), str(tmp_path / f"{name}.zarr"), "--alpha", "auto"]

    _, _, writes = run(words("whole"))
    for moment in range(writes // 8, writes, writes // 7):
        assert run(words(moment), moment, interrupt)[0] == 130
        status, said, _ = run([*words(moment), "--workers", "1"])
        assert (status, "Resuming" in said, "done again" in said) == (0, True, False)
        assert_same(tmp_path / f"{moment}.zarr", tmp_path / "whole.zarr")
