import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_emgrad.geometry import Warp, apply_matrix, invert


def random_warp(random):
    matrix = np.eye(2, 3) + random.normal(0, [0.1, 0.1, 20], (2, 3))
    offsets = random.normal(0, 2, (6, 9, 2)).astype("f4")
    return Warp(matrix, offsets, np.array([-10.0, 5.0, 32.0]))


@given(st.integers(0, 999))
def test_a_warp_interpolates_as_scipy_does_and_can_be_undone(seed):
    random = np.random.default_rng(seed)
    warp = random_warp(random)
    points = random.uniform(-50, 300, (40, 2))
    straight = apply_matrix(warp.matrix, points)
    nodes = ((straight - warp.grid[:2]) / warp.grid[2]).T
    offsets = [
        ndimage.map_coordinates(along, nodes, float, order=1, mode="nearest")
        for along in np.moveaxis(warp.offsets, -1, 0)
    ]
    np.testing.assert_allclose(warp.to_source(points), straight + np.transpose(offsets), atol=1e-4)
    np.testing.assert_allclose(warp.to_aligned(warp.to_source(points)), points, atol=1e-3)


def test_a_warp_follows_its_frame_and_passes_nan_on():
    random = np.random.default_rng(0)
    warp = random_warp(random)
    move = random_warp(random).matrix
    points = np.array([[20, 30], [np.nan, 4]])
    moved = warp.after(move).to_aligned(points)
    np.testing.assert_allclose(moved, apply_matrix(invert(move), warp.to_aligned(points)))
    assert np.isnan(moved).tolist() == [[False, False], [True, True]]
