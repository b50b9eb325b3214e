"""Cuts along z and x, for the side views."""

import numpy as np
import pytest

import napari_emgrad as eg
from napari_emgrad.volume import Cut, as_volume_data

from support.stacks import Counting, noise


@pytest.mark.parametrize(
    ("centre", "span", "row", "columns"),
    [
        ((2, 7, 49.5), 40, 7, slice(30, 70)),
        ((2, 7, 9.5), 40, 7, slice(0, 30)),
        ((2, 7, 9.5), np.inf, 7, slice(0, 100)),
        ((-9, 500, -500), 40, 19, slice(0, 16)),
    ],
)
def test_a_cut_holds_the_part_of_the_span_that_is_in_the_volume(centre, span, row, columns):
    stack = noise((6, 20, 100, 3))
    data = as_volume_data(stack)
    (picture,) = Cut.through(data, centre, span).read(data)
    np.testing.assert_array_equal(picture, stack[:, row, columns])


def test_a_cut_through_a_huge_volume_stays_near_its_centre():
    array = Counting((100_000, 10**6, 10**6))
    data = as_volume_data(array)
    cut = Cut.through(data, (70_000, 1234, 300_000), 10**7)
    (picture,) = cut.read(data)
    assert array.voxels < 10**6
    zs, xs = np.r_[cut.slices], np.r_[cut.columns]
    assert (zs.mean(), xs.mean()) == pytest.approx((70_000, 300_000), abs=1)
    np.testing.assert_array_equal(picture, array.pattern(zs, [1234], xs)[:, 0])


def test_a_wide_cut_is_read_from_a_stored_level(tmp_path):
    eg.write_volume(noise((3, 40, 2100)), tmp_path / "wide.ome.zarr")
    volume = eg.open_volume(tmp_path / "wide.ome.zarr")
    data = as_volume_data(volume)
    (picture,) = Cut.through(data, (1, 21, 1000), 5000).read(data)
    np.testing.assert_array_equal(picture, volume.levels[2][:, 5])
