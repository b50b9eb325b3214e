"""MRC headers, against files that mrcfile wrote or that are packed from the specification."""

import struct
from dataclasses import replace
from itertools import permutations

import mrcfile
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_emgrad as eg
from napari_emgrad._errors import UnknownFormatError
from napari_emgrad._open import open_data
from napari_emgrad.formats import PlacedPicture, encode_imod
from napari_emgrad.formats._mrc import read_mrc, write_mrc, write_mrc_for_imod
from napari_emgrad.formats._registry import OpenRequest
from napari_emgrad.geometry import whole
from napari_emgrad.jobs import Job
from napari_emgrad.volume import Channel, as_volume_data, join_channels

from support.stacks import noise

STACK = noise((6, 9, 11), "i2")
PART = (slice(1, 4), slice(2, 5), slice(3, 8))


def save(path, stack=STACK, imod_flags=None, size=0, extended=None, **fields):
    with mrcfile.new(path, np.ascontiguousarray(stack), overwrite=True) as file:
        file.voxel_size = size
        if extended is not None:
            file.set_extended_header(extended)
        if imod_flags is not None:
            file.header.extra2 = bytes(40) + struct.pack("<2i36x", 1146047817, imod_flags)
        for name, value in fields.items():
            file.header[name] = value
    return path


def assert_holds(data, expected):
    np.testing.assert_array_equal(data.source.read(whole(data.source.shape)), expected, strict=True)
    np.testing.assert_array_equal(data.source.read(PART), expected[PART])


def test_imod_stores_signed_bytes_less_128(tmp_path):
    values = noise(STACK.shape)
    assert_holds(
        open_data(save(tmp_path / "a.rec", (values - np.int16(128)).astype("i1"), 1)), values
    )
    assert_holds(open_data(save(tmp_path / "a.rec", values.view("i1"), 0)), values)


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_the_axes_may_be_in_any_order(tmp_path, order):
    maps, mapr, mapc = (3 - axis for axis in order)
    starts = dict(zip(("nzstart", "nystart", "nxstart"), np.take([7, 8, 9], order), strict=True))
    cell = {"mx": 11, "my": 9, "mz": 6, "cella": (11 * 40, 9 * 50, 6 * 300)}
    stored = STACK.transpose(order)
    path = save(tmp_path / "a.mrc", stored, mapc=mapc, mapr=mapr, maps=maps, **cell, **starts)
    data = open_data(path)
    assert_holds(data, STACK)
    assert (data.voxel_size, data.offset) == ((30, 5, 4), (7, 8, 9))


@pytest.mark.parametrize(
    ("imod_flags", "version", "sign"), [(None, 20140, 1), (None, 0, 1), (4, 0, 1), (0, 0, -1)]
)
def test_the_origin_wins_and_old_imod_has_its_opposite(tmp_path, imod_flags, version, sign):
    fields = {"origin": (100, 200, 600), "nxstart": 5, "nversion": version}
    data = open_data(save(tmp_path / "a.mrc", STACK, imod_flags, size=20, **fields))
    assert data.translation == (60 * sign, 20 * sign, 10 * sign)


@pytest.mark.parametrize(
    ("size", "expected"), [(0, None), (1, None), ((40, 50, 1), (4, 5, 4)), (1.5, (0.15,) * 3)]
)
def test_one_angstrom_stands_for_unknown(tmp_path, size, expected):
    assert open_data(save(tmp_path / "a.mrc", size=size)).voxel_size == expected


