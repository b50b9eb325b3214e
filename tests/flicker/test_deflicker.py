import gc
import tracemalloc

import dask.array as da
import numpy as np
import psutil
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad.flicker import (
    DeflickerOptions,
    Tuner,
    apply_correction,
    fill_gaps,
    measure,
    solve,
)
from napari_emgrad.intensity import choose_grid
from napari_emgrad.jobs import Job
from napari_emgrad.volume import Level, VolumeData, as_volume_data

from support.reference import eigen_deflicker, halved, rms, sparse_deflicker
from support.stacks import Counting, flickering, noise, save_slices, tissue


def run(stack, **options):
    return np.asarray(eg.deflicker(stack, **options))


def assert_within_the_promise(result, expected):
    assert rms(result - expected) <= 0.25
    assert abs(result - expected).max() <= 2


@pytest.mark.slow
@given(st.tuples(*[st.integers(1, 9)] * 3), st.floats(1e-4, 1), st.floats(0.01, 10))
def test_exact_solves_the_papers_equations(shape, alpha, beta_z):
    stack = noise(shape, float)
    diffused, screened = sparse_deflicker(stack, alpha, beta_z)
    options = {"alpha": alpha, "beta_z": beta_z}
    np.testing.assert_allclose(run(stack, method="exact", **options), screened, atol=1e-6)
    np.testing.assert_allclose(run(stack, diffuse_only=True, **options), diffused, atol=1e-6)
    np.testing.assert_allclose(eigen_deflicker(stack, alpha, beta_z), screened, atol=1e-6)


def hard_case(kind, shape):
    random = np.random.default_rng(0)
    if kind == "blobs":
        return 255 * (ndimage.gaussian_filter(random.normal(size=shape), (0, 4, 4)) > 0)
    if kind == "scan lines":
        return np.broadcast_to(noise((*shape[:2], 1)), shape)
    stack = noise(shape) if kind == "noise" else flickering(shape)
    if kind == "margins":
        for plane in stack:
            plane[: random.integers(40)] = plane[:, : random.integers(40)] = 0
    return stack


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.sampled_from(["flicker", "noise", "blobs", "scan lines", "margins"]),
    st.tuples(st.integers(1, 9), *[st.sampled_from([1, 7, 67, 131, 256, 307, 401, 499])] * 2),
    st.sampled_from([1e-5, 1e-4, 0.001, 0.003, 0.01, 0.02, 0.5]),
    st.sampled_from([0.01, 0.1, 1]),
)
def test_fast_is_close_to_exact_at_any_shape(kind, shape, alpha, beta_z):
    stack = hard_case(kind, shape).astype("f4")
    result = run(stack, alpha=alpha, beta_z=beta_z, nodata=None)
    assert_within_the_promise(result, eigen_deflicker(stack, alpha, beta_z))


def test_planted_offsets_are_removed_and_the_tissue_is_kept():
    clean = np.broadcast_to(tissue((1, 300, 310)), (8, 300, 310))
    offsets = np.array([9, -20, 3, 0, 15, -7, 1, -1.0])[:, None, None]
    np.testing.assert_allclose(run(clean + offsets), clean, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", ">i2", "u4", "i8", "f2", "f4", "f8"])
def test_each_type_is_rounded_once_and_kept(dtype):
    stack = (flickering((4, 150, 140)) // 2).astype(dtype)
    result = run(stack, method="exact")
    assert result.dtype == stack.dtype.newbyteorder("=")
    tolerance = {"f2": 0.04, "f4": 1e-3, "f8": 1e-8}.get(dtype, 0.501)
    np.testing.assert_allclose(result, eigen_deflicker(stack), atol=tolerance, rtol=0)


def test_the_clipped_share_is_counted_with_or_without_a_pass(tmp_path):
    stack = noise((4, 90, 80)) // np.array([1, 2, 1, 4], "u1")[:, None, None]
    exact = np.round(eigen_deflicker(stack))
    for use in (lambda v: None, np.asarray, lambda v: eg.write_volume(v, tmp_path / "a.zarr")):
        volume = eg.deflicker(stack, method="exact")
        use(volume)
        np.asarray(volume.levels[0][0])
        assert volume.clipped_share == pytest.approx(np.mean((exact < 0) | (exact > 255)), abs=1e-4)
    assert volume.clipped_share > 0.05
    assert abs(np.asarray(volume) - np.clip(exact, 0, 255)).max() <= 1


def test_colour_is_corrected_per_channel_and_alpha_is_kept():
    stack = np.stack([flickering((4, 90, 80), seed=seed) for seed in range(4)], axis=-1)
    result = run(stack, match_contrast=True)
    for channel in range(3):
        np.testing.assert_array_equal(
            result[..., channel], run(stack[..., channel], match_contrast=True)
        )
    np.testing.assert_array_equal(result[..., 3], stack[..., 3])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"alpha": 0.01, "match_contrast": True}, {"diffuse_only": True}]
)
@pytest.mark.parametrize("shape", [(9, 301, 270), (40, 33, 20), (2, 1, 50)])
def test_multigrid_is_close_to_exact(shape, options):
    stack = flickering(shape, "f4")
    assert (
        rms(run(stack, method="multigrid", **options) - run(stack, method="exact", **options)) < 0.1
    )


