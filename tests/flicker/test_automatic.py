"""alpha="auto" is judged against stacks whose flicker was planted, so that the truth is known."""

import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.flicker import DeflickerOptions, Tuner
from napari_emgrad.jobs import Job
from napari_emgrad.kernels.spread import block_spreads
from napari_emgrad.volume import as_volume_data

from support.archives import add, placed
from support.reference import step
from support.stacks import Counting

SHAPE = (40, 160, 192)
NOTHING_FOUND = "No flicker was found, so nothing was changed."


def steady(shape=SHAPE, seed=0):
    """Tissue whose slices have means of their own, as real ones do."""
    noise = np.random.default_rng(seed).normal(size=shape)
    texture = ndimage.gaussian_filter(noise, (1.5, 2, 2), mode="wrap")  # alike at the ends too
    return (128 + 25 * texture / texture.std()).astype("f4")


def per_slice(spread, depth=SHAPE[0], seed=1):
    values = np.random.default_rng(seed).normal(0, spread, (depth, 1, 1))
    return values - values.mean()


def smooth(spread, widths, seed=2):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), (0, *widths))
    field -= field.mean(axis=0)
    return spread * field / field.std()


def error(result, truth):
    return np.std(np.asarray(result, float) - truth)


def auto(stack, **options):
    return eg.deflicker(stack, alpha="auto", **options)


def with_outline(tissue):
    z, y, x = np.ogrid[tuple(slice(-1, 1, size * 1j) for size in tissue.shape)]
    resin = np.random.default_rng(3).normal(210, 3, tissue.shape)
    return np.where(z**2 + 1.2 * (y**2 + x**2) < 1, tissue, resin).astype("f4")


def with_vessel(tissue):
    z, y, x = np.indices(tissue.shape)
    return np.where(np.hypot(y - 40 - 2 * z, x - 90) < 25, 230 + tissue / 20, tissue)


def with_gradient_of_stain(tissue):
    return tissue + np.linspace(-30, 30, len(tissue), dtype="f4")[:, None, None]


REAL_CHANGES = [np.asarray, with_outline, with_vessel, with_gradient_of_stain]
RAMP = np.linspace(-1, 1, SHAPE[2])
FLICKERS = {
    "offsets": lambda tissue: tissue + per_slice(10),
    "patches": lambda tissue: tissue + smooth(6, (25, 25)),
    "rows": lambda tissue: tissue + smooth(5, (8, 0))[:, :, :1],
    "columns": lambda tissue: tissue + smooth(5, (0, 8))[:, :1],
    "contrast": lambda tissue: 128 + (tissue - 128) * np.exp(per_slice(0.2)),
    "uneven contrast": lambda tissue: 128 + (tissue - 128) * np.exp(per_slice(0.3) * RAMP),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", REAL_CHANGES)
@pytest.mark.parametrize("seed", [0, 1])
def test_real_change_is_kept(change, seed):
    stack = change(steady(seed=seed))
    assert error(auto(stack), stack) < 0.5
    assert error(eg.deflicker(stack), stack) > 0.5  # A fixed strength does not keep it.


@pytest.mark.parametrize("kind", FLICKERS)
def test_most_of_each_kind_of_flicker_is_removed(kind):
    truth = steady()
    stack = FLICKERS[kind](truth)
    assert error(auto(stack), truth) < 0.5 * error(stack, truth)


@pytest.mark.parametrize("change", REAL_CHANGES[1:])
def test_flicker_is_told_from_a_real_change_in_the_same_stack(change):
    truth = change(steady())
    assert error(auto(truth + per_slice(10)), truth) < 3.5


@pytest.mark.parametrize("seed", range(4))
def test_the_stack_as_a_whole_keeps_its_contrast(seed):
    truth = steady()[:16]
    result = auto(128 + (truth - 128) * np.exp(per_slice(0.2, 16, seed)))
    assert np.std(result) == pytest.approx(truth.std(), rel=0.015)


def test_dark_organelles_that_come_and_go_are_not_taken_for_offsets():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 2, mode="wrap")
    thresholds = 1.5 + 0.2 * np.sin(np.arange(SHAPE[0]) / 2)[:, None, None]
    truth = np.where(noise / noise.std() > thresholds, 40, 160) + steady() / 4
    left_over = (np.asarray(auto(truth + per_slice(10))) - truth).mean(axis=(1, 2))
    assert left_over.std() < 0.6 * truth.mean(axis=(1, 2)).std()


