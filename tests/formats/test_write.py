import errno
import json
import os
import subprocess
import sys

import dask.array as da
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models import open_ome_zarr

import napari_emgrad as eg
from napari_emgrad._open import open_data
from napari_emgrad.volume import RawArray

from support import STORED
from support.reference import halved
from support.stacks import contents, flickering, noise, save_slices

STACK = noise((5, 37, 50), "u2")
OUTPUTS = ["out.ome.zarr", "out.tif", "out.mrc", "out"]


@pytest.mark.slow
@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((5, 37, 50), "f4"),
        ((70, 515, 9), "i2"),
        ((3, 2301, 4203), "u1"),
        ((1, 4100, 4300), "u1"),
        ((2, 7, 40001), "u2"),
        ((2, 1100, 601, 3), "u1"),
    ],
)
def test_ome_zarr_is_valid_and_holds_the_pyramid(tmp_path, version, shape, dtype):
    expected, path = noise(shape, dtype), tmp_path / "a.ome.zarr"
    format = "ome-zarr-0.4" if version == "0.4" else None
    eg.write_volume(expected, path, format=format, voxel_size=(30, 6, 4))
    group = zarr.open_group(path, mode="r")
    image = open_ome_zarr(group)
    assert image.ome_zarr_version == version
    multiscale = (image.attributes if version == "0.4" else image.ome_attributes).multiscales[0]
    volume = eg.open_volume(path)
    assert volume.voxel_size == (30, 6, 4)
    for index, (dataset, level) in enumerate(zip(multiscale.datasets, volume.levels, strict=True)):
        array = group[dataset.path]
        assert (array.shards is not None) == (version == "0.5")
        scale, shift = dataset.coordinateTransformations
        assert scale.scale[-3:] == [30, 6 * 2**index, 4 * 2**index]
        assert shift.translation[-1] == 4 * np.arange(2**index).mean()
        stored = np.moveaxis(array[:], 0, 3) if len(shape) == 4 else array[:]
        np.testing.assert_array_equal(stored, expected, strict=True)
        np.testing.assert_array_equal(level, expected)
        expected = halved(expected)
    assert max(stored.shape[1:3]) <= 512


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.zarr", "out.tif", "out"])
@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "i4", "u8", "f2", "f8"])
@pytest.mark.parametrize("shape", [(3, 9, 4), (1, 1, 1), (2, 9, 8, 3), (2, 9, 8, 4)])
def test_round_trip(tmp_path, name, dtype, shape):
    stack = noise(shape, dtype)
    eg.write_volume(stack, tmp_path / name, voxel_size=(30, 6.5, 4))
    volume = eg.open_volume(tmp_path / name)
    assert (volume.shape, volume.dtype) == (shape, stack.dtype.newbyteorder("="))
    assert volume.voxel_size == (30, 6.5, 4)
    np.testing.assert_array_equal(volume, stack)


def test_other_programs_read_the_tiffs_written_in_strips(tmp_path):
    for name in ("big.btf", "slices"):
        eg.write_volume(STACK, tmp_path / name, voxel_size=(30, 5, 4), memory="3kB")
    with tifffile.TiffFile(tmp_path / "big.btf") as tiff:
        assert tiff.is_bigtiff
        assert 'PhysicalSizeZ="30.0"' in tiff.ome_metadata
        assert tiff.pages[0].resolution == (2.5e6, 2e6)
        np.testing.assert_array_equal(tiff.asarray(), STACK)
    np.testing.assert_array_equal(tifffile.imread(sorted((tmp_path / "slices").iterdir())), STACK)


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "f4"])
def test_mrcfile_validates_the_mrc(tmp_path, dtype):
    stack = noise(STACK.shape, dtype)
    eg.write_volume(stack, tmp_path / "a.mrc", voxel_size=(30, 5, 4), memory="9kB")
    assert mrcfile.validate(tmp_path / "a.mrc")
    with mrcfile.open(tmp_path / "a.mrc") as file:
        assert file.voxel_size.tolist() == (40, 50, 300)
        assert file.header.dmax == stack.max()
        np.testing.assert_array_equal(file.data, stack)