@pytest.mark.parametrize("method", ["fast", "exact", "multigrid"])
def test_what_cannot_flicker_is_unchanged(method):
    stack = flickering((3, 300, 290))
    np.testing.assert_array_equal(run(stack[:1], method=method), stack[:1])
    np.testing.assert_array_equal(run(stack[0], method=method), stack[:1])
    np.testing.assert_array_equal(run(stack, beta_z=0, method=method), stack)


def test_match_contrast_recovers_planted_gains_despite_dirt():
    clean = np.broadcast_to(tissue((1, 300, 310)), (7, 300, 310))
    gains = np.array([1, 0.6, 1.4, 1, 0.8, 1.2, 1])[:, None, None]
    stack = 128 + gains * (clean - 128) + np.arange(-3, 4)[:, None, None]
    assert rms(run(stack) - clean) > 4
    np.testing.assert_allclose(run(stack, match_contrast=True), clean, atol=1e-6)
    stack[1, :3] = 5000.0 + noise((3, 310))  # thirty times the slice's standard deviation
    result = run(stack, match_contrast=True, alpha=1e-9)
    assert result[1, 50:].std() == pytest.approx(clean[1, 50:].std(), rel=0.05)


def test_match_contrast_leaves_blank_slices_finite():
    stack = flickering((4, 50, 50), "f4")
    stack[2] = 0
    assert np.isfinite(run(stack, match_contrast=True)).all()


@pytest.fixture(scope="module")
def corrected():
    stack = flickering((3, 1101, 1303), "f4")
    volume = eg.deflicker(stack)
    return volume, np.asarray(volume)


@pytest.mark.slow
@given(st.data())
def test_any_box_equals_that_part_of_the_whole(corrected, data):
    volume, whole = corrected
    box = tuple(data.draw(st.slices(size)) for size in whole.shape)
    np.testing.assert_allclose(volume.levels[0][box], whole[box], atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"alpha": "paper"}, {"method": "exact"}])
def test_coarse_levels_match_the_halved_result(options):
    volume = eg.deflicker(flickering((3, 301, 8303), "f4"), **options)
    expected = np.asarray(volume)
    assert len(volume.levels) == 6
    for level in volume.levels[1:]:
        expected = halved(expected)
        assert rms(np.asarray(level) - expected) < 0.25
        np.testing.assert_allclose(level[1, 3:9, 100:], np.asarray(level)[1, 3:9, 100:], atol=1e-4)


def test_stored_levels_that_are_reduced_in_z():
    stack = flickering((6, 300, 300), "f4")
    stored = [as_volume_data(a).source for a in (stack, halved((stack[::2] + stack[1::2]) / 2))]
    volume = eg.deflicker(eg.Volume(VolumeData.of([Level(stored[0]), Level(stored[1], (2, 2, 2))])))
    whole = np.asarray(volume)
    assert rms(np.asarray(volume.levels[1]) - halved((whole[::2] + whole[1::2]) / 2)) < 0.05


def test_the_result_is_lazy_and_the_stack_is_read_once():
    array = Counting(data=flickering((6, 300, 290)))
    volume = eg.deflicker(array, match_contrast=True)
    assert array.voxels == array.data.size
    np.asarray(volume.levels[0][2, 10:20, 30:50])
    assert array.voxels == array.data.size + 200


def test_only_the_first_of_the_four_steps_reads_the_image():
    stack = flickering((6, 300, 290))
    stack[2] = 0
    array = Counting(data=stack)
    data = as_volume_data(array)
    options = DeflickerOptions(match_contrast=True)
    job = Job()
    grid = choose_grid(stack.shape, options.cell_width(stack.shape))
    measured = measure(data, grid, "auto", job, with_contrast=True)
    assert array.voxels == stack.size
    assert measured.missing.share == pytest.approx(1 / 6)
    volume = apply_correction(data, solve(fill_gaps(measured, job), options, job))
    assert array.voxels == stack.size
    np.testing.assert_array_equal(volume, run(stack, match_contrast=True))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fast", "exact"])
