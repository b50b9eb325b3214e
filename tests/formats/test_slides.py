import sys

import numpy as np
import pytest

import napari_emgrad as eg
from napari_emgrad.formats._registry import OpenRequest
from napari_emgrad.formats._slide import read_slide

from support.opening import opens_as
from support.slide_files import smooth_colours, write_ndpi, write_svs

PLANES = np.stack([smooth_colours(128, 192, phase) for phase in range(3)])
FOCUSED = {1500: PLANES[2], 0: PLANES[1], -1500: PLANES[0]}


def level(data, index):
    source = data.levels[index].source
    return source.read(tuple(slice(0, size) for size in source.shape[:3])).astype(int)


@pytest.mark.parametrize("compression", [7, 33003, 33005])
@pytest.mark.parametrize("name", ["a.svs", "a.tif"])
def test_svs_with_its_pyramid(tmp_path, compression, name):
    path = write_svs(tmp_path / name, PLANES[:1], compression)
    data = opens_as(path, PLANES[:1], within=9)
    assert data.voxel_size[1:] == (499, 499)
    assert [each.factor for each in data.levels] == [(1, 1, 1), (1, 4, 4)]
    assert np.abs(level(data, 1) - PLANES[:1, ::4, ::4]).mean() < 4
    opens_as(path / "0", PLANES[:1], within=9)
    opens_as(path / "1", PLANES[:1, ::8, ::8])


def test_focal_planes_are_slices(tmp_path):
    opens_as(write_svs(tmp_path / "a.svs", PLANES, 33005), PLANES)
    data = opens_as(write_ndpi(tmp_path / "a.ndpi", FOCUSED), PLANES, within=6)
    assert data.voxel_size == (1500, 500, 500)
    assert data.source.chunks == (1, 8, 32)
    assert np.abs(level(data, 1) - PLANES[:, ::2, ::2]).max() < 7


def test_a_slide_in_a_folder_is_one_section(tmp_path):
    for z in range(2):
        path = write_ndpi(tmp_path / f"s{z}.ndpi", FOCUSED)
    opens_as(tmp_path, PLANES[[1, 1]], "one of the 3 focal planes", within=6)
    data = read_slide(OpenRequest(path, by_itself=True))
    assert (data.source.shape[0], data.stored_levels) == (1, 2)


@pytest.mark.skipif(sys.platform != "linux", reason="needs sparse files")
def test_ndpi_past_4_gb(tmp_path):
    opens_as(write_ndpi(tmp_path / "a.ndpi", {0: PLANES[0]}, gap=2**32), PLANES[:1], within=6)


def test_bare_glass_does_not_make_a_slide_grey(tmp_path):
    glass = np.full((1, 128, 128, 3), 240, "u1")
    opens_as(write_svs(tmp_path / "a.svs", glass, 33005), glass)


@pytest.mark.parametrize("share", [0.01, 0.4, 0.9])
def test_a_truncated_slide_is_refused(tmp_path, share):
    for path in (write_svs(tmp_path / "a.svs", PLANES), write_ndpi(tmp_path / "a.ndpi", FOCUSED)):
        path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
        with pytest.raises(eg.EmgradError, match=r"truncated|damaged"):
            eg.open_volume(path)