def test_fei_headers_give_the_pixel_size(tmp_path):
    new = np.zeros(6, mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    new["Pixel size X"], new["Pixel size Y"] = 4e-9, 5e-9
    path = save(tmp_path / "new.mrc", size=1, extended=new, exttyp=b"FEI1")
    assert open_data(path).voxel_size[1:] == (5, 4)
    old = np.zeros((1024, 32), "<f4")
    old[:, 11] = 7e-9
    path = save(tmp_path / "old.mrc", size=1, extended=old, label=[b"Fei Company"] + [b""] * 9)
    assert open_data(path).voxel_size[1:] == (7, 7)


def test_four_bits_are_unpacked(tmp_path):
    values = noise((6, 9, 12)) % 16
    packed = (values[..., ::2] + 16 * values[..., 1::2]).view("i1")
    assert_holds(open_data(save(tmp_path / "a.mrc", packed, mode=101, nx=11)), values[..., :11])
    assert_holds(open_data(save(tmp_path / "a.mrc", packed, imod_flags=16)), values)


def test_what_is_not_honoured_is_named(tmp_path):
    with pytest.warns(eg.EmgradWarning, match="2 volumes"):
        eg.open_volume(save(tmp_path / "a.mrc", STACK.reshape(2, 3, 9, 11)))
    with pytest.warns(eg.EmgradWarning, match="right angles"):
        eg.open_volume(save(tmp_path / "a.mrc", cellb=(90, 94, 90)))
    with pytest.raises(UnknownFormatError, match="complex"):
        eg.open_volume(save(tmp_path / "a.mrc", STACK.astype("c8")))


@pytest.mark.parametrize(
    ("fields", "is_noted", "is_bottom_first"),
    [
        ({}, False, True),
        ({"imod_flags": 0}, True, True),
        ({"exttyp": b"SERI"}, True, True),
        ({"mapr": -2}, False, False),
        ({"exttyp": b"FEI1", "nversion": 20140}, False, False),
        ({"exttyp": b"FEI1", "nversion": 20140, "imod_flags": 0}, True, True),
    ],
)
def test_rows_are_turned_on_request_as_imod_shows_them(tmp_path, fields, is_noted, is_bottom_first):
    path = save(tmp_path / "a.mrc", **fields)
    plain, turned = (read_mrc(OpenRequest(path, imod_rows=choice)) for choice in (False, True))
    assert_holds(plain, STACK)
    assert_holds(turned, STACK[:, ::-1] if is_bottom_first else STACK)
    assert any("--imod-rows" in note for note in plain.notes) == is_noted
    assert not turned.notes

    def imod_shift(data):
        one_row_down = {0: PlacedPicture(np.array([[1.0, 0, 1], [0, 1, 0]]), np.zeros(2))}
        return float(encode_imod(one_row_down, 1, np.zeros(2), data.format)[".xg"].split()[-1])

    assert (imod_shift(plain), imod_shift(turned)) == (1 if is_bottom_first else -1, -1)


def test_a_file_for_imod_reopens_the_right_way_up(tmp_path):
    path = tmp_path / "a.mrc"
    steps = tuple({"operation": "x" * 30} for _ in range(40))  # more than the labels hold
    write_mrc_for_imod(replace(as_volume_data(STACK), steps=steps), path, Job(memory="1kB"))
    assert mrcfile.validate(path)
    np.testing.assert_array_equal(mrcfile.read(path), STACK[:, ::-1])
    assert open_data(path).steps
    with mrcfile.open(path, "r+") as file:  # as IMOD leaves it
        file.header.extra2 = bytes(40) + struct.pack("<2i36x", 1146047817, 4)
        file.header.label[9] = b"NEWSTACK: Images copied"
    for choice in (False, True):
        data = read_mrc(OpenRequest(path, imod_rows=choice))
        assert_holds(data, STACK)
        assert not data.notes


@pytest.mark.parametrize("size", [(30, 5, 4), (0.1, 0.1, 0.1), None])
def test_the_place_and_the_labels_are_written(tmp_path, size):
    path = tmp_path / "a.mrc"
    offset = (2, -3.25, 1234567.1)
    data = replace(as_volume_data(STACK), voxel_size=size, offset=offset, labels=True)
    write_mrc(data, path, Job())
    back = open_data(path)
    assert (back.voxel_size, back.offset, back.labels) == (size, offset, True)
    with mrcfile.open(path, "r+") as file:
        header = file.header
        if size:
            np.testing.assert_allclose(
                header.origin.item()[::-1], np.multiply(offset, size) * 10, 1e-6
            )
        else:
            assert (header.nzstart, header.nystart, header.nxstart) == (2, -3, 1234567)
        header.origin = (0, 0, 0)
        file.nstart = 0
    assert open_data(path).offset == (0, 0, 0)


def test_channels_are_refused(tmp_path):
    data = join_channels([as_volume_data(STACK)] * 2, [Channel("a"), Channel("b")])
    with pytest.raises(eg.EmgradError, match="--channel"):
        write_mrc(data, tmp_path / "a.mrc", Job())


@given(st.dictionaries(st.integers(3, 55), st.sampled_from([0, 1, 3, 101, 401, -2, -1, 2**31 - 1])))
def test_any_header_gives_voxels_or_a_message(tmp_path, words):
    path = save(tmp_path / "a.mrc", size=20)
    content = np.fromfile(path, "<i4")
    content[list(words)] = list(words.values())
    content.tofile(path)
    try:
        data = read_mrc(OpenRequest(path))
    except eg.EmgradError:
        return
    assert data.source.read(whole(data.source.shape)).size == STACK.size
    assert np.isfinite(data.translation).all()
