"""`align_stack` against planted answers, and on real stacks."""

import runpy

import imagecodecs
import numpy as np
import pytest
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.simulate import damaged_sections

from support.archives import add, placed
from support.sections import landed, loose, places_in, steps, texture

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def turned():
    stack, to_tissue = loose(6, face_down=[2])
    return stack, to_tissue, eg.align_stack(stack)


def findings(aligned):
    return {z: text for z, text in enumerate(aligned.table["findings"]) if text}


def test_sections_at_any_angle_and_face_down_are_aligned(turned):
    _, to_tissue, aligned = turned
    assert steps(aligned, to_tissue, range(6)).max() < 1.5
    assert findings(aligned) == {2: "face down"}
    assert (aligned.table["confidence"] > 0.8).all()
    assert (aligned.table["strain"] == 0).all()


def test_the_volume_shows_each_pixel_where_the_points_say(turned):
    stack, _, aligned = turned
    volume = np.asarray(aligned.volume)
    pixels = np.array(volume.shape[1:]) // 2 + np.random.default_rng(0).integers(-50, 50, (200, 2))
    for z, section in enumerate(stack):
        in_source = aligned.to_source(z, pixels)
        expected = ndimage.map_coordinates(section, in_source.T, float, order=1)
        np.testing.assert_allclose(volume[z][tuple(pixels.T)], expected, atol=1)
        np.testing.assert_allclose(aligned.to_aligned(z, in_source), pixels, atol=0.01)
        corners = aligned.to_aligned(z, [(0, 0), (0, 255), (255, 0), (255, 255)])
        assert (corners > -1).all()
        assert (corners < volume.shape[1:]).all()


@pytest.mark.parametrize("dtype", ["u1", "u2", "i4", "u8"])
def test_labels_are_never_blended_and_another_channel_is(turned, dtype):
    stack, _, aligned = turned
    squares = np.indices(stack.shape)[1:] // 16
    labels = (50 * (1 + squares[0] % 2 + 2 * (squares[1] % 2))).astype(dtype)
    assert set(np.unique(aligned.apply(labels))) == {0, 50, 100, 150, 200}
    np.testing.assert_array_equal(aligned.apply(stack), aligned.volume)


def test_each_freer_model_does_better_on_bent_sections_and_none_shrinks_them():
    stack, to_tissue = loose(8, bend=5)
    errors = []
    for model in ("rigid", "affine", "elastic"):
        aligned = eg.align_stack(stack, model=model)
        errors.append(steps(aligned, to_tissue, range(8)).mean())
        spreads = landed(aligned, to_tissue, range(8)).std(axis=1)
        assert np.linalg.norm(spreads, axis=1).mean() == pytest.approx(
            np.linalg.norm(places_in(256).std(axis=0)), rel=0.03
        )
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.45 * errors[0]
    assert aligned.table["strain"].between(0.005, 0.08).all()


def test_damage_is_bridged_and_named():
    stack = damaged_sections()
    stack[1] = stack[0]
    stack[14, 200:280, 100:180] = 5
    with pytest.warns(eg.EmgradWarning, match="may lie wrongly: 12"):
        aligned = eg.align_stack(stack, model="elastic")
    statuses = aligned.table["status"]
    expected = {1: "doubled", 3: "face down", 6: "blank", 9: "folded", 14: "dirty"}
    assert statuses[list(expected)].to_dict() == expected
    assert statuses[12] in ("weak", "unmatched")
    assert statuses.drop([12, *expected]).isin(["aligned", "after a gap"]).all()
    assert aligned.table["linked_to"][7] == 5
    assert "1 section(s) blank: 6" in str(aligned)


@pytest.mark.parametrize("padding", [0, 128, 255])
def test_padding_is_not_matched_in_place_of_the_tissue(padding):
    stack, to_tissue = loose(5, 160, turn=0)
    noisy = (stack + np.random.default_rng(0).normal(0, 25, stack.shape)).clip(1, 254).astype("u1")
    aligned = eg.align_stack(np.pad(noisy, [(0, 0), (48, 48), (48, 48)], constant_values=padding))
    assert steps(aligned, lambda z, points: to_tissue(z, points - 48), range(5), 160).max() < 2


