"""``sigma="auto"``, against noise that is planted in generated tissue."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.data import shepp_logan_phantom

import napari_emgrad as eg
from napari_emgrad.intensity._noise import estimate_noise, read_sample
from napari_emgrad.jobs import Job
from napari_emgrad.volume import as_volume_data

from support.reference import rms
from support.stacks import Counting, tissue

CLEAN = tissue((4, 96, 96))


def grain(shape=CLEAN.shape, blur=0.0, seed=1):
    """Noise with a standard deviation of 1. A blur shares it between neighbouring pixels."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), (0, blur, blur))
    return noise / noise.std()


def measured(image):
    return estimate_noise(read_sample(as_volume_data(image).source, Job()), 0)


def denoise(image, **options):
    return eg.suppress_gradients(image, sigma="auto", **options)


def chosen(result):
    return as_volume_data(result).steps[-1]["chosen"]


@given(
    shape=st.tuples(st.integers(1, 6), st.integers(80, 130), st.integers(80, 130)),
    level=st.floats(3, 40),
    scale=st.sampled_from([1e-9, 1, 257, 1e9]),
    offset=st.floats(-1e4, 1e4),
    padding=st.integers(0, 100),
    fill=st.sampled_from([0, -5e4, np.nan]),
    seed=st.integers(0, 1000),
)
def test_the_estimate_is_the_planted_noise(shape, level, scale, offset, padding, fill, seed):
    image = scale * (tissue(shape, seed) + level * grain(shape, seed=seed + 1) + offset)
    image = np.pad(image, [(0, 0), (padding, 0), (0, padding)], constant_values=fill)
    assert measured(image) == pytest.approx(scale * level, rel=0.12)


def test_the_sample_of_a_huge_volume_is_small():
    array = Counting((5000, 10**6, 10**6))
    assert read_sample(as_volume_data(array).source, Job())
    assert array.voxels < 10**6


@pytest.mark.parametrize(("level", "blur", "left"), [(5, 0, 0.65), (30, 0, 0.35), (15, 0.5, 0.65)])
def test_the_error_falls(level, blur, left):
    result = denoise(CLEAN + level * grain(blur=blur))
    assert rms(np.asarray(result) - CLEAN) < left * level


def test_no_setting_nearby_is_much_better_than_the_chosen_one():
    noisy = CLEAN + 15 * grain()
    result = denoise(noisy)
    (settings,) = chosen(result)
    del settings["noise"]
    np.testing.assert_allclose(eg.suppress_gradients(noisy, gain=1, **settings), result, atol=1e-3)
    for name in ("sigma", "alpha"):
        for factor in (0.4, 2.5):
            other = settings | {name: factor * settings[name]}
            error = rms(np.asarray(eg.suppress_gradients(noisy, gain=1, **other)) - CLEAN)
            assert rms(np.asarray(result) - CLEAN) < 1.03 * error


def test_an_image_without_noise_is_left_alone():
    assert rms(np.asarray(denoise(CLEAN)) - CLEAN) < 0.3
    for image in (shepp_logan_phantom()[None], np.full((2, 20, 20), 7.0), CLEAN[:, :5, :1]):
        result = denoise(image)
        np.testing.assert_array_equal(result, image)
        assert result.summary == "No noise was found, so none was removed."


@pytest.mark.parametrize(("dtype", "scale"), [("u1", 1), ("i2", -100), ("u2", 200), ("f4", 1e-6)])
def test_every_type_is_denoised_alike(dtype, scale):
    result = denoise((scale * (CLEAN + 10 * grain())).astype(dtype))
    assert result.dtype == dtype
    assert rms(np.asarray(result) / scale - CLEAN) < 5
    assert ("Clipped" in result.summary) == (dtype != "f4")


def test_each_colour_has_its_own_noise():
    image = np.stack([CLEAN + 20 * grain(), CLEAN + 5 * grain(seed=2), 0 * CLEAN], axis=-1)
    result = denoise(image)
    assert [each["noise"] for each in chosen(result)] == pytest.approx([20, 5, 0], rel=0.05)
    assert not np.asarray(result)[..., 2].any()


@pytest.mark.parametrize("fill", [0, np.nan])
def test_missing_data_stays_and_does_not_darken_its_neighbours(fill):
    missing = np.zeros(CLEAN.shape, bool)
    missing[1] = missing[:, :30] = missing[2, 60:70, 60:70] = True
    result = np.asarray(denoise(np.where(missing, fill, CLEAN + 20 * grain())))
    np.testing.assert_array_equal(result[missing], fill)
    beside = ndimage.binary_dilation(missing, np.ones((1, 3, 3))) & ~missing
    assert abs((result - CLEAN)[beside].mean()) < 2
    assert rms((result - CLEAN)[~missing]) < 9


def test_settings_that_are_passed_are_kept_even_if_they_are_the_defaults():
    (settings,) = chosen(denoise(CLEAN + 10 * grain(), alpha=0.001, beta_z=0.1))
    assert (settings["alpha"], settings["beta_z"]) == (0.001, 0.1)


def test_more_strength_removes_more():
    noisy = CLEAN + 10 * grain()
    gentle, strong = (rms(np.asarray(denoise(noisy, strength=s)) - noisy) for s in (0.7, 2))
    assert strong > 1.2 * gentle


@pytest.mark.parametrize(
    "options", [{"sigma": "automatic"}, {"strength": 2}, {"strength": 0, "sigma": "auto"}]
)
def test_bad_settings(options):
    with pytest.raises(eg.EmgradError, match=next(iter(options))):
        eg.suppress_gradients(CLEAN, **options)


def test_infinity_is_refused_with_its_position():
    noisy = CLEAN + grain()
    noisy[2, 5, 7] = np.inf
    with pytest.raises(eg.EmgradError, match="inf at y 5, x 7"):
        denoise(noisy)


def test_the_grain_of_real_tissue_falls(kasthuri):
    def roughness(stack):
        return np.std(stack - ndimage.gaussian_filter(stack.astype(float), (0, 1.5, 1.5)))

    stack = np.asarray(eg.open_volume(kasthuri)[17:22, 256:768, 256:768])
    result = denoise(stack)
    assert roughness(np.asarray(result)) < 0.92 * roughness(stack)
    assert result.clipped_share < 1e-4


def test_only_denoising_takes_an_automatic_sigma():
    with pytest.raises(eg.EmgradError, match="only for the sigma of denoising"):
        eg.diffuse_edge_aware(np.zeros((2, 9, 9)), sigma="auto")