@pytest.mark.parametrize("shape", [(4, 701, 603), (700, 70, 67)])
def test_strips_and_spilling_change_nothing_and_hold_the_limit(tmp_path, method, shape):
    stack = flickering(shape, "f4")
    np.save(tmp_path / "in.npy", stack)
    options = {"method": method, "match_contrast": shape[0] > 4, "alpha": "paper"}
    expected, limit = run(stack, **options), 1_500_000
    eg.write_volume(stack[:1], tmp_path / "imports.tif")
    tracemalloc.start()
    volume = eg.deflicker(eg.open_volume(tmp_path / "in.npy"), memory=limit, **options)
    eg.write_volume(volume, tmp_path / "out.tif", memory=limit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < limit < stack.nbytes / 4
    np.testing.assert_allclose(eg.open_volume(tmp_path / "out.tif"), expected, atol=1e-4, rtol=0)


def test_any_array_is_accepted_and_left_alone():
    stack = flickering((5, 300, 290), "f4")
    original, expected = stack.copy(), run(stack)
    chunked = zarr.create_array({}, data=stack, chunks=(2, 64, 100))
    for image in (da.from_array(stack, (1, 100, 90)), chunked, np.asfortranarray(stack)):
        np.testing.assert_array_equal(run(image, memory="4MB"), expected)
    run(stack, method="exact")
    np.testing.assert_array_equal(stack, original)


@pytest.mark.skipif(not hasattr(psutil.Process, "num_fds"), reason="counts file descriptors")
@pytest.mark.parametrize("stop", ["Reading", "Diffusing", None])
def test_scratch_space_is_given_back(cache, stop):
    def cancel(stage, done, total):
        counts.append(psutil.Process().num_fds())
        if stage == stop:
            raise KeyboardInterrupt

    stack = np.stack([flickering((9, 100, 100))] * 3, axis=-1)
    gc.collect()
    counts = [psutil.Process().num_fds()]
    try:
        eg.deflicker(stack, method="exact", memory="1MB", progress=cancel)
    except KeyboardInterrupt:
        counts.append(psutil.Process().num_fds())
    else:
        counts.append(psutil.Process().num_fds())
    assert max(counts) > counts[0] == counts[-1]
    assert not list(cache.iterdir())


def test_scratch_space_is_checked_first():
    with pytest.raises(eg.EmgradError, match=r"of scratch space.*EMGRAD_CACHE"):
        eg.deflicker(np.broadcast_to(np.uint8(1), (10**5,) * 3))


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("method", ["fast", "exact"])
def test_values_that_are_not_finite_name_their_file(tmp_path, value, method):
    stack = flickering((4, 300, 300), "f4")
    stack[2, -1, -1] = value
    with pytest.raises(eg.EmgradError, match=r"s2\.tif: holds NaN or infinite"):
        eg.deflicker(eg.open_volume(save_slices(tmp_path, stack)), method=method, nodata=None)


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0},
        {"alpha": np.nan},
        {"alpha": "strong"},
        {"beta_z": -1},
        {"method": "slow"},
        {"nodata": "zeros"},
        {"nodata": -1},
        {"nodata": np.zeros((2, 5, 6))},
        {"workers": 0},
        {"memory": "lots"},
    ],
)
def test_bad_options(options):
    with pytest.raises(eg.EmgradError, match=next(iter(options))):
        eg.deflicker(noise((2, 5, 5)), **options)


@pytest.mark.slow
@pytest.mark.parametrize("cheap_cells", [2**28, 1000])
def test_the_tuner_reads_once_for_many_settings(monkeypatch, cheap_cells):
    monkeypatch.setattr("napari_emgrad.flicker._tuner._CHEAP_CELLS", cheap_cells)
    stack = flickering((6, 499, 401), "f4")
    array = Counting(data=stack)
    tuner = Tuner(as_volume_data(array))
    choices = [
        DeflickerOptions(),
        DeflickerOptions(0.002, 1),
        DeflickerOptions(1e-4),
        DeflickerOptions(match_contrast=True),
    ]
    trials = [tuner.run(choice, Job()) for choice in choices]
    assert array.voxels < 1.1 * stack.size
    trials.append(tuner.run(DeflickerOptions(0.01), Job()))
    for choice, trial in zip([*choices, DeflickerOptions(0.01)], trials, strict=True):
        options = {"alpha": choice.alpha, "beta_z": choice.beta_z, "method": "exact"}
        expected = run(stack, match_contrast=choice.match_contrast, **options)
        assert_within_the_promise(np.asarray(trial.volume), expected)
        for whole, brightness in zip((stack, expected), trial.brightness, strict=True):
            np.testing.assert_allclose(brightness, whole.mean(axis=(1, 2), dtype=float), atol=0.01)
