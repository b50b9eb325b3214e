import csv
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.kernels.correlate import Detail, find_peak
from napari_emgrad.register._solve import fit_robustly

from support.archives import add, cut, gaps, placed, rms, save
from support.stacks import contents, noise


def texture(side, seed=0):
    fine, coarse = (
        ndimage.gaussian_filter(noise((side, side), float, seed + s), s) for s in (1, 6)
    )
    return 128 + 1.2 * fine + 8 * coarse


def acquire(folder, picture, side, grid, z=0, *, start=30, turn=0, change=None, off=20, error=None):
    """Noisy tiles that overlap by 15%, listed up to `off` pixels out. Returns the true corners."""
    random, corners = np.random.default_rng(z), []
    spline = ndimage.spline_filter(np.asarray(picture, float))

    def sample(_, y, x):
        return ndimage.map_coordinates(spline, (y, x), prefilter=False) + random.normal(
            0, 12, y.shape
        )

    for cell in np.ndindex(grid, grid):
        corner = np.multiply(cell, 0.85 * side) + start + random.uniform(-4, 4, 2)
        matrix = placed(*corner, random.uniform(-turn, turn))
        pixels = cut(z, matrix, (side, side), "f4", sample)
        matrix[:, 2] += random.uniform(-off, off, 2) + (error(corner) if error else 0)
        pixels = change(cell, pixels) if change else pixels
        add(
            folder,
            f"{z}_{cell[0]}{cell[1]}.tif",
            z,
            matrix,
            np.rint(pixels).clip(0, 255).astype("u1"),
        )
        corners.append(corner)
    return np.array(corners)


def table(path, *names):
    rows = list(csv.DictReader((path / "tiles.csv").read_text().splitlines()))
    return np.array([[float(row[name]) for name in names or "yx"] for row in rows])


def worst(found, true):
    errors = found - true
    return np.linalg.norm(errors - errors.mean(axis=0), axis=1).max()


@pytest.mark.slow
@pytest.mark.parametrize(("side", "grid", "turn"), [(200, 4, 0), (300, 3, 3), (1200, 2, 0.5)])
def test_every_tile_lands_within_half_a_pixel(tmp_path, side, grid, turn):
    true = acquire(tmp_path / "in", texture(side * grid), side, grid, turn=turn)
    before = contents(tmp_path / "in")
    result = eg.register_archive(tmp_path / "in", tmp_path / "out")
    assert worst(table(tmp_path / "in"), true) > 10
    assert worst(table(tmp_path / "out"), true) < 0.25
    assert (result.unmatched, result.rejected) == ([], 0)
    np.testing.assert_allclose(
        table(tmp_path / "out").mean(0), table(tmp_path / "in").mean(0), atol=0.01
    )
    assert contents(tmp_path / "in") == before


def test_on_real_tissue(kasthuri, tmp_path):
    stack = eg.open_volume(kasthuri)
    truths = [acquire(tmp_path / "in", stack[z], 260, 4, z) for z in (0, 20, 40)]
    eg.register_archive(tmp_path / "in", tmp_path / "out")
    assert max(map(worst, np.split(table(tmp_path / "out"), 3), truths)) < 0.25


def test_real_sections_are_aligned(kasthuri, tmp_path):
    stack, starts = eg.open_volume(kasthuri), np.random.default_rng(0).integers(0, 300, (6, 2))
    for z, (y, x) in enumerate(starts):
        add(tmp_path, f"{z}.tif", z, placed(0, 0), np.asarray(stack[z, y : y + 700, x : x + 700]))
    assert not eg.register_archive(tmp_path, tmp_path / "out", align_sections=True).unaligned
    # The stack's own slices are up to 5 pixels apart, so the whole ones give the answer.
    whole = np.asarray(stack[:6], float)
    whole = ndimage.gaussian_filter(whole, (0, 2, 2)) - ndimage.gaussian_filter(whole, (0, 12, 12))
    own = [phase_cross_correlation(*pair, normalization=None)[0] for pair in pairwise(whole)]
    assert abs(np.diff(table(tmp_path / "out") - starts, axis=0) - own).max() < 2