def test_bad_slices_are_named_and_the_others_spared():
    truth = steady()
    stack = truth.copy()
    stack[12] += 30
    stack[27] -= 20 + 15 * RAMP
    result = auto(stack)
    assert result.summary.endswith("Slices 12 and 27 were far off.")
    assert result.table["brightness"][[12, 27]].tolist() == pytest.approx([30, -20], abs=1)
    assert result.table["unevenness"][27] == pytest.approx(15 * RAMP.std(), abs=1.5)
    assert abs(np.delete(np.asarray(result) - truth, [12, 27], axis=0)).mean() < 0.5


def test_the_table_and_the_summary_give_what_was_planted():
    offsets = per_slice(10)
    gains = np.exp(per_slice(0.15, seed=5))
    result = auto(128 + (steady() - 128) * gains + offsets)
    assert result.table["slice"].tolist() == list(range(SHAPE[0]))
    assert error(result.table["brightness"], offsets.ravel()) < 1.5
    np.testing.assert_allclose(result.table["contrast"], gains.ravel(), rtol=0.05)
    brightness = float(re.search(r"between slices by ([\d.]+) grey", result.summary)[1])
    contrast = float(re.search(r"Contrast varied by ([\d.]+)%", result.summary)[1])
    assert brightness == pytest.approx(offsets.std(), rel=0.1)
    assert contrast == pytest.approx(100 * gains.std(), rel=0.15)


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8"])
def test_a_steady_stack_comes_back_exactly(dtype):
    stack = steady().astype(dtype)
    result = auto(stack)
    assert result.summary == NOTHING_FOUND
    np.testing.assert_array_equal(result, stack, strict=True)


@pytest.mark.parametrize(("scale", "dtype"), [(200, "u2"), (1e-6, "f4"), (1e12, "f8")])
def test_the_scale_of_the_values_does_not_matter(scale, dtype):
    stack = FLICKERS["contrast"](steady()).clip(20) + per_slice(5, seed=7)
    scaled = np.asarray(auto((scale * stack).astype(dtype))) / scale
    assert error(scaled, np.asarray(auto(stack))) < 0.05


def test_each_colour_is_corrected_by_itself():
    truth = np.stack([steady(seed=seed) for seed in range(3)], axis=-1)
    stack = truth.copy()
    stack[..., 1] += per_slice(10)
    result = auto(stack)
    np.testing.assert_array_equal(np.asarray(result)[..., ::2], truth[..., ::2])
    assert error(np.asarray(result)[..., 1], truth[..., 1]) < 1.5
    assert error(result.table["brightness"], per_slice(10).ravel()) < 1.5


def test_channels_that_show_one_picture_gain_no_false_colours():
    tissue = FLICKERS["patches"](with_vessel(steady()))
    stack = np.stack([tissue, 20 + 0.8 * tissue, tissue + steady(seed=1) / 4], axis=-1)
    stack[..., 0] += per_slice(5)  # The white balance flickers too.
    change = np.asarray(auto(stack)) - stack
    tints = change - change[..., 1:2]
    assert change.std(axis=(1, 2)).mean() > 2
    assert tints.std(axis=(1, 2)).max() < 0.01
    assert error(tints[:, 0, 0, 0], -per_slice(5).ravel()) < 1


@pytest.mark.parametrize("margin", [0, 30])
def test_a_slice_that_is_out_of_place_is_named_and_keeps_its_tissue(margin):
    noise = np.random.default_rng(0).normal(size=SHAPE[1:])
    stack = FLICKERS["patches"](steady()) + 200 * ndimage.gaussian_filter(noise, 2)
    assert not auto(stack).table["shifted"].any()
    stack[19] = np.roll(stack[19], 30, axis=0)
    stack[19, :margin] = 0
    result = auto(stack)
    assert "not aligned at slices 19 and 20" in result.summary
    assert np.flatnonzero(result.table["shifted"]).tolist() == [19, 20]
    assert result.table["unevenness"][19] < 0.01


@pytest.mark.parametrize("change", REAL_CHANGES)
def test_a_lasting_jump_is_removed_and_named(change):
    truth = change(steady())
    stack = truth.copy()
    stack[25:] += 25
    result = auto(stack)
    assert result.summary.endswith("There was a lasting jump at slice 25.")
    assert error(result, truth) < 1
    assert abs(np.asarray(result)[:25] - truth[:25]).mean() < 0.3


def test_the_step_from_resin_into_a_specimen_is_kept():
    stack = steady()
    stack[:12] = np.random.default_rng(3).normal(210, 3, stack[:12].shape)
    result = auto(stack)
    assert error(result, stack) < 0.5
    assert "jump" not in result.summary


@pytest.mark.parametrize("z", [0, -1])
def test_a_slice_at_an_end_is_corrected_in_full(z):
    truth = steady()[:20]
    stack = truth.copy()
    stack[z] += 25
    assert abs(np.asarray(auto(stack)) - truth).mean(axis=(1, 2)).max() < 2


