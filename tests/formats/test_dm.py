"""DM3 and DM4 files, packed by hand from the format's description."""

import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_emgrad as eg
from napari_emgrad._errors import UnknownFormatError
from napari_emgrad._open import open_data
from napari_emgrad.formats._dm import read_dm
from napari_emgrad.formats._registry import OpenRequest

from support.stacks import noise

STACK = noise((3, 5, 7), "u2")
TAG_TYPES = {"i2": 2, "i4": 3, "u2": 4, "u4": 5, "f4": 6, "f8": 7, "u1": 10, "i1": 9, "i8": 11}
DATA_TYPES = {"i2": 1, "f4": 2, "u1": 6, "i4": 7, "i1": 9, "u2": 10, "u4": 11, "f8": 12, "i8": 39}


def pack(node, count, order):
    """Dicts and lists are groups, and a tuple is a struct of floats."""
    if isinstance(node, dict | list):
        packed = struct.pack(f">2x{count}", len(node))
        for name, child in node.items() if isinstance(node, dict) else [("", at) for at in node]:
            body = pack(child, count, order)
            packed += struct.pack(">BH", 20 if isinstance(child, dict | list) else 21, len(name))
            packed += name.encode() + struct.pack(">Q", len(body)) * (count == "Q") + body
        return packed
    if isinstance(node, str):
        node = np.array([ord(letter) for letter in node], "u2")
    if isinstance(node, tuple):
        values, kind = np.float32(node), [15, 0, len(node), *[0, 6] * len(node)]
    else:
        values = np.asarray(node, {int: "u4", float: "f4"}.get(type(node)))
        code = TAG_TYPES[values.dtype.str[1:]]
        kind = [20, code, values.size] if values.ndim else [code]
    header = struct.pack(f">4s{len(kind) + 1}{count}", b"%%%%", len(kind), *kind)
    return header + values.astype(values.dtype.newbyteorder(order)).tobytes()


def image(pixels, axes=(), data_type=None, brightness=(0.0, 1.0, ""), tags=None):
    """`axes` has the origin, the scale and the unit of x, y and z."""

    def calibration(values):
        return dict(zip(("Origin", "Scale", "Units"), values, strict=True))

    about = {"Brightness": calibration(brightness), "Dimension": list(map(calibration, axes))}
    data = {"Calibrations": about, "Data": pixels.ravel(), "Dimensions": list(pixels.shape[::-1])}
    data["DataType"] = data_type or DATA_TYPES[pixels.dtype.str[1:]]
    return {"ImageData": data, "ImageTags": tags or {}}


def save(path, *images, order="<", **more):
    version = int(path.suffix[-1])
    count = "I" if version == 3 else "Q"
    listed = [image(np.zeros((2, 2), "u4"), data_type=23), *images]
    tree = {"Bounds": (0, 0, 5, 7), "ImageList": listed, "Thumbnails": [{"ImageIndex": 0}], **more}
    body = pack(tree, count, order)
    path.write_bytes(struct.pack(f">I{count}I", version, len(body), order == "<") + body + bytes(8))
    return path


@given(st.sampled_from(list(DATA_TYPES)), st.sampled_from("34"), st.sampled_from("<>"))
def test_every_type_in_either_version_and_byte_order(tmp_path, dtype, version, order):
    pixels = noise(STACK.shape, dtype)
    axes = [(-10.0, 0.004, "µm"), (2.0, 5.0, "nm"), (0.0, 300.0, "Å")]
    path = save(tmp_path / f"a.dm{version}", image(pixels, axes), order=order)
    np.testing.assert_array_equal(np.asarray(eg.open_volume(path)), pixels, strict=True)
    data = open_data(path)
    assert (data.voxel_size, data.translation) == ((30, 5, 4), (0, -10, 40))
    assert not data.holds_labels


