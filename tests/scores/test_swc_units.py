"""What the user is told when the unit of SWC files was assumed."""

import numpy as np
import pytest

import napari_emgrad as eg

LABELS = np.ones((4, 8, 50), "u4")


def trace(folder, comment=""):
    (folder / "a.swc").write_text(f"{comment}\n1 2 0 2 1 1 -1\n2 2 20 2 1 1 1")
    return folder


def edges(skeletons, size):
    return eg.score_skeletons(skeletons, LABELS, voxel_size=(size,) * 3).pooled["edges"]


def test_assumed_voxels_are_named_only_if_micrometres_would_fit_too(tmp_path):
    assumed = eg.read_swc(trace(tmp_path))
    with pytest.warns(eg.EmgradWarning, match="taken to be in voxels.*--units"):
        assert edges(assumed, 500) == 20
    assert edges(assumed, 6) == edges(assumed, 1000) == 20
    assert edges(eg.read_swc(tmp_path, units="voxel"), 500) == 20
    assert edges(eg.read_swc(tmp_path, units="um"), 500) == 40


@pytest.mark.parametrize("comment", ["# Units: um", '# Meta: {"units": "1 nanometer"}'])
def test_a_unit_in_a_comment_is_named(tmp_path, comment):
    with pytest.warns(eg.EmgradWarning, match="gives the unit as (um|nanometer)"):
        eg.read_swc(trace(tmp_path, comment))
    eg.read_swc(tmp_path, units="nm")
    eg.read_swc(trace(tmp_path, "# units: voxels"))