def test_blank_slices_are_as_if_they_were_not_there():
    tissue = (FLICKERS["patches"](steady()) + per_slice(10))[:12]
    stack = np.zeros((24, *SHAPE[1:]))
    stack[1::2] = tissue
    result, expected = auto(stack), auto(tissue)
    assert result.summary == expected.summary
    np.testing.assert_allclose(np.asarray(result)[1::2], expected, atol=1e-3)
    assert not np.asarray(result)[::2].any()


@pytest.mark.parametrize("present", [0, 3])
def test_blank_slices_do_not_count_towards_the_fewest(present):
    stack = steady((12, 64, 64)) + per_slice(10, 12)
    stack[present:] = 0
    with pytest.warns(eg.EmgradWarning, match="It takes 8 slices that are not blank"):
        result = auto(stack, nodata=0)
    np.testing.assert_array_equal(result, stack)
    assert not result.table["far_off"].any()


@pytest.mark.parametrize(("spread", "allowed"), [(0, 0.8), (10, 2)])
@pytest.mark.slow
def test_margins_and_a_blank_slice_are_left_alone_and_do_no_harm(spread, allowed):
    truth = steady()
    is_there = np.ones(SHAPE, bool)
    for z, (top, right) in enumerate(np.random.default_rng(0).integers(2, 30, (SHAPE[0], 2))):
        is_there[z, :top] = is_there[z, :, -right:] = False
    is_there[17] = False
    result = np.asarray(auto(np.where(is_there, truth + per_slice(spread), 0).astype("f4")))
    assert not result[~is_there].any()
    assert error(result[is_there], truth[is_there]) < allowed


@pytest.mark.slow
def test_a_long_stack_has_no_steps_between_its_windows():
    truth = with_gradient_of_stain(steady((700, 96, 96)))
    left_over = (np.asarray(auto(truth + per_slice(10, 700))) - truth).mean(axis=(1, 2))
    assert left_over.std() < 3
    steps_of_the_tissue = abs(np.diff(truth.mean(axis=(1, 2))))
    assert abs(np.diff(left_over)).max() < 1.3 * steps_of_the_tissue.max()


