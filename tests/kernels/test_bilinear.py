"""The kernels that follow lines and interpolate along them, against scipy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_emgrad.archive import Trace
from napari_emgrad.geometry import Warp, whole
from napari_emgrad.kernels.missing import mark_outside_extents
from napari_emgrad.kernels.resample import resample

from support.archives import placed
from support.warps import sampled, source_positions

SHAPE = (9, 150)
CORNER = (-330, -340)
seeds = st.integers(0, 10**6)
turns = st.one_of(st.just(0), st.floats(-2, 2), st.floats(-180, 180))
scales = st.sampled_from([1, 1, 0.99, 1.01, 0.3, 2])


def harsh_picture(dtype, seed):
    """Noise over the whole range of the type, so that any slip shows."""
    is_float = np.dtype(dtype).kind == "f"
    low, high = (-1, 1) if is_float else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.random.default_rng(seed).uniform(low, high, (700, 700)).astype(dtype)


def drawn(picture, warp, box, out, interpolation="linear"):
    trace = Trace.of_box(box, warp)
    resample(picture, CORNER, trace.runs, trace.lines, trace.left, interpolation, out)
    return out


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [
        ("u1", 0.501),
        ("u2", 0.75),
        ("f4", 1e-5),
        pytest.param("i2", 0.75, marks=pytest.mark.slow),
        pytest.param("u4", 0.501, marks=pytest.mark.slow),
        pytest.param("f8", 1e-11, marks=pytest.mark.slow),
    ],
)
@given(turns, scales, seeds)
def test_linear_interpolation_is_scipys(dtype, tolerance, degrees, scale, seed):
    picture = harsh_picture(dtype, seed)
    warp = Warp(placed(*np.random.default_rng(seed).uniform(-5, 5, 2), degrees, scale))
    result = drawn(picture, warp, whole((1, *SHAPE)), np.empty(SHAPE, dtype))
    expected = sampled(picture, source_positions(warp, SHAPE) - np.reshape(CORNER, (2, 1, 1)))
    np.testing.assert_allclose(result, expected, rtol=0, atol=tolerance)


@given(turns, st.integers(0, 149), st.integers(1, 150), st.sampled_from([None, 40, 100]), seeds)
def test_a_box_is_a_part_of_the_whole_and_touches_nothing_else(degrees, left, width, spacing, seed):
    picture, warp = harsh_picture("f4", seed), Warp(placed(0.3, 1.7, degrees))
    if spacing:
        offsets = np.random.default_rng(seed).normal(0, 1, (6, 6, 2)).astype("f4")
        warp = Warp(warp.matrix, offsets, np.array([-100.0, -100, spacing]))
    box = (slice(0, 1), slice(2, 7), slice(left, min(left + width, SHAPE[1])))
    for interpolation in ("linear", "nearest"):
        everything = drawn(picture, warp, whole((1, *SHAPE)), np.empty(SHAPE, "f4"), interpolation)
        result, expected = np.zeros((2, *SHAPE), "f4")
        drawn(picture, warp, box, result[box[1:]], interpolation)
        expected[box[1:]] = everything[box[1:]]
        np.testing.assert_array_equal(result, expected)


@given(turns, st.sampled_from([20, 70, 333, 2000]), seeds)
def test_long_segments_stay_on_the_bent_line(degrees, spacing, seed):
    """At every sixteenth column. Between those, a line is straight even across a node."""
    offsets = np.random.default_rng(seed).normal(0, 2, (7, 7, 2)).astype("f4")
    warp = Warp(placed(3.3, -8.1, degrees), offsets, np.array([-3.0, -3, 1]) * spacing)
    shape = (3, 2500)
    trace = Trace.of_box(whole((1, *shape)), warp)
    points = np.full((2, *shape), np.nan)
    for (_, row, first, stop), line in zip(trace.runs, trace.lines, strict=True):
        points[:, row, first:stop] = line[:, :1] + line[:, 1:] * np.arange(first, stop)
    assert np.isfinite(points).all()
    assert abs(points - source_positions(warp, shape))[..., ::16].max() < 0.0021
    if abs(degrees) < 0.1 and spacing > 100:
        assert len(trace.runs) < points[0].size / 50


@given(st.integers(1, 5), st.integers(0, 30), seeds)
def test_margins_are_what_lies_outside_either_extent(step, depth, seed):
    random, (height, width) = np.random.default_rng(seed), (70, 900)
    rows, columns = (
        np.array(
            [random.integers(0, depth + 1, count), size - random.integers(0, depth + 1, count)]
        )
        for count, size in ((height, width), (width, height))
    )
    y, x = np.arange(height)[:, None], np.arange(width)
    outside = (
        (x < rows[0, :, None]) | (x >= rows[1, :, None]) | (y < columns[0]) | (y >= columns[1])
    )
    ys, xs = np.arange(3, height, step, "i4"), np.arange(7, width, step, "i4")
    found = np.zeros((len(ys), len(xs)), bool)
    any_found = mark_outside_extents(np.hstack([rows, columns]).astype("i4"), height, ys, xs, found)
    np.testing.assert_array_equal(found, outside[np.ix_(ys, xs)])
    assert any_found == found.any()
