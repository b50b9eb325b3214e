"""Against files that other people made, and the reference implementation that came with them."""

import runpy

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import napari_emgrad as eg
from napari_emgrad.cli import main

from support.reference import rms, step
from support.stacks import margins


@pytest.fixture(scope="module")
def oracle(shared):
    return runpy.run_path(str(shared / "oracles/deflicker.py"))["deflicker"]


def test_the_command_removes_the_flicker_of_kasthuri(kasthuri, tmp_path, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert main(["deflicker", str(kasthuri), str(tmp_path / "out.ome.zarr")]) == 0
    before = np.stack([Image.open(path) for path in sorted(kasthuri.glob("*.png"))])
    assert step(before) == pytest.approx(19.0, abs=0.05)
    assert step(zarr.open_array(tmp_path / "out.ome.zarr/0", mode="r")[:]) <= 2.7


@pytest.mark.parametrize("alpha", [0.01, 0.001, 0.0001])
@pytest.mark.parametrize("shape", [(23, 499, 401), (7, 1021, 1024), (11, 61, 997)])
def test_against_the_oracle(kasthuri, oracle, shape, alpha):
    crop = np.asarray(eg.open_volume(kasthuri).levels[0][tuple(map(slice, shape))], "f4")
    expected = oracle(crop, alpha)
    error = np.asarray(eg.deflicker(crop, alpha=alpha)) - expected
    assert rms(error) <= 0.25
    assert abs(error).max() <= 2
    np.testing.assert_allclose(eg.deflicker(crop, alpha=alpha, method="exact"), expected, atol=2e-3)


def test_multigrid_against_the_oracle(kasthuri, oracle):
    crop = np.asarray(eg.open_volume(kasthuri).levels[0][:, :499, :401], "f4")
    assert rms(np.asarray(eg.deflicker(crop, method="multigrid")) - oracle(crop)) <= 0.5


@pytest.mark.parametrize(
    ("discretization", "rate"), [("constant", 0.23), ("hybrid", 0.11), ("linear", 0.04)]
)
def test_the_residual_decays_as_fast_as_in_the_paper(kasthuri, discretization, rate):
    crop = np.asarray(eg.open_volume(kasthuri).levels[0][:, :384, :384], float)
    gradients = [None, *(np.diff(crop, axis=axis, append=0) for axis in (1, 2))]
    options = {"discretization": discretization, "cycles": 4, "precision": "float64"}
    residuals = np.array([1, *eg.solve_poisson(crop, gradients, **options).residuals])
    assert (residuals[1:] / residuals[:-1]).max() <= rate


def test_margins_and_a_blank_slice_in_kasthuri(kasthuri):
    complete = np.asarray(eg.open_volume(kasthuri).levels[0][:, :512, :512])
    expected, missing = eg.deflicker(complete), margins(complete.shape)
    assert expected.missing_share == 0
    result = np.asarray(eg.deflicker(np.where(missing, 0, complete)))
    assert not result[missing].any()
    assert rms((result - np.asarray(expected, float))[~missing]) <= 3


def test_files_from_other_programs(shared):
    mri = shared / "formats/ome-zarr/v04_mri-stack.ome.zarr"
    tile = shared / "formats/ome-zarr/v05_em_tiles/S000/S000_000_000.ome.zarr"
    hdf5 = shared / "data/seg-gala-test/test-p1.lzf.h5"
    labels = shared / "data/em-flyem-medulla-z000-079/groundtruth.tif"
    with h5py.File(hdf5) as file:
        expected = {
            mri: zarr.open_array(mri / "s0", mode="r")[:],
            tile: zarr.open_array(tile / "0", mode="r")[0, 0],
            hdf5: file["stack"][:],
            labels: tifffile.imread(labels),
        }
    for path, voxels in expected.items():
        np.testing.assert_array_equal(eg.open_volume(path), voxels)
    assert eg.open_volume(tile).voxel_size == (1000, 32, 32)
    assert eg.open_volume(mri).voxel_size is None


def test_scans_of_mixed_size_are_padded(shared):
    folder = shared / "data/histo-nissl-mouse-281-320"
    with pytest.warns(eg.EmgradWarning, match="padded to 172 x 198"):
        second = np.asarray(eg.open_volume(folder)[1])
    np.testing.assert_allclose(second[:118, :165], Image.open(folder / "0282.jpg"), atol=1)
    assert not second[118:].any()
