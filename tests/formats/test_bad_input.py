import re
import struct
import zlib

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import napari_emgrad as eg

from support.stacks import noise, save_slices

STACK = noise((6, 40, 50))


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["raw"] = STACK


SAVERS = {
    "plain.tif": lambda path: tifffile.imwrite(path, STACK),
    "bare.tif": lambda path: tifffile.imwrite(path, STACK, metadata=None, compression="zlib"),
    "shaped.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib"),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True),
    "a.ome.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib"),
    "pillow.tif": lambda path: Image.fromarray(STACK[0]).save(
        path, save_all=True, append_images=map(Image.fromarray, STACK[1:])
    ),
    "a.png": lambda path: Image.fromarray(STACK[0]).save(path),
    "a.jpg": lambda path: Image.fromarray(STACK[0]).save(path),
    "a.mrc": lambda path: mrcfile.write(path, STACK),
    "a.npy": lambda path: np.save(path, STACK),
    "a.h5": save_hdf5,
}


def outcome(path):
    """The voxels, or the message; any other exception fails the test."""
    try:
        return np.asarray(eg.open_volume(path))
    except eg.EmgradError as error:
        return str(error)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.filterwarnings("ignore")
def test_a_truncated_file_is_refused_by_name_or_is_still_whole(tmp_path, name):
    path = tmp_path / name
    SAVERS[name](path)
    data, whole = path.read_bytes(), outcome(path)
    assert len(whole) in (1, 6)
    for length in (0, 1, 5, 8, 30, *range(100, len(data), len(data) // 60), len(data) - 1):
        path.write_bytes(data[:length])
        result = outcome(path)
        if isinstance(result, str):
            assert name in result
            assert "\n" not in result
        else:
            assert length > 0.8 * len(data)
            np.testing.assert_array_equal(result, whole, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SAVERS if name != "a.h5"])
@pytest.mark.filterwarnings("ignore")
@settings(max_examples=25)
@given(st.integers(0, 250), st.binary(min_size=1, max_size=4))
def test_a_corrupt_header_gives_an_array_or_one_message(tmp_path_factory, name, position, garbage):
    path = tmp_path_factory.mktemp("corrupt") / name
    SAVERS[name](path)
    with open(path, "r+b") as file:
        file.seek(position)
        file.write(garbage)
    result = outcome(path)
    assert name in result if isinstance(result, str) else result.ndim in (3, 4)


def test_absurd_sizes_are_refused_on_opening(tmp_path):
    for name in ("a.png", "a.mrc", "a.npy"):
        SAVERS[name](tmp_path / name)
    png = bytearray((tmp_path / "a.png").read_bytes())
    png[16:24] = struct.pack(">II", 900_000, 900_000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "a.png").write_bytes(png)
    with open(tmp_path / "a.mrc", "r+b") as file:
        file.write(struct.pack("<3i", *[2**31 - 1] * 3))
    with open(tmp_path / "a.npy", "r+b") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (10**5,) * 3}
        np.lib.format.write_array_header_1_0(file, header)
    for compression in (None, "zlib"):
        tifffile.imwrite(
            tmp_path / f"{compression}.tif", STACK[0], metadata=None, compression=compression
        )
        with tifffile.TiffFile(tmp_path / f"{compression}.tif", mode="r+") as tiff:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                tiff.pages[0].tags[tag].overwrite(10**6)
    zarr.create_array(tmp_path / "a.zarr", shape=(10**9,) * 3, chunks=(1, 64, 64), dtype="u1")
    for path in tmp_path.iterdir():
        with pytest.raises(eg.EmgradError, match=rf"{path.name}.*(claims|header)"):
            eg.open_volume(path)


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (noise((4, 4), "u2"), r"s2\.tif: holds uint16 values, but .*s0\.tif holds uint8"),
        (None, r"s2\.tif: is empty"),
    ],
)
@pytest.mark.parametrize("depth", [4, 700])
def test_an_odd_slice_stops_a_job_before_it_writes(tmp_path, odd, message, depth):
    folder = save_slices(tmp_path / "in", noise((depth, 4, 4)), photometric="minisblack")
    if odd is None:
        (folder / "s2.tif").write_bytes(b"")
    else:
        tifffile.imwrite(folder / "s2.tif", odd)
    stages = set()
    with pytest.raises(eg.EmgradError, match=message):
        eg.write_volume(
            eg.open_volume(folder), tmp_path / "out.zarr", progress=lambda s, *_: stages.add(s)
        )
    assert "Writing" not in stages
    assert list(tmp_path.iterdir()) == [folder]


def test_pages_of_mixed_size(tmp_path):
    for plane in (STACK[0], STACK[1], STACK[2, :30]):
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True, metadata=None)
    assert "a.tif, page 2: is 30 x 50 pixels" in outcome(tmp_path / "a.tif")


def test_a_damaged_zarr_chunk(tmp_path):
    eg.write_volume(STACK, tmp_path / "a.zarr")
    shard = tmp_path / "a.zarr/0/c/0/0/0"
    shard.write_bytes(shard.read_bytes()[:-50])
    assert "a.zarr" in outcome(tmp_path / "a.zarr")


def test_things_that_are_no_stack(tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "half.zarr").mkdir()
    (tmp_path / "a.txt").write_text("words")
    np.save(tmp_path / "complex.npy", np.zeros((2, 2, 2), complex))
    np.save(tmp_path / "objects.npy", np.full((2, 2, 2), None))
    np.save(tmp_path / "line.npy", np.zeros(5))
    np.save(tmp_path / "none.npy", np.zeros((0, 5, 5)))
    expected = {
        "missing": "does not exist",
        "empty": "holds no .* slices",
        "half.zarr": "unfinished",
        "a.txt": "not in a known format",
        "complex.npy": "complex128",
        "objects.npy": "object",
        "line.npy": "not one stack",
        "none.npy": "no voxels",
    }
    for name, cause in expected.items():
        assert outcome(tmp_path / name).startswith(str(tmp_path / name))
        assert re.search(cause, outcome(tmp_path / name))
