import json

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st

import napari_emgrad as eg
from napari_emgrad.volume import as_volume_data

from support.stacks import noise

STACK, COLOUR = noise((5, 37, 50), "u2"), noise((5, 37, 50, 3))


def assert_reads(path, expected, voxel_size=None):
    volume = eg.open_volume(path)
    assert volume.voxel_size == voxel_size
    assert volume.dtype == expected.dtype.newbyteorder("=")
    assert volume.shape == expected.shape
    np.testing.assert_array_equal(volume, expected)
    np.testing.assert_array_equal(volume.levels[0][-1, 3:20, 17:33], expected[-1, 3:20, 17:33])
    return volume


@given(
    st.sampled_from([{}, {"bigtiff": True}, {"ome": True}, {"metadata": None}]),
    st.sampled_from([{}, {"rowsperstrip": 5}, {"tile": (16, 32)}]),
    st.sampled_from([{}, {"compression": "zlib", "predictor": True}, {"compression": "packbits"}]),
    st.sampled_from("<>"),
    st.sampled_from(["grey", "contig", "separate"]),
)
def test_tiff_layouts(tmp_path, flavour, layout, compression, order, samples):
    expected = STACK if samples == "grey" else COLOUR
    data = np.moveaxis(COLOUR, 3, 1) if samples == "separate" else expected
    colour = {} if samples == "grey" else {"photometric": "rgb", "planarconfig": samples}
    tifffile.imwrite(
        tmp_path / "a.tif", data, byteorder=order, **flavour, **layout, **compression, **colour
    )
    assert_reads(tmp_path / "a.tif", expected)


@pytest.mark.parametrize("one_header", [False, True])
def test_imagej(tmp_path, one_header):
    metadata = {"axes": "ZYX", "spacing": 0.03, "unit": "micron"}
    options = {"imagej": True, "resolution": (250, 200), "truncate": one_header}
    tifffile.imwrite(tmp_path / "a.TIF", STACK, metadata=metadata, **options)
    assert_reads(tmp_path / "a.TIF", STACK, (30, 5, 4))


def test_imagej_channels_are_not_colour(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(COLOUR, 3, 1).astype("u2"), imagej=True)
    assert not as_volume_data(assert_reads(tmp_path / "a.tif", COLOUR.astype("u2"))).is_rgb


def test_ome_tiff_with_a_stored_pyramid(tmp_path):
    sizes = {"PhysicalSizeX": 0.004, "PhysicalSizeY": 0.005, "PhysicalSizeZ": 30}
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        writer.write(STACK, subifds=1, metadata={"axes": "ZYX", "PhysicalSizeZUnit": "nm", **sizes})
        writer.write(STACK[:, ::2, ::2], subfiletype=1)
    volume = assert_reads(tmp_path / "a.ome.tif", STACK, (30, 5, 4))
    np.testing.assert_array_equal(volume.levels[1], STACK[:, ::2, ::2])


@pytest.mark.parametrize("options", [{}, {"metadata": None}])
def test_a_tiff_that_was_appended_to(tmp_path, options):
    for z, plane in enumerate(STACK):
        compression = "zlib" if z % 2 else None
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True, compression=compression, **options)
    assert_reads(tmp_path / "a.tif", STACK)


def test_one_of_several_tiff_images(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        writer.write(STACK)
        writer.write(COLOUR)
    with pytest.raises(eg.EmgradError, match=r"2 separate images.*a\.ome\.tif.0"):
        eg.open_volume(tmp_path / "a.ome.tif")
    assert_reads(tmp_path / "a.ome.tif/1", COLOUR)


def test_grey_rgb_and_bilevel_tiffs(tmp_path):
    tifffile.imwrite(tmp_path / "rgb.tif", np.stack([STACK] * 3, axis=-1))
    assert_reads(tmp_path / "rgb.tif", STACK)
    tifffile.imwrite(tmp_path / "bits.tif", STACK > 30000)
    assert_reads(tmp_path / "bits.tif", (STACK > 30000).astype("u1"))


@pytest.mark.parametrize("dtype", ["i1", "i2", ">i2", "u2", "f2", "f4", ">f4"])
def test_mrc(tmp_path, dtype):
    stack = noise(STACK.shape, dtype)
    with mrcfile.new(tmp_path / "a.MRC", stack) as file:
        file.voxel_size = (40, 50, 300)
        file.set_extended_header(np.zeros(24, "u1"))
    assert_reads(tmp_path / "a.MRC", stack, (30, 5, 4))


@pytest.mark.parametrize("options", [{}, {"chunks": (2, 16, 16), "compression": "gzip"}])
@pytest.mark.parametrize("dtype", ["u1", ">i2", "f4"])
def test_hdf5(tmp_path, options, dtype):
    stack = noise(STACK.shape, dtype)
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        file.create_dataset("volumes/raw", data=stack, **options).attrs["resolution"] = (40, 4, 4)
        file["offsets"] = np.zeros((5, 2))
    assert_reads(tmp_path / "a.h5", stack, (40, 4, 4))


def test_one_of_several_hdf5_datasets(tmp_path):
    with h5py.File(tmp_path / "a.hdf", "w") as file:
        file["volumes/raw"], file["volumes/labels"] = STACK, STACK // 2
        file["volumes/raw"].attrs["element_size_um"] = (0.03, 0.006, 0.006)
    with pytest.raises(eg.EmgradError, match=r"2 images: volumes/labels.*volumes/raw"):
        eg.open_volume(tmp_path / "a.hdf")
    with pytest.raises(eg.EmgradError, match="holds no image"):
        eg.open_volume(tmp_path / "a.hdf/wrong")
    assert_reads(tmp_path / "a.hdf/volumes/raw", STACK, (30, 6, 6))


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (STACK, STACK),
        (STACK.astype(">f4"), STACK.astype("f4")),
        (np.asfortranarray(STACK), STACK),
        (STACK[0], STACK[:1]),
        (STACK[None, None], STACK),
        (STACK[..., None], STACK),
        (STACK > 9999, (STACK > 9999).astype("u1")),
        (COLOUR, COLOUR),
    ],
)
def test_plain_arrays(tmp_path, stored, expected):
    np.save(tmp_path / "a.npy", stored)
    assert_reads(tmp_path / "a.npy", expected)
    for version in (2, 3):
        zarr.create_array(tmp_path / f"{version}.zarr", data=stored, zarr_format=version)
        assert_reads(tmp_path / f"{version}.zarr", expected)