def test_a_small_round_island_in_resin_is_aligned_by_its_inside():
    stack, to_tissue = loose(4, 200)
    slides = np.random.default_rng(0).normal(230, 2, (4, 1000, 1000)).astype("u1")
    pixels = np.moveaxis(np.indices((200, 200)), 0, -1)
    for z, section in enumerate(stack):
        is_tissue = np.linalg.norm(to_tissue(z, pixels) - 300, axis=2) < 80
        slides[z, 300:500, 300:500][is_tissue] = section[is_tissue]
    aligned = eg.align_stack(slides)
    assert steps(aligned, lambda z, points: to_tissue(z, points - 300), range(4), 200).max() < 2


def test_a_plain_disc_is_reported_as_ambiguous():
    disc = np.hypot(*(np.indices((128, 128)) - 60)) < 45
    stack = 60 + 100 * disc + np.random.default_rng(0).normal(0, 3, (3, 128, 128))
    with pytest.warns(eg.EmgradWarning):
        assert eg.align_stack(stack).table["status"][1:].tolist() == ["ambiguous"] * 2


def test_a_stack_that_needs_nothing_is_not_twisted(shared):
    aligned = eg.align_stack(shared / "data/em-flyem-medulla-z000-079/raw")
    corners = np.array([aligned.to_aligned(z, [(0, 0), (249, 249)]) for z in range(80)])
    assert np.ptp(corners, axis=0).max() < 1


def test_a_renamed_slice_is_noticed(tmp_path):
    eg.write_volume(loose(3, 128)[0], tmp_path / "in")
    eg.align_stack(tmp_path / "in", tmp_path / "out")
    first = min((tmp_path / "in").glob("*.tif"))
    first.rename(first.with_stem(first.stem + "9"))
    with pytest.raises(eg.EmgradError, match="other names"):
        eg.open_volume(tmp_path / "out")


def test_a_lost_section_is_named():
    stack, _ = loose(14, turn=0)
    aligned = eg.align_stack(np.delete(stack, [6, 7], axis=0), model="elastic")
    assert findings(aligned) == {6: "after a gap"}


@pytest.mark.parametrize("seed", range(3))
def test_a_link_between_unrelated_runs_is_never_trusted(seed):
    stack = np.concatenate([loose(3, seed=seed)[0], loose(3, seed=seed + 10)[0]])
    with pytest.warns(eg.EmgradWarning):
        table = eg.align_stack(stack, model="elastic").table
    assert table["section"][table["confidence"] < 0.5].tolist() == [3]
    assert table["status"][3] == "weak"


@pytest.mark.parametrize("model", ["shift", "elastic"])
@pytest.mark.parametrize("kind", ["noise", "flat", "not a number", "tiny"])
def test_nothing_to_match_is_reported_and_the_pixels_are_kept(kind, model):
    stack = {
        "noise": np.random.default_rng(0).random((3, 90, 120)),
        "flat": np.full((3, 90, 120), 7.0),
        "not a number": np.full((3, 90, 120), np.nan),
        "tiny": np.random.default_rng(0).random((3, 1, 2)),
    }[kind]
    with pytest.warns(eg.EmgradWarning):
        aligned = eg.align_stack(stack, model=model)
    assert str(aligned).startswith("Aligned 0 of 3")
    np.testing.assert_array_equal(aligned.volume, stack)


@pytest.mark.parametrize("model", ["shift", "rigid"])
def test_copies_that_jitter_are_aligned_to_a_fraction_of_a_pixel(model):
    picture = texture((260, 260)).astype(float)
    shifts = np.random.default_rng(0).normal(0, 3, (12, 2))
    stack = np.array([ndimage.shift(picture, shift)[30:230, 30:230] for shift in shifts])
    aligned = eg.align_stack(stack, model=model)
    places = [aligned.to_aligned(z, 100 + shift) for z, shift in enumerate(shifts)]
    assert np.ptp(places, axis=0).max() < 0.15