def test_colour_is_stored_as_blue_green_red(tmp_path):
    colour = noise((5, 7, 3))
    stored = np.dstack([colour[..., ::-1], np.zeros((5, 7), "u1")]).copy().view("<u4")[..., 0]
    path = save(tmp_path / "a.dm3", image(stored, data_type=23))
    np.testing.assert_array_equal(eg.open_volume(path), colour[None])


def test_one_of_several_images(tmp_path):
    path = save(tmp_path / "a.dm4", image(STACK), image(STACK[1]))
    with pytest.raises(eg.EmgradError, match=r"2 images.*a\.dm4/0"):
        eg.open_volume(path)
    with pytest.raises(eg.EmgradError, match="from 0 to 1"):
        eg.open_volume(path / "2")
    np.testing.assert_array_equal(eg.open_volume(path / "1"), STACK[1:2])


def test_the_thickness_comes_from_the_microtome_and_not_from_time(tmp_path):
    axes = [(0.0, 6.0, "nm")] * 2
    tags = {"SBFSEM": {"Record": {"Slice thickness": 50.0}}}
    assert open_data(save(tmp_path / "a.dm4", image(STACK[0], axes, tags=tags))).voxel_size[0] == 50
    with pytest.warns(eg.EmgradWarning, match="thickness is not recorded"):
        eg.open_volume(save(tmp_path / "a.dm4", image(STACK, [*axes, (0.0, 2.0, "ms")])))


def test_other_calibrations_are_named(tmp_path):
    with pytest.warns(eg.EmgradWarning, match="1/nm"):
        volume = eg.open_volume(save(tmp_path / "a.dm3", image(STACK, [(0.0, 2.0, "1/nm")] * 2)))
    assert volume.voxel_size is None
    with pytest.warns(eg.EmgradWarning, match=r"\(value - 100\) x 0.5 e-"):
        eg.open_volume(save(tmp_path / "a.dm3", image(STACK, brightness=(100.0, 0.5, "e-"))))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (image(STACK[0, 0]), "1D"),
        (image(np.stack([STACK, STACK])), "4D"),
        (image(STACK, [(0.0, 1.0, "nm"), (0.0, 1.0, "nm"), (0.0, 1.0, "eV")]), "spectra"),
        (image(STACK[0], tags={"Meta Data": {"Format": "Spectrum image"}}), "spectra"),
        (image(STACK.astype("f8"), data_type=3), "complex"),
    ],
)
def test_what_is_no_picture_is_left_to_others(tmp_path, content, message):
    with pytest.raises(UnknownFormatError, match=message):
        eg.open_volume(save(tmp_path / "a.dm4", content))


def test_limits_and_damage(tmp_path):
    nested = []
    for _ in range(70):
        nested = [nested]
    with pytest.raises(eg.EmgradError, match="past the limit"):
        eg.open_volume(save(tmp_path / "a.dm3", image(STACK), Nested=nested))
    path = tmp_path / "a.dm4"
    path.write_bytes(struct.pack(">IQI2xQ", 4, 0, 1, 2**60))
    with pytest.raises(eg.EmgradError, match="past the limit"):
        eg.open_volume(path)
    with pytest.raises(eg.EmgradError, match="pixels that it claims"):
        eg.open_volume(save(path, image(STACK, data_type=2)))
    path.write_bytes(save(path, image(STACK)).read_bytes()[:-300])
    with pytest.raises(eg.EmgradError, match="truncated"):
        eg.open_volume(path)


@given(st.sampled_from("34"), st.integers(0, 1000), st.binary(min_size=1, max_size=4))
def test_a_corrupt_file_opens_or_gives_a_message(tmp_path, version, position, garbage):
    path = save(tmp_path / f"a.dm{version}", image(STACK, [(0.0, 6.0, "nm")] * 3))
    with path.open("r+b") as file:
        file.seek(position)
        file.write(garbage)
    with suppress(eg.EmgradError):
        read_dm(OpenRequest(path))