@pytest.mark.slow
def test_little_memory_shortens_the_windows_and_is_not_exceeded(tmp_path):
    truth = np.tile(steady((100, 160, 192)), (1, 3, 3))
    np.save(tmp_path / "in.npy", (truth + per_slice(10, 100)).astype("f4"))
    auto(truth[:8] + per_slice(10, 8).astype("f4"))  # imports and compiles
    limit = 32_000_000
    tracemalloc.start()
    result = auto(eg.open_volume(tmp_path / "in.npy"), memory=limit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < limit < truth.nbytes / 3
    assert "slices at a time fitted in memory" in result.summary
    assert error(result, truth) < 2


def test_too_little_memory_is_refused_before_reading_and_the_advice_is_enough():
    counted = Counting(data=steady())
    with pytest.raises(eg.EmgradError, match="Raise --memory") as refusal:
        auto(counted, memory="1MB")
    assert counted.voxels == 0
    auto(counted, memory=re.search(r"memory to (.*)\.$", str(refusal.value))[1])


@pytest.mark.slow
def test_an_archive_is_corrected_and_its_gaps_stay_empty(tmp_path):
    truth = steady((16, 160, 192)).clip(40, 215).round()
    for z, plane in enumerate((truth + per_slice(10, 16)).round().astype("u1")):
        add(tmp_path, f"{z}a.tif", z, placed(0, 0), plane[:, :100])
        add(tmp_path, f"{z}b.tif", z, placed(40, 90), plane[40:, 90:])
    result = np.asarray(auto(eg.open_volume(tmp_path)))
    assert not result[:, :40, 100:].any()
    assert error(result[:, 40:], truth[:, 40:]) < 2


def test_too_few_slices_are_left_as_they_are_with_a_warning():
    stack = steady((7, 64, 64)) + per_slice(10, 7)
    with pytest.warns(eg.EmgradWarning, match="It takes 8 slices"):
        result = auto(stack)
    np.testing.assert_array_equal(result, stack)


@pytest.mark.slow
@given(
    shape=st.tuples(st.integers(8, 20), st.integers(1, 40), st.integers(1, 40)),
    texture=st.sampled_from([0, 1e-3, 20]),
    flicker=st.sampled_from([0, 20]),
    seed=st.integers(0, 9),
)
def test_no_small_or_flat_stack_is_made_much_worse(shape, texture, flicker, seed):
    truth = np.random.default_rng(seed).normal(100, texture, shape)
    stack = truth + per_slice(flicker, shape[0], seed)
    assert error(auto(stack, nodata=None), truth) <= error(stack, truth) + 0.5 * texture + 1e-6


@pytest.mark.slow
def test_one_pass_serves_any_box_of_any_level():
    stack = np.tile(FLICKERS["uneven contrast"](steady()), (1, 4, 1)).astype("f4")
    counted = Counting(data=stack)
    result = auto(counted)
    assert counted.voxels == stack.size
    whole = np.asarray(result)
    np.testing.assert_allclose(result[3:9, 17:301, 40:], whole[3:9, 17:301, 40:], atol=1e-3)
    halved = whole.reshape(SHAPE[0], -1, 2, SHAPE[2] // 2, 2).mean(axis=(2, 4))
    assert error(result.levels[1], halved) < 0.2


def test_the_tuner_gives_what_the_function_does():
    stack = FLICKERS["patches"](steady()) + per_slice(10)
    trial = Tuner(as_volume_data(stack)).run(DeflickerOptions(alpha="auto"), Job())
    expected = np.asarray(auto(stack))
    np.testing.assert_allclose(trial.volume, expected, atol=1e-3)
    np.testing.assert_allclose(trial.brightness[1], expected.mean(axis=(1, 2)), atol=0.05)


@pytest.mark.parametrize("alpha", ["auto", 0.001])
def test_the_tuner_fills_gaps_as_the_function_does(alpha):
    stack = with_outline(FLICKERS["patches"](steady()))[8:20]
    stack[stack > 200] = 255
    tuner = Tuner(as_volume_data(stack), nodata=255)
    tuner.run(DeflickerOptions(alpha=0.01), Job())
    trial = tuner.run(DeflickerOptions(alpha=alpha), Job())
    np.testing.assert_allclose(
        trial.volume, eg.deflicker(stack, alpha=alpha, nodata=255), atol=0.01
    )


@pytest.mark.parametrize("options", [{"method": "exact"}, {"diffuse_only": True}])
def test_options_that_need_a_number_are_refused(options):
    with pytest.raises(eg.EmgradError, match="alpha must be a number, and not auto"):
        auto(np.zeros((9, 9, 9)), **options)


def test_the_command_recommends_it_and_reports_what_it_found(tmp_path, capsys):
    np.save(tmp_path / "in.npy", steady())

    def run(*flags):
        paths = [str(tmp_path / name) for name in ("in.npy", "out.tif")]
        assert main(["deflicker", *paths, "--overwrite", *flags]) == 0
        return capsys.readouterr()

    assert run().err.count("--alpha auto") == 1
    assert "--alpha auto" not in run("--alpha", "0.001").err
    assert "--alpha auto" not in run("--method", "exact").err
    assert NOTHING_FOUND in run("--alpha", "auto").out
    assert as_volume_data(eg.open_volume(tmp_path / "out.tif")).steps[-1]["alpha"] == "auto"


@given(st.integers(0, 99), st.sampled_from(["u1", "f8"]), st.booleans())
def test_block_spreads_are_numpys(seed, dtype, with_gaps):
    random = np.random.default_rng(seed)
    picture = random.uniform(0, 255, (18, 20)).astype(dtype)
    skip = random.random(picture.shape) < 0.1 * with_gaps
    blocks = np.ma.array(picture, mask=skip).reshape(3, 6, 4, 5).swapaxes(1, 2).reshape(3, 4, 30)
    differences = blocks - blocks.mean(axis=2, keepdims=True)
    deviations = blocks.std(axis=2)
    leans = (differences * abs(differences)).mean(axis=2) / deviations
    expected = np.where(blocks.count(axis=2) >= 27, [deviations, leans], 0)
    found = block_spreads(picture, (3, 4), skip if with_gaps else None)
    np.testing.assert_allclose(np.moveaxis(found, -1, 0), expected, atol=1e-9)


@pytest.mark.parametrize("name", ["em-vnc-stack1", "em-flyem-medulla-z000-079"])
def test_real_stacks_without_flicker_are_not_changed(shared, name):
    assert auto(eg.open_volume(shared / "data" / name / "raw")).summary == NOTHING_FOUND


def test_a_slice_with_another_tone_curve_gets_the_brightness_of_the_rest(kasthuri):
    stack = np.asarray(eg.open_volume(kasthuri)[:24, :384, :384])
    means = np.asarray(auto(stack)).mean(axis=(1, 2))
    assert means[0] == pytest.approx(means[1:5].mean(), abs=2)


def test_real_flicker_goes(kasthuri):
    assert step(np.asarray(auto(eg.open_volume(kasthuri)))) < 4.6