@pytest.mark.parametrize("name", OUTPUTS)
def test_parameters_are_recorded_and_survive_conversion(tmp_path, name):
    result = eg.deflicker(flickering((4, 20, 20)), alpha="paper", beta_z=0.25, match_contrast=True)
    eg.write_volume(result, tmp_path / name)
    eg.write_volume(eg.open_volume(tmp_path / name), tmp_path / "again.zarr")
    record = json.loads((tmp_path / "again.zarr/zarr.json").read_text())["attributes"]["emgrad"]
    (step,) = record["steps"]
    assert step.items() >= {"alpha": 0.01, "beta_z": 0.25, "match_contrast": True}.items()
    assert record["voxel_size"] is None


@pytest.mark.parametrize("name", sorted(os.listdir(STORED / "stored")))
def test_files_of_each_released_format_still_open(name):
    path = STORED / "stored" / name
    volume = eg.open_volume(path)
    np.testing.assert_array_equal(
        volume, np.broadcast_to(np.arange(20).reshape(4, 5) + 50, (3, 4, 5))
    )
    assert volume.voxel_size == (30, 6, 4)
    assert [(step["operation"], step["alpha"]) for step in open_data(path).steps] == [
        ("deflicker", 0.01)
    ]


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_output_is_replaced_only_on_request(tmp_path, name):
    eg.write_volume(STACK, tmp_path / name)
    before = contents(tmp_path)
    with pytest.raises(eg.EmgradError, match=r"exists.*--overwrite"):
        eg.write_volume(STACK[:2], tmp_path / name)
    assert contents(tmp_path) == before
    eg.write_volume(STACK[:2], tmp_path / name, overwrite=True)
    np.testing.assert_array_equal(eg.open_volume(tmp_path / name), STACK[:2])
    assert os.listdir(tmp_path) == [name]


def test_a_folder_of_other_things_is_never_replaced(tmp_path):
    (tmp_path / "thesis.docx").write_text("years of work")
    with pytest.raises(eg.EmgradError, match="holds more than a volume"):
        eg.write_volume(STACK, tmp_path, overwrite=True)


