import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import napari_emgrad as eg
from napari_emgrad._errors import SeveralPicturesError, UnknownFormatError
from napari_emgrad.formats import is_all_ours, open_slice, slice_details
from napari_emgrad.formats._registry import OpenRequest
from napari_emgrad.formats._tiff import read_tiff
from napari_emgrad.formats._tiff_writer import _plainest_kind
from napari_emgrad.volume import ArraySource, Channel, Volume, VolumeData

from support.opening import opens_as
from support.stacks import noise

GREY = noise((5, 24, 40))
STAINS = noise((5, 24, 40, 3), "u2")
CHANNELS = (Channel("DAPI", "0000FF"), Channel('β <"&=', "FF8000"), Channel("GFP", "00FF00"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize("axes", ["ZCYX", "CZYX"])
def test_ome_channels_with_their_pyramid_and_place(path, axes):
    stored = STAINS.transpose(["ZYXC".index(axis) for axis in axes])
    header = {"axes": axes, "Channel": {"Name": ["a", "b", "c"], "Color": [65535, -16776961, -1]}}
    header |= {f"PhysicalSize{axis}": 0.5 for axis in "ZYX"}
    header["Plane"] = {
        f"Position{axis}": [at] * 15 for axis, at in zip("ZYX", (1, -2, 3), strict=True)
    }
    header["Plane"] |= {f"Position{axis}Unit": ["µm"] * 15 for axis in "ZYX"}
    with tifffile.TiffWriter(path, ome=True) as tiff:
        tiff.write(stored, photometric="minisblack", subifds=1, metadata=header)
        tiff.write(stored[..., ::2, ::2], photometric="minisblack", subfiletype=1)
    data = opens_as(path, STAINS)
    assert data.channels == (("a", "0000FF"), ("b", "FF0000"), ("c", "FFFFFF"))
    assert data.translation == (1000, -2000, 3000)
    np.testing.assert_array_equal(Volume(data).levels[1], STAINS[:, ::2, ::2])


def test_an_imagej_hyperstack(path):
    ramp = np.arange(256, dtype="u1")
    tables = [np.outer(colour, ramp) for colour in np.eye(3, dtype="u1")[::-1]]
    header = {"Labels": ["a", "b", "c"] * 5, "LUTs": tables, "xorigin": 4, "yorigin": -2.5}
    tifffile.imwrite(path, np.moveaxis(STAINS, 3, 1), imagej=True, metadata=header)
    data = opens_as(path, STAINS)
    assert data.channels == (("a", "0000FF"), ("b", "00FF00"), ("c", "FF0000"))
    assert data.offset == (0, 2.5, -4)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_lone_axis_of_channels_or_times(path, kind):
    tifffile.imwrite(path, GREY, **{kind: True})
    opens_as(path, GREY)
    named = {"mode": "composite"} if kind == "imagej" else {"Channel": {"Name": list("abcde")}}
    tifffile.imwrite(path, GREY, metadata={"axes": "CYX", **named}, **{kind: True})
    opens_as(path, np.moveaxis(GREY, 0, 2)[np.newaxis])
    with pytest.raises(SeveralPicturesError):
        open_slice(path)
    tifffile.imwrite(path, GREY, metadata={"axes": "TYX"}, **{kind: True})
    opens_as(path, GREY, "time points")
    tifffile.imwrite(path, np.stack([GREY] * 2), metadata={"axes": "TZYX"}, **{kind: True})
    with pytest.raises(UnknownFormatError, match="TZYX"):
        eg.open_volume(path)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_appended_pages_are_slices_or_are_named(path, kind):
    tifffile.imwrite(path, GREY, metadata={"axes": "ZYX"}, **{kind: True})
    tifffile.imwrite(path, GREY[:2], append="force", metadata=None)
    opens_as(path, np.r_[GREY, GREY[:2]])
    tifffile.imwrite(path, GREY[0, :9], append="force", metadata=None)
    opens_as(path, GREY, "3 further pages")


def test_a_thumbnail_before_the_picture(path):
    tifffile.imwrite(path, GREY[0, ::4, ::4], subfiletype=1, metadata=None)
    tags = {"resolution": (1e6, 1e6), "resolutionunit": "centimeter"}
    tifffile.imwrite(path, GREY[0], append=True, metadata=None, **tags)
    assert opens_as(path, GREY[:1]).voxel_size == slice_details(path)["voxel_size"] == (10, 10, 10)
    assert open_slice(path).shape == (1, 24, 40)


def write_ome_set(folder, file_of):
    """Spread two slices of two channels over two files, each of which has the whole header."""
    places = [[(c, z) for z in (0, 1) for c in (0, 1) if file_of(c, z) == n] for n in (0, 1)]
    links = "".join(
        f'<TiffData FirstC="{c}" FirstZ="{z}" IFD="{page}" PlaneCount="1">'
        f'<UUID FileName="s{n}.ome.tif">urn:uuid:{n}</UUID></TiffData>'
        for n in (0, 1)
        for page, (c, z) in enumerate(places[n])
    )
    for n in (0, 1):
        text = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{n}">'
            '<Image><Pixels DimensionOrder="XYCZT" Type="uint16" SizeX="40" SizeY="24" SizeZ="2" '
            f'SizeC="2" SizeT="1"><Channel Name="a"/><Channel Name="b"/>{links}'
            "</Pixels></Image></OME>"
        )
        pages = np.stack([STAINS[z, ..., c] for c, z in places[n]])
        tifffile.imwrite(folder / f"s{n}.ome.tif", pages, description=text, metadata=None)


def test_one_file_of_an_ome_set_by_itself(tmp_path):
    write_ome_set(tmp_path, lambda c, z: z)
    opens_as(tmp_path / "s1.ome.tif", STAINS[:2, ..., :2])
    (tmp_path / "s0.ome.tif").unlink()
    data = read_tiff(OpenRequest(tmp_path / "s1.ome.tif", by_itself=True))
    assert [channel.name for channel in data.channels] == ["a", "b"]
    np.testing.assert_array_equal(Volume(data), STAINS[1:2, ..., :2])
    write_ome_set(tmp_path, lambda c, z: c)
    assert "different channels" in slice_details(tmp_path / "s0.ome.tif")["notes"][0]


# Writing


def volume_of(array, **details):
    return VolumeData.of(ArraySource(array, "array", "zyxc"[: array.ndim]), **details)


@given(
    st.sampled_from(["a.tif", "a.ome.tif", "a.btf", "slices"]),
    st.sampled_from(["u1", "i1", "u2", "i2", "u4", "u8", "f4"]),
    st.sampled_from(["grey", "rgb", "rgba", "channels"]),
    st.tuples(st.sampled_from([1, 3]), st.sampled_from([1, 3, 7]), st.sampled_from([1, 3, 4])),
)
def test_what_is_written_comes_back(tmp_path_factory, name, dtype, kind, shape):
    array = noise(shape + {"grey": (), "rgba": (4,)}.get(kind, (3,)), dtype)
    details = {"voxel_size": (30, 0.1234, 7000), "offset": (2, -3.5, 0), "labels": kind == "grey"}
    details["channels"] = CHANNELS if kind == "channels" else ()
    path = tmp_path_factory.mktemp("written") / name
    eg.write_volume(Volume(volume_of(array, **details)), path)
    assert is_all_ours(path)
    if name == "slices":
        path, array = max(path.iterdir()), array[-1:]
    data = opens_as(path, array)
    assert data.offset == pytest.approx(details.pop("offset"))
    assert {key: getattr(data, key) for key in details} == details
    pages = np.moveaxis(array, 3, 1) if kind == "channels" else array
    np.testing.assert_array_equal(tifffile.imread(path).ravel(), pages.ravel())


@pytest.mark.parametrize(
    ("name", "options", "dtype", "expected"),
    [
        ("a.tif", {}, "u1", (True, False, False)),
        ("a.tif", {}, "i1", (False, True, True)),
        ("a.OME.tiff", {}, "u1", (False, True, False)),
        ("a.btf", {}, "u1", (False, True, True)),
        ("a.tif", {"format": "bigtiff"}, "u1", (False, True, True)),
    ],
)
def test_the_kind_of_tiff_that_is_written(tmp_path, name, options, dtype, expected):
    eg.write_volume(GREY.astype(dtype), tmp_path / name, voxel_size=(30, 5, 4), **options)
    with tifffile.TiffFile(tmp_path / name) as tiff:
        assert (tiff.is_imagej, tiff.is_ome, tiff.is_bigtiff) == expected
        if tiff.is_imagej:
            assert tiff.pages[0].resolution == (250, 200)
            assert tiff.imagej_metadata.items() >= {"unit": "micron", "spacing": 0.03}.items()


def test_what_does_not_fit_4_gb_is_a_bigtiff():
    data = volume_of(np.broadcast_to(np.uint8(0), (64, 8192, 8192)))
    assert _plainest_kind(data, 64) == (True, False)
    assert _plainest_kind(data, 63) == (False, True)
