"""Lenses, turned tiles, misread stages and z-stacks, and what the report says of them."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.geometry import rotation_matrix
from napari_emgrad.layouts import read_distortion
from napari_emgrad.register import _positions

from support.archives import add, placed, save
from support.mosaics import (
    SIDE,
    STEP,
    acquire,
    barrel,
    photograph,
    scene_for,
    stitched,
    warp_against,
)

pytestmark = pytest.mark.slow


def turned(number, points):
    angle = np.random.default_rng(number).uniform(-0.025, 0.025)
    return np.tensordot(rotation_matrix(angle, np.zeros(2))[:, :2], points, 1)


def stretched(number, points):
    strain = np.random.default_rng(number).normal(0, 0.012, (2, 2))
    return np.tensordot(np.eye(2) + strain, points, 1)


@pytest.mark.parametrize(
    ("bend", "options", "advice"),
    [
        (barrel, {"lens": True}, "With --lens,"),
        (turned, {"model": "rigid"}, "With --model rigid,"),
        (stretched, {"model": "affine"}, "With --model affine,"),
        (
            lambda number, points: turned(number, barrel(number, points)),
            {"model": "rigid", "lens": True},
            "With --model rigid --lens,",
        ),
    ],
)
def test_the_report_names_the_model_that_closes_the_seams(tmp_path, bend, options, advice):
    scene = acquire(tmp_path, bend=bend)
    plain = eg.register_archive(tmp_path, tmp_path / "plain")
    assert plain.misfit > 0.7
    assert advice in str(plain)

    result = eg.register_archive(tmp_path, tmp_path / "out", **options)
    warp, scale = warp_against(stitched(result), scene)
    assert warp < 0.5
    assert scale == pytest.approx(1.025 if options.get("lens") else 1, abs=0.012)
    assert result.misfit < 0.15
    assert "With --" not in str(result)
    assert (result.seams["after"] < result.seams["before"]).all()


def test_the_misfit_is_the_jump_that_was_planted(tmp_path):
    scene = scene_for(1, 2)
    shear = np.array([[1, 0], [0.04, 1]])  # Along the seam, this goes from -4 to 4 pixels.
    second = photograph(scene, (0, STEP), lambda points: np.tensordot(shear, points, 1))
    add(tmp_path, "a.tif", 0, placed(0, 0), photograph(scene, (0, 0)).astype("u1"))
    add(tmp_path, "b.tif", 0, placed(0, STEP), second.astype("u1"))
    assert eg.register_archive(tmp_path, tmp_path / "out").misfit == pytest.approx(2.3, abs=0.4)


def test_the_richest_model_leaves_perfect_tiles_as_the_plainest_does(tmp_path):
    acquire(tmp_path, noise=12)
    plain = eg.register_archive(tmp_path, tmp_path / "plain")
    rich = eg.register_archive(tmp_path, tmp_path / "rich", "affine", lens=True)
    assert rich.path.read_text() == plain.path.read_text()
    assert "no lens distortion" in str(rich)


def test_a_saved_lens_serves_another_acquisition_and_is_kept_by_later_steps(tmp_path):
    acquire(tmp_path / "first", bend=barrel)
    scene = acquire(tmp_path / "second", (1, 3), bend=barrel, z=1)
    lens = eg.register_archive(tmp_path / "first", tmp_path / "out", lens=True).lens
    assert (
        main(
            ["register", *(str(tmp_path / name) for name in ("second", "b")), f"--lens-file={lens}"]
        )
        == 0
    )
    again = eg.register_archive(tmp_path / "b", tmp_path / "c", lens=lens)
    assert again.seams["before"].max() < 0.25
    assert warp_against(stitched(again), scene)[0] < 0.5
    eg.write_volume(eg.open_volume(again.path), tmp_path / "d/tiles.csv")
    np.testing.assert_allclose(eg.open_volume(tmp_path / "d")[0], stitched(again), atol=1)

    add(tmp_path / "small", "a.tif", 0, placed(0, 0), np.ones((9, 9), "u1"))
    with pytest.raises(eg.EmgradError, match="for tiles of 200 x 200"):
        eg.register_archive(tmp_path / "small", tmp_path / "e", lens=lens)


@pytest.mark.parametrize("has_lens_too", [False, True])
def test_tiles_keep_a_curve_that_render_gave_them(tmp_path, has_lens_too):
    def curve(number, points):
        bent = points + np.array([0, 1e-4])[:, None, None] * (points[1] + (SIDE - 1) / 2) ** 2
        return barrel(number, bent) if has_lens_too else bent

    scene = acquire(tmp_path, bend=curve)
    specs = []
    for tile in pd.read_csv(tmp_path / "tiles.csv").itertuples():
        steps = [
            ("PolynomialTransform2D", "0 1 0 1e-4 0 0 0 0 1 0 0 0"),
            ("TranslationModel2D", f"{tile.x} {tile.y}"),
        ]
        listed = [{"className": f"mpicbg.trakem2.transform.{a}", "dataString": b} for a, b in steps]
        specs.append(
            {"tileId": tile.path, "z": 0, "width": SIDE, "height": SIDE}
            | {"mipmapLevels": {"0": {"imageUrl": tile.path}}}
            | {"transforms": {"type": "list", "specList": listed}}
        )
    (tmp_path / "specs.json").write_text(json.dumps(specs))
    result = eg.register_archive(tmp_path / "specs.json", tmp_path / "out", lens=has_lens_too)
    assert warp_against(stitched(result), scene)[0] < 0.5


@pytest.mark.parametrize(
    ("listed", "said"),
    [
        (lambda sent: sent * (-1, 1), "--flip y"),
        (lambda sent: sent * (-1, -1), "--flip xy"),
        (lambda sent: sent[::-1], "--swap-axes"),
        (lambda sent: sent * 0.25, "--overlap"),
        (lambda sent: sent * 7, "--overlap"),
        (lambda sent: sent - (0.55 * sent[1], 0), "sideways"),
    ],
)
def test_a_misread_stage_is_mended_and_named(tmp_path, listed, said):
    scene = acquire(tmp_path, listed=listed)
    result = eg.register_archive(tmp_path, tmp_path / "out")
    assert said in str(result)
    assert (result.matches, result.failed, result.loose_groups) == (12, 0, 0)
    assert warp_against(stitched(result), scene)[0] < 0.3


@pytest.mark.parametrize("seed", range(4))
def test_sparse_beads_that_lie_right_are_not_moved(tmp_path, seed):
    random = np.random.default_rng(seed)
    beads = ndimage.gaussian_filter(4000.0 * (random.random((520, 520)) < 1.5e-4), 1.8)
    for y, x in np.ndindex(3, 3):
        tile = beads[y * STEP :, x * STEP :][:SIDE, :SIDE] + random.poisson(3, (SIDE, SIDE))
        add(tmp_path, f"{y}{x}.tif", 0, placed(y * STEP, x * STEP), tile.astype("u2"))
    result = eg.register_archive(tmp_path, tmp_path / "out")
    before, after = (
        pd.read_csv(path)[["y", "x"]] for path in (tmp_path / "tiles.csv", result.path)
    )
    np.testing.assert_allclose(after, before, atol=2)  # An edge may cut a bead in two.


def test_tiles_that_lie_whole_pixels_apart_are_not_blurred(tmp_path):
    scene = scene_for(2, 2).astype("u1")
    for number, (y, x) in enumerate([(0, 0), (3, 161), (158, 1), (163, 162)]):
        position = placed(round(y / STEP) * STEP, round(x / STEP) * STEP)
        add(tmp_path, f"{number}.tif", 0, position, scene[y : y + SIDE, x : x + SIDE])
    picture = stitched(eg.register_archive(tmp_path, tmp_path / "out"))
    np.testing.assert_array_equal(picture[5:350, 5:350], scene[5:350, 5:350])


def test_groups_that_are_not_joined_are_counted(tmp_path):
    acquire(tmp_path, listed=lambda sent: sent * (-1, 1))
    result = eg.register_archive(tmp_path, tmp_path / "out", max_shift=30)
    assert (result.matches, result.failed, result.loose_groups) == (6, 6, 2)
    assert "not joined" in str(result)
    assert "--flip" in str(result)


@pytest.mark.parametrize("blur", [0, 3])
def test_tiles_that_only_touch_stay(tmp_path, blur):
    scene = ndimage.gaussian_filter(scene_for(3, 3), blur)
    for y, x in np.ndindex(3, 3):
        tile = scene[y * SIDE :, x * SIDE :][:SIDE, :SIDE]
        add(tmp_path, f"{y}{x}.tif", 0, placed(y * SIDE, x * SIDE), tile.astype("u1"))
    result = eg.register_archive(
        tmp_path, tmp_path / "out", "affine", True, True, match_brightness=True
    )
    np.testing.assert_array_equal(eg.open_volume(result.path), eg.open_volume(tmp_path))
    assert set(result.seams["status"]) == {"touching"}


def test_real_tiles_that_only_touch_stay(tmp_path, kasthuri):
    for z, section in enumerate(np.asarray(eg.open_volume(kasthuri)[:40:10])):
        for y, x in np.ndindex(4, 4):
            tile = section[y * 256 :, x * 256 :][:256, :256]
            add(tmp_path, f"{z}_{y}{x}.tif", z, placed(y * 256, x * 256), tile)
    assert eg.register_archive(tmp_path, tmp_path / "out").matches == 0


def test_a_z_stack_moves_as_one_though_most_planes_are_empty(tmp_path):
    scene = scene_for(2, 2)
    random = np.random.default_rng(0)
    lines = ["dim = 3"]
    for y, x in np.ndindex(2, 2):
        planes = random.normal(120, 4, (7, SIDE, SIDE))
        planes[5] = photograph(scene, np.multiply((y, x), STEP) + random.uniform(-10, 10, 2))
        save(tmp_path / f"{y}{x}.tif", planes.astype("u1"), imagej=True, metadata={"axes": "ZYX"})
        lines.append(f"{y}{x}.tif; ; ({x * STEP}, {y * STEP}, 0)")
    (tmp_path / "TileConfiguration.txt").write_text("\n".join(lines))
    result = eg.register_archive(tmp_path, tmp_path / "out")
    assert len(pd.read_csv(result.path)[["y", "x"]].drop_duplicates()) == 4
    assert result.unmatched == []
    assert warp_against(stitched(result, 5), scene)[0] < 0.3


def test_what_the_first_batch_has_found_serves_the_later_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(_positions, "_BODIES_PER_BATCH", 9)
    scenes = [
        acquire(tmp_path, bend=barrel, listed=lambda sent: sent * (1, -1), z=z) for z in (0, 1)
    ]
    result = eg.register_archive(tmp_path, tmp_path / "out", lens=True)
    assert (result.matches, result.failed) == (24, 0)
    assert warp_against(stitched(result, 1), scenes[1])[0] < 0.5


def test_the_confocal_tiles_close(shared, tmp_path):
    tiles = shared / "data/tiles-confocal-3x4"
    assert eg.register_archive(tiles, tmp_path / "plain").misfit > 1
    result = eg.register_archive(tiles, tmp_path / "out", lens=True)
    assert result.misfit < 0.15
    # A lens could lower the misfit by squeezing the overlaps, or by bending what lies between them.
    points = np.moveaxis(np.indices((9, 9)), 0, -1) * 1023 / 8
    assert abs(read_distortion(result.lens).transform(points) - points)[1:-1, 1:-1].max() < 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "lens.json"),
        ("{", "lens.json"),
        ("[]", "lens file"),
        ('{"version": 2}', "later napari-emgrad"),
        ('{"version": 1, "tile_size": [9, 9], "transform": %s}' % ("[" * 300 + "]" * 300), "over"),
        ('{"version": 1, "tile_size": [9, 9], "transform": {"class": 3, "data": 4}}', "lens file"),
    ],
)
def test_a_damaged_lens_is_named(tmp_path, content, message):
    save(tmp_path / "a.tif", np.ones((9, 9), "u1"))
    (tmp_path / "tiles.csv").write_text("path,section,y,x,distortion\na.tif,0,0,0,lens.json\n")
    if content is not None:
        (tmp_path / "lens.json").write_text(content)
    with pytest.raises(eg.EmgradError, match=f"line 2.*{message}"):
        eg.open_volume(tmp_path)