@pytest.mark.parametrize(
    "target",
    [
        "data/in",
        "data/in/s1.tif",
        "data/in/new.tif",
        "data",
        "link",
        "data/../data/in/",
        "hard.tif",
    ],
)
def test_an_input_is_never_replaced(tmp_path, target):
    (tmp_path / "data").mkdir()
    folder = save_slices(tmp_path / "data/in", STACK)
    (tmp_path / "link").symlink_to(folder)
    (tmp_path / "hard.tif").hardlink_to(folder / "s0.tif")
    before, volume = contents(tmp_path), eg.open_volume(folder)
    for image in (volume, volume.levels[0][1:], volume.levels[0] // 2, eg.deflicker(volume)):
        with pytest.raises(eg.EmgradError, match="the input"):
            eg.write_volume(image, f"{tmp_path}/{target}", overwrite=True)
    assert contents(tmp_path) == before


def test_the_store_behind_a_foreign_array_is_an_input_too(tmp_path):
    array = zarr.create_array(tmp_path / "a.zarr", data=STACK)
    for image in (array, da.from_zarr(array)[1:]):
        with pytest.raises(eg.EmgradError, match="the input"):
            eg.write_volume(image, tmp_path / "a.zarr", overwrite=True)


def test_a_pattern_leaves_room_beside_its_files(tmp_path):
    eg.write_volume(eg.open_volume(save_slices(tmp_path, STACK) / "s*.tif"), tmp_path / "out.zarr")
    np.testing.assert_array_equal(eg.open_volume(tmp_path / "out.zarr"), STACK)


@pytest.mark.parametrize("name", OUTPUTS)
def test_cancelling_keeps_the_earlier_output_and_leaves_nothing(tmp_path, name):
    eg.write_volume(STACK, tmp_path / name)
    before = contents(tmp_path)

    def cancel(stage, done, total):
        if stage == "Writing" and done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        eg.write_volume(STACK // 2, tmp_path / name, overwrite=True, progress=cancel)
    assert contents(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_what_a_killed_job_leaves_does_not_open_and_is_cleared(tmp_path, name):
    script = (
        "import os, sys, numpy, napari_emgrad as eg\n"
        "eg.write_volume(numpy.ones((200, 300, 300), 'u1'), sys.argv[1],"
        " progress=lambda stage, done, total: done and os._exit(9))"
    )
    assert subprocess.call([sys.executable, "-c", script, tmp_path / name]) == 9
    (leftover,) = tmp_path.iterdir()
    for path in (tmp_path / name, leftover, leftover / "new"):
        with pytest.raises(eg.EmgradError, match=r"unfinished|does not exist"):
            eg.open_volume(path)
    eg.write_volume(STACK, tmp_path / name)
    assert os.listdir(tmp_path) == [name]


def test_two_jobs_cannot_write_one_output(tmp_path):
    def second_job(stage, done, total):
        with pytest.raises(eg.EmgradError, match="another job"):
            eg.write_volume(STACK // 2, tmp_path / "a.tif")

    eg.write_volume(STACK, tmp_path / "a.tif", progress=second_job)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), STACK)


@pytest.mark.parametrize("name", OUTPUTS)
def test_space_is_checked_first(tmp_path, name):
    petabyte = np.broadcast_to(np.uint8(1), (10**5,) * 3)
    with pytest.raises(eg.EmgradError, match=rf"{name}: needs up to .* PB, and the disk has"):
        eg.write_volume(petabyte, tmp_path / name)
    assert not os.listdir(tmp_path)


def test_a_disk_that_fills_up(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(RawArray, "write", full)
    with pytest.raises(eg.EmgradError, match=r"a\.tif: the disk is full"):
        eg.write_volume(STACK, tmp_path / "a.tif")
    assert not os.listdir(tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a file size limit")
@pytest.mark.parametrize("name", OUTPUTS)
def test_a_write_that_the_system_refuses_midway(tmp_path, name):
    np.save(tmp_path / "in.npy", noise((2, 500, 500)))
    command = ["sh", "-c", 'ulimit -f 100; exec "$@"', "sh", sys.executable, "-m", "napari_emgrad"]
    run = subprocess.run(
        [*command, "convert", "in.npy", name], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 1
    assert f"{name}: cannot be written" in run.stderr.splitlines()[-1]
    assert "Traceback" not in run.stderr
    assert os.listdir(tmp_path) == ["in.npy"]


@pytest.mark.parametrize(
    ("stack", "name", "message"),
    [
        (STACK, "file/a.zarr", "cannot be written"),
        (STACK, "a.nii", "names no output format"),
        (STACK.astype("f8"), "a.mrc", "MRC cannot hold float64"),
        (noise((2, 5, 5, 3)), "a.mrc", "MRC cannot hold colour"),
    ],
)
def test_impossible_outputs(tmp_path, stack, name, message):
    (tmp_path / "file").touch()
    with pytest.raises(eg.EmgradError, match=message):
        eg.write_volume(stack, tmp_path / name)


@pytest.mark.slow
def test_zarr_keeps_its_threads_for_the_rest_of_the_process(tmp_path):
    script = (
        "import sys, numpy, napari_emgrad as eg, zarr.core.sync\n"
        "eg.write_volume(numpy.ones((2, 9, 9)), sys.argv[1])\n"
        "numpy.asarray(eg.open_volume(sys.argv[1]))\n"
        "print(zarr.core.sync._executor, zarr.config.get('threading.max_workers'))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.zarr"], text=True)
    assert output.split() == ["None", "None"]
