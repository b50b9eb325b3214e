import errno
import gc
import tracemalloc

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad.volume import RawArray

from support.reference import direct_solve, poisson_system, rms
from support.stacks import noise, tissue

DISCRETIZATIONS = ["constant", "hybrid", "linear"]
TIGHT = {"tolerance": 1e-10, "precision": "float64"}


def solved(*problem, **options):
    return np.asarray(eg.solve_poisson(*problem, **options).volume)


def gradients_of(volume):
    return [np.diff(volume, axis=axis, append=np.nan) for axis in range(3)]  # the last is unused


@pytest.mark.slow
@settings(max_examples=100)
@given(
    st.tuples(*[st.sampled_from([1, 2, 3, 4, 7, 12, 17])] * 3),
    st.sampled_from(DISCRETIZATIONS),
    st.tuples(*[st.sampled_from([0, 0.1, 1, 30, "varying"])] * 3),
    st.sampled_from([0.001, 2, "varying"]),
    st.tuples(*[st.booleans()] * 3),
)
def test_small_problems_agree_with_a_direct_solve(
    shape, discretization, weights, alpha, given_axes
):
    random = np.random.default_rng(0)
    values = random.normal(size=shape)
    gradients = [random.normal(size=shape) if given else None for given in given_axes]
    weights = [np.maximum(random.normal(1, 1, shape), 0) if w == "varying" else w for w in weights]
    alpha = random.uniform(0.01, 1, shape) if alpha == "varying" else alpha
    matrix, side = poisson_system(values, gradients, alpha, weights, discretization == "linear")
    result = solved(
        values, gradients, alpha=alpha, weights=weights, discretization=discretization, **TIGHT
    )
    np.testing.assert_allclose(result.ravel(), direct_solve(matrix, side), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("discretization", DISCRETIZATIONS)
@pytest.mark.parametrize("shape", [(11, 263, 259), (700, 21, 22), (1, 300, 301), (3, 2, 3001)])
def test_a_volume_is_recovered_from_its_gradients_and_its_mean(shape, discretization):
    truth = tissue(shape)
    solution = eg.solve_poisson(
        np.full(shape, 7.0), gradients_of(truth), discretization=discretization, **TIGHT
    )
    assert solution.converged
    assert len(solution.residuals) <= 16
    np.testing.assert_allclose(solution.volume, truth - truth.mean() + 7, atol=1e-4)


def test_without_a_z_weight_each_slice_keeps_its_own_mean():
    values = noise((5, 40, 33), float)
    expected = np.broadcast_to(values.mean(axis=(1, 2), keepdims=True), values.shape)
    result = solved(values, weights=(0, 1, 1), tolerance=1e-12, precision="float64")
    np.testing.assert_allclose(result, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("discretization", DISCRETIZATIONS)
@pytest.mark.parametrize("varying", [False, True])
def test_the_reported_residual_is_the_true_one(discretization, varying):
    values, gradients = noise((9, 30, 31), float), list(noise((3, 9, 30, 31), float, 1))
    alpha = 0.01 + abs(values) / 1000 if varying else 0.01
    solution = eg.solve_poisson(
        values, gradients, alpha=alpha, discretization=discretization, precision="float64"
    )
    matrix, side = poisson_system(values, gradients, alpha, (0.1, 1, 1), discretization == "linear")
    residual = side - matrix @ np.asarray(solution.volume).ravel()
    assert len(solution.residuals) == 2
    assert solution.residuals[-1] == pytest.approx(rms(residual) / rms(side), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("discretization", DISCRETIZATIONS)
def test_jumps_of_a_million_and_walls_of_zero(discretization):
    shape = (8, 36, 40)
    values, blobs = noise(shape, float), ndimage.gaussian_filter(noise(shape, float, 1), 2) > 0
    weight = np.where(blobs, 1e3, 1e-3)
    weight[:, :, 20] = 0
    alpha = np.zeros(shape)
    alpha[:, ::9, ::9] = 1
    weights = (weight + 1e-3, weight + 1e-3, weight)
    matrix, side = poisson_system(values, [None] * 3, alpha, weights, discretization == "linear")
    options = {"discretization": discretization, "precision": "float64", "cycles": 600}
    result = solved(values, alpha=alpha, weights=weights, tolerance=1e-9, **options)
    np.testing.assert_allclose(result.ravel(), direct_solve(matrix, side), atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::napari_emgrad.EmgradWarning")
@pytest.mark.parametrize("precision", ["float16", "float32", "float64"])
def test_cycling_on_and_on_does_no_harm_to_a_singular_problem(precision):
    truth, across = tissue((6, 40, 41)), np.ones((6, 40, 41))
    across[:, :, 15] = 0
    options = {"weights": (0.1, 1, across), "cycles": 60, "precision": precision}
    result = solved(np.zeros_like(truth), gradients_of(truth), **options)
    assert abs(result).max() < 200
    for side in (np.s_[..., :16], np.s_[..., 16:]):
        assert np.std(result[side] - truth[side]) < 0.01


def test_a_voxel_that_nothing_ties_keeps_its_value():
    values, weight, alpha = noise((6, 20, 21), float), np.ones((6, 20, 21)), np.ones((6, 20, 21))
    weight[2:4, 9:11, 9:11] = alpha[3, 10, 10] = 0
    assert (
        solved(values, alpha=alpha, weights=[weight] * 3, **TIGHT)[3, 10, 10] == values[3, 10, 10]
    )


@pytest.mark.slow
@pytest.mark.parametrize("discretization", DISCRETIZATIONS)
@pytest.mark.parametrize("weights", [(0.1, 1, 1), (0, 1, 1), "varying"])
def test_streaming_and_threads_give_the_same_answer(discretization, weights, monkeypatch):
    values = noise((24, 260, 257), "f4")
    options = {"alpha": 0.01, "discretization": discretization, "cycles": 2}
    options["weights"] = (0.1, 1, 1 + abs(values) / 50) if weights == "varying" else weights
    expected, writes, write = solved(values, workers=1, **options), [], RawArray.write
    monkeypatch.setattr(RawArray, "write", lambda *call: writes.append(1) or write(*call))
    monkeypatch.setattr("napari_emgrad.jobs._job.Job.try_hold", lambda *_: False)
    np.testing.assert_allclose(solved(values, workers=3, **options), expected, atol=1e-5, rtol=0)
    assert writes


@pytest.mark.slow
def test_memory_holds_its_limit_at_ten_times_the_slices():
    limit = 40_000_000  # a quarter of so small a limit is for buffers
    for depth in (12, 12, 120):
        values = noise((depth, 256, 256))
        tracemalloc.start()
        eg.solve_poisson(values, alpha=0.01, memory=limit)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < limit / 3 < 4 * values.size


@pytest.mark.parametrize("scale", [1e-9, 257, 1e9])
def test_half_precision_neither_overflows_nor_vanishes(scale):
    truth = tissue((9, 70, 80)) * scale
    result = solved(np.zeros_like(truth), gradients_of(truth), precision="float16", cycles=3)
    assert result.dtype == np.float32
    assert rms(result - (truth - truth.mean())) < 0.05 * scale


def test_colour_is_solved_per_channel():
    values, alpha = noise((4, 20, 21, 3)), abs(noise((4, 20, 21), float))
    result = solved(values, alpha=alpha)
    for channel in range(3):
        np.testing.assert_array_equal(
            result[..., channel], solved(values[..., channel], alpha=alpha)
        )


def test_it_stops_at_the_tolerance_or_says_that_it_has_not():
    values = noise((9, 50, 60), float)
    residuals = eg.solve_poisson(values, alpha=0.01, tolerance=1e-7, precision="float64").residuals
    assert residuals[-1] <= 1e-7 < residuals[-2]
    with pytest.warns(eg.EmgradWarning, match="not converged: after 1 cycle.*more cycles"):
        assert not eg.solve_poisson(values, alpha=0.01, tolerance=1e-7, cycles=1).converged
    with pytest.warns(eg.EmgradWarning, match="Rounding limits it"):
        assert len(eg.solve_poisson(values, alpha=0.01, tolerance=1e-14).residuals) < 30


def with_one(value):
    array = np.ones((3, 5, 6))
    array[1, 2, 3] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": -1}, "alpha must be"),
        ({"alpha": with_one(-1)}, "slice 1: alpha must be finite and not negative.*y 2, x 3"),
        ({"weights": (1, np.inf, 1)}, "the y weight must be"),
        ({"weights": (1, 1, with_one(np.nan))}, "the x weight must be finite"),
        ({"weights": (1, 1)}, "three entries"),
        ({"weights": (np.ones((3, 5, 5)), 1, 1)}, "shape of the z weight, 3 x 5 x 5"),
        ({"gradients": (None, with_one(np.inf), None)}, "the y gradient must be finite"),
        ({"gradients": (np.ones((2, 5, 6)), None, None)}, "shape of the z gradient"),
        ({"values": with_one(np.nan)}, "values must be finite"),
        ({"values": with_one(1e30), "weights": (1e30,) * 3}, "exceed the range of float32"),
        ({"discretization": "cubic"}, "discretization"),
        ({"precision": "half"}, "precision"),
        ({"cycles": 0}, "cycles"),
        ({"tolerance": -1}, "tolerance"),
        ({"memory": "100B"}, "Raise --memory"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(eg.EmgradError, match=message):
        eg.solve_poisson(**{"values": with_one(1), **arguments})


@pytest.mark.skipif(not hasattr(psutil.Process, "num_fds"), reason="counts file descriptors")
@pytest.mark.parametrize("end", ["success", "cancel", "full disk"])
def test_scratch_files_go_on_success_error_and_cancel(end, monkeypatch, cache):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def progress(stage, done, total):
        counts.append(psutil.Process().num_fds())
        if stage.startswith("Cycle 2") and end == "cancel":
            raise KeyboardInterrupt
        if stage.startswith("Cycle 2") and end == "full disk":
            monkeypatch.setattr(RawArray, "write", full)

    monkeypatch.setattr("napari_emgrad.jobs._job.Job.try_hold", lambda *_: False)
    gc.collect()
    counts, values = [psutil.Process().num_fds()], noise((9, 40, 40), float)
    if end == "success":
        solution = eg.solve_poisson(values, alpha=abs(values), progress=progress)
        assert psutil.Process().num_fds() == counts[0] + 1  # the solution itself
        del solution
    else:
        expected = (
            (KeyboardInterrupt, None)
            if end == "cancel"
            else (eg.EmgradError, "disk is full.*EMGRAD_CACHE")
        )
        with pytest.raises(expected[0], match=expected[1]):
            eg.solve_poisson(values, alpha=abs(values), progress=progress)
    assert max(counts) > counts[0] + 5
    assert psutil.Process().num_fds() == counts[0]
    assert not list(cache.iterdir())