@pytest.mark.slow
def test_unrelated_tiles_are_not_matched(tmp_path):
    for number, cell in enumerate(np.ndindex(9, 9)):
        picture = texture(200, 10 * number).clip(0, 255).astype("u1")
        add(tmp_path, f"{number}.tif", 0, placed(*np.multiply(cell, 170)), picture)
    assert len(eg.register_archive(tmp_path, tmp_path / "out").unmatched) == 81


@pytest.mark.slow
@pytest.mark.parametrize("blank", [np.zeros((200, 200)), 128 + noise((200, 200), float, 77) / 4])
def test_a_featureless_tile_keeps_its_place_and_is_listed(tmp_path, capsys, blank):
    change = lambda cell, pixels: blank if cell == (0, 1) else pixels  # noqa: E731
    true = acquire(tmp_path / "in", texture(700), 200, 3, change=change)
    assert (
        main(["register", str(tmp_path / "in"), str(tmp_path / "out"), "--match-brightness"]) == 0
    )
    assert "1 tile(s) keep their stage position: 0_01.tif" in capsys.readouterr().out
    assert (tmp_path / "out/tiles.csv").read_text().splitlines()[2].endswith(",unmatched")
    found = table(tmp_path / "out")
    np.testing.assert_allclose(found[1], table(tmp_path / "in")[1], atol=1e-3)
    assert worst(np.delete(found, 1, 0), np.delete(true, 1, 0)) < 0.25


def test_a_featureless_tile_follows_a_stage_whose_scale_is_wrong(tmp_path):
    change = lambda cell, pixels: 0 * pixels if cell == (0, 0) else pixels  # noqa: E731
    true = acquire(tmp_path, texture(800), 200, 4, change=change, off=0, error=lambda p: 0.05 * p)
    assert eg.register_archive(tmp_path, tmp_path / "out").unmatched == ["0_00.tif"]
    assert worst(table(tmp_path / "out"), true) < 0.5


def test_a_false_match_is_outvoted(tmp_path):
    def change(cell, pixels):
        if cell == (1, 1):
            pixels[35:-35, :45] = np.roll(pixels[:, :45], 15, axis=0)[35:-35]
        return pixels

    true = acquire(tmp_path, texture(700), 200, 3, change=change, off=5)
    assert eg.register_archive(tmp_path, tmp_path / "out").rejected == 1
    assert worst(table(tmp_path / "out"), true) < 0.25


@pytest.mark.slow
def test_turns_that_are_not_listed_show_as_misfit_and_not_as_outliers(tmp_path):
    eg.simulate_archive(tmp_path, sections=2, tile_size=400, overlap=(0.15, 0.15), updates=False)
    result = eg.register_archive(tmp_path, tmp_path / "out")
    assert (result.rejected, result.unmatched) == (0, [])
    assert 0.3 < result.misfit < 4


@pytest.mark.slow
def test_brightness_and_contrast_are_evened_out(tmp_path):
    picture, gains = texture(900), np.random.default_rng(0).uniform(0.7, 1.2, (3, 3))
    change = lambda cell, pixels: gains[cell] * (pixels - 128) + 110 + 12 * sum(cell)  # noqa: E731
    acquire(tmp_path, picture, 300, 3, change=change)
    eg.register_archive(tmp_path, tmp_path / "out", match_brightness=True)
    gain, offset = table(tmp_path / "out", "gain", "offset").T
    assert np.ptp(gain * gains.ravel()) < 0.06
    assert np.ptp(gain * (110 + 12 * np.indices((3, 3)).sum(axis=0).ravel()) + offset) < 1
    volume = eg.open_volume(tmp_path / "out")
    means = np.asarray(volume)[0, 50:750, 50:750].reshape(2, 350, 2, 350).mean(axis=(1, 3))
    assert np.ptp(means) < 5
    eg.register_archive(volume, tmp_path / "again", match_brightness=True)
    np.testing.assert_allclose(table(tmp_path / "again", "gain")[:, 0], gain, atol=0.02)