@pytest.mark.parametrize(("slide", "is_the_tissues"), [(0.4, True), (2.0, False)])
def test_a_block_face_does_not_follow_slanted_tissue_but_does_follow_the_stage(
    slide, is_the_tissues
):
    count = 24
    block = texture((count, 260, 260), sigma=(1, 3, 3)).astype(float)
    jitter = np.random.default_rng(0).normal(0, 2, (count, 2))
    moves = jitter + np.arange(count)[:, None] * [slide, 0]
    stack = np.array(
        [ndimage.shift(*pair)[60:240, 40:220] for pair in zip(block, moves, strict=True)]
    )
    aligned = eg.align_stack(stack, model="shift")
    to_undo = jitter if is_the_tissues else moves
    places = np.array([aligned.to_aligned(z, 90 + move) for z, move in enumerate(to_undo)])
    assert places[:, 0].std() < 1.4  # The slide alone would give 2.8 or more.
    assert ("only jitter" in str(aligned)) == is_the_tissues


def test_colour_scans_of_differing_sizes_are_saved_and_open_again(tmp_path, capsys):
    stack, to_tissue = loose(4)
    (tmp_path / "scans").mkdir()
    for z, section in enumerate(stack):
        scan = np.dstack([section, section, 255 - section // 2])[: 256 - 15 * z, : 200 + 15 * z]
        (tmp_path / f"scans/{z}.png").write_bytes(imagecodecs.png_encode(scan.copy()))
    arguments = ["align-stack", str(tmp_path / "scans"), str(tmp_path / "out"), "--keep-colour"]
    assert main(arguments) == 0
    assert "Aligned 4 of 4" in capsys.readouterr().out
    assert main(arguments) == 1
    assert "--overwrite" in capsys.readouterr().err
    aligned = eg.open_alignment(tmp_path / "out")
    assert steps(aligned, to_tissue, range(4)).max() < 1.5
    assert aligned.volume.shape[3] == 3
    np.testing.assert_array_equal(eg.open_volume(tmp_path / "out"), aligned.volume)
    assert {path.name for path in tmp_path.iterdir()} == {"scans", "out"}


def test_an_archive_with_a_missing_section_is_aligned(tmp_path):
    stack, to_tissue = loose(4)
    for z in (0, 1, 3):
        for y, x in np.ndindex(2, 2):
            tile = stack[z, 116 * y :, 116 * x :][:140, :140]
            add(tmp_path, f"{z}_{y}{x}.tif", z, placed(116 * y, 116 * x), tile)
    aligned = eg.align_stack(tmp_path)
    assert findings(aligned) == {2: "lost"}
    assert steps(aligned, to_tissue, [0, 1, 3]).max() < 2.5


def test_bad_input_is_named(turned):
    stack, _, aligned = turned
    for call, message in [
        (lambda: eg.align_stack(stack, model="bendy"), "Unknown model 'bendy'"),
        (lambda: eg.align_stack(stack[:1]), "one section"),
        (lambda: aligned.to_aligned(6, [(0, 0)]), "from 0 to 5"),
        (lambda: aligned.to_source(0, [(0, 0, 0)]), r"pairs \(y, x\)"),
        (lambda: aligned.apply(stack[:, 1:]), "6 x 255 x 256"),
    ]:
        with pytest.raises(eg.EmgradError, match=message):
            call()


def test_a_real_stack_that_is_damaged(shared, kasthuri):
    oracle = runpy.run_path(shared / "oracles/sections.py")
    stack = np.asarray(eg.open_volume(kasthuri)[:16, 256:768, 256:768])
    sections, truth = oracle["distort"](stack, "damaged", 0)
    aligned = eg.align_stack(sections, model="elastic")
    error = oracle["error"](
        truth, aligned.to_aligned, eg.align_stack(stack, model="elastic").to_aligned
    )
    assert error["neighbour"] < 2.2
    assert error["worst"] < 5
    assert error["drift"] < 3
    statuses = aligned.table["status"][[4, 8, 11, 12]].tolist()
    assert statuses == ["blank", "doubled", "folded", "dirty"]