def write_multiscale(path, levels, axes, scales, version):
    multiscale = {
        "axes": [
            {"name": a, "type": "space", "unit": "micrometer"} if a in "zyx" else {"name": a}
            for a in axes
        ],
        "datasets": [
            {"path": f"s{i}", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
            for i, scale in enumerate(scales)
        ],
    }
    if version == "0.4":
        attributes, zarr_format = {"multiscales": [{**multiscale, "version": version}]}, 2
    else:
        attributes, zarr_format = {"ome": {"version": version, "multiscales": [multiscale]}}, 3
    group = zarr.create_group(path, zarr_format=zarr_format, attributes=attributes)
    for index, level in enumerate(levels):
        group.create_array(f"s{index}", data=level)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_bioformats2raw_layout(tmp_path, version):
    path, layout = tmp_path / "a.zarr", {"bioformats2raw.layout": 3}
    root = zarr.create_group(
        path,
        zarr_format=2 if version == "0.4" else 3,
        attributes=layout if version == "0.4" else {"ome": {"version": version, **layout}},
    )
    root.create_group("OME")
    (path / "OME/METADATA.ome.xml").write_text("<OME/>")
    channels = np.moveaxis(COLOUR, 3, 0)[None]
    scales = [[1, 1, 0.03, 0.004, 0.004], [1, 1, 0.06, 0.008, 0.008]]
    write_multiscale(path / "0", [channels, channels[..., ::2, ::2, ::2]], "tczyx", scales, version)
    volume = assert_reads(path, COLOUR, (30, 4, 4))
    np.testing.assert_array_equal(volume.levels[1], COLOUR[::2, ::2, ::2])


def test_zarr_axes_in_another_order(tmp_path):
    write_multiscale(tmp_path / "a.zarr", [STACK.transpose(2, 0, 1)], "xzy", [[1, 2, 3]], "0.5")
    assert_reads(tmp_path / "a.zarr/zarr.json", STACK, (2000, 3000, 1000))


def test_fluorescence_channels_are_not_stacked_as_slices(tmp_path):
    write_multiscale(tmp_path / "a.zarr", [np.stack([STACK] * 2)], "czyx", [[1] * 4], "0.5")
    assert_reads(tmp_path / "a.zarr", np.stack([STACK] * 2, -1), (1000, 1000, 1000))


@given(
    st.recursive(
        st.none() | st.floats() | st.integers() | st.text(max_size=3),
        lambda inner: (
            st.lists(inner, max_size=3)
            | st.dictionaries(st.sampled_from(["steps", "voxel_size", "version"]), inner)
        ),
    ),
    st.sampled_from(["emgrad", "resolution", "units", "voxel_size"]),
)
@pytest.mark.filterwarnings("ignore::napari_emgrad.EmgradWarning")
def test_odd_attributes_never_keep_a_stack_from_opening(tmp_path_factory, value, key):
    path = tmp_path_factory.mktemp("odd") / "a.zarr"
    write_multiscale(path, [STACK], "zyx", [[1, 1, 1]], "0.4")
    for attributes, opened in ((path / ".zattrs", path), (path / "s0/.zattrs", path / "s0")):
        attributes.write_text(json.dumps({**json.loads(attributes.read_text()), key: value}))
        assert eg.open_volume(opened).shape == STACK.shape