@pytest.mark.slow
def test_sections_are_aligned_across_one_that_is_lost_and_a_viewer_follows(tmp_path):
    picture = texture(900)
    for z, start in enumerate([(30, 30), (150, 70), (0, 0), (60, 200)]):
        seen = texture(900, 99) if z == 2 else picture + 0.5 * (texture(900, z + 7) - 128)
        acquire(
            tmp_path, seen, 300, 2, z, start=np.add(start, 9), error=lambda p, s=start: -np.array(s)
        )
    eg.register_archive(tmp_path, tmp_path / "out")
    volume = eg.open_volume(tmp_path / "out")
    with pytest.raises(eg.EmgradError, match="--overwrite"):
        eg.register_archive(tmp_path, tmp_path / "out")
    with pytest.warns(eg.EmgradWarning, match="tiles-replaced-1.csv"):
        result = eg.register_archive(
            tmp_path, tmp_path / "out", align_sections=True, overwrite=True
        )
    assert result.unaligned == [2]
    assert volume.refresh()
    stack = ndimage.uniform_filter(np.asarray(volume, float), (1, 3, 3))[[0, 1, 3]]
    shared = stack[:, ~ndimage.maximum_filter(gaps(volume)[[0, 1, 3]].any(axis=0), 5)]
    assert shared.shape[1] > 100_000
    assert rms(shared[0], shared[1]) < 20
    assert np.corrcoef(shared).min() > 0.72


def test_what_cannot_be_registered(tmp_path):
    acquire(tmp_path, texture(500), 200, 2)
    with pytest.raises(eg.EmgradError, match="would replace the input"):
        eg.register_archive(tmp_path, tmp_path, overwrite=True)
    with pytest.raises(eg.EmgradError, match="not a tile archive"):
        eg.register_archive(noise((2, 9, 9)), tmp_path / "out")
    with pytest.raises(eg.EmgradError, match="max_shift"):
        eg.register_archive(tmp_path, tmp_path / "out", max_shift=-1)
    add(tmp_path, "alone.tif", 1, placed(0, 0), noise((3, 3)))
    save(tmp_path / "0_11.tif", noise((1, 1)))
    (tmp_path / "0_00.tif").unlink()
    with pytest.warns(eg.EmgradWarning, match="0_00.tif"):
        result = eg.register_archive(
            tmp_path, tmp_path / "out", match_brightness=True, align_sections=True
        )
    assert {"0_00.tif", "0_11.tif"} <= set(result.unmatched)
    assert "alone.tif" not in result.unmatched


@given(st.integers(0, 10**6), *[st.integers(-25, 25)] * 2)
def test_a_planted_shift_is_found_and_none_between_strangers(seed, y, x):
    picture, valid = texture(160, seed), noise((70, 90), seed=seed) > 40
    first = Detail.of(picture[30:100, 30:120], valid)
    second = Detail.of(picture[30 + y : 110 + y, 30 + x : 90 + x] * 3 + 9)
    np.testing.assert_allclose(
        find_peak(first, second, (-30, -30), (30, 30)).shift, (y, x), atol=0.2
    )
    assert find_peak(first, Detail.of(texture(70, seed + 99)), (-30, -30), (30, 30)) is None


@pytest.mark.slow
@given(st.integers(0, 10**6), st.floats(8, 200))
def test_the_solve_recovers_shifts_despite_an_outlier(seed, size):
    random, nodes = np.random.default_rng(seed), np.arange(25).reshape(5, 5)
    edges = np.vstack([np.c_[n[:-1].ravel(), n[1:].ravel()] for n in (nodes, nodes.T)])
    true = random.normal(0, 20, (25, 2))
    shifts = true[edges[:, 1]] - true[edges[:, 0]] + random.normal(0, 0.03, (40, 2))
    wrong = random.choice(np.flatnonzero(~np.isin(edges, [0, 4, 20, 24]).any(axis=1)))
    shifts[wrong, 0] += size
    solved, kept, _ = fit_robustly(25, edges, shifts, np.ones(40), 200)
    assert np.flatnonzero(~kept).tolist() == [wrong]
    assert worst(solved, true) < 0.2
