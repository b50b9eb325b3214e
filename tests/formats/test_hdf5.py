"""The conventions of the programs that write HDF5, and render's tiles inside such files."""

import json

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_emgrad as eg
from napari_emgrad._errors import UnknownFormatError
from napari_emgrad._open import open_data
from napari_emgrad.geometry import whole
from napari_emgrad.volume import Channel

from support.stacks import noise

STACK = noise((4, 10, 14), "u2")
CHANNELS = noise((4, 10, 14, 3), "u2")


def save(path, array=STACK, name="data", **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset(name, data=array).attrs.update(attributes)
    return path


def axistags(keys, **resolutions):
    return json.dumps({"axes": [{"key": k, "resolution": resolutions.get(k, 0)} for k in keys]})


def assert_holds(source, expected):
    np.testing.assert_array_equal(source.read(whole(source.shape)), expected, strict=True)


@given(st.permutations("tzyxc"), st.sampled_from(["axistags", "DIMENSION_LABELS", "axis_names"]))
def test_named_axes_in_any_order(tmp_path_factory, order, convention):
    stored = CHANNELS[None].transpose(["tzyxc".index(axis) for axis in order])
    names = axistags(order) if convention == "axistags" else order
    sizes = [{"z": 30, "y": 5, "x": 4}[axis] for axis in order if axis in "zyx"]
    attributes = {convention: names, "resolution": sizes, "offset": np.multiply(sizes, 2)}
    data = open_data(save(tmp_path_factory.mktemp("axes") / "a.h5", stored, **attributes))
    assert_holds(data.source, CHANNELS)
    assert [channel.name for channel in data.channels] == ["0", "1", "2"]
    assert (data.voxel_size, data.translation) == ((30, 5, 4), (60, 10, 8))


def test_ilastik(tmp_path):
    tags = axistags("zyxc", z=0.03, y=5, x=4)
    units = json.dumps({"z": "μm", "y": "nm", "x": "nm"})
    path = save(tmp_path / "a.h5", CHANNELS, axistags=tags, axis_units=units, display_mode="rgba")
    assert (open_data(path).is_rgb, open_data(path).voxel_size) == (True, (30, 5, 4))
    with pytest.warns(eg.EmgradWarning, match="no unit"):
        eg.open_volume(save(tmp_path / "b.h5", CHANNELS, axistags=tags))
    with pytest.raises(UnknownFormatError, match="time and z"):
        eg.open_volume(save(tmp_path / "c.h5", CHANNELS, axistags=axistags("tzyx")))


@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ({"name": "volumes/labels/neuron_ids"}, True),
        ({"maxId": 9}, True),
        ({"display_mode": "random-colortable"}, True),
        ({"name": "volumes/labels/distances", "array": STACK.astype("f4")}, None),
        ({"name": "volumes/raw"}, None),
    ],
)
def test_labels_are_known_by_their_metadata(tmp_path, options, labels):
    assert open_data(save(tmp_path / "a.h5", **options)).labels is labels


def test_what_is_not_honoured_is_named(tmp_path):
    with pytest.warns(eg.EmgradWarning, match=r"Not applied: scale_factor\."):
        eg.open_volume(save(tmp_path / "a.h5", scale_factor=0.5, add_offset=0.0))

    layout = h5py.VirtualLayout((8, 10, 14), "u2")
    layout[:4] = h5py.VirtualSource("a.h5", "data", STACK.shape)
    layout[4:] = h5py.VirtualSource("gone.h5", "data", STACK.shape)
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    with pytest.warns(eg.EmgradWarning, match=r"1 of its files.*gone\.h5"):
        eg.open_volume(tmp_path / "virtual.h5")

    with h5py.File(tmp_path / "packed.h5", "w") as file:
        file.create_dataset("data", (4, 4, 4), "u1", compression=400, allow_unknown_filter=True)
    with pytest.raises(eg.EmgradError, match=r"filter 400.*hdf5plugin"):
        eg.open_volume(tmp_path / "packed.h5")


def save_bigdataviewer(path, shifts=(8, 8), times=1):
    setups = views = ""
    with h5py.File(path, "w") as file:
        for setup, shift in enumerate(shifts):
            file[f"s0{setup}/resolutions"] = [[1.0, 1, 1], [2, 2, 1]]
            for time in range(times):
                cells = CHANNELS[..., setup + time].view("i2")
                file[f"t0000{time}/s0{setup}/0/cells"] = cells
                file.create_dataset(
                    f"t0000{time}/s0{setup}/1/cells", data=cells[:, ::2, ::2], chunks=True
                )
            setups += f"<ViewSetup><id>{setup}</id><name>stain {setup}</name><voxelSize>"
            setups += "<unit>micron</unit><size>0.1 0.2 0.5</size></voxelSize></ViewSetup>"
            views += f'<ViewRegistration timepoint="0" setup="{setup}">'
            for matrix in (f"1 0 0 {shift} 0 1 0 6 0 0 1 10", "1 0 0 0 0 2 0 0 0 0 5 0"):
                views += f"<ViewTransform><affine>{matrix}</affine></ViewTransform>"
            views += "</ViewRegistration>"
    path.with_suffix(".xml").write_text(f"<SpimData>{setups}{views}</SpimData>")
    return path


def test_bigdataviewer(tmp_path):
    path = save_bigdataviewer(tmp_path / "a.h5")
    data = open_data(path)
    assert_holds(data.source, CHANNELS[..., :2])
    assert_holds(data.levels[1].source, CHANNELS[:, ::2, ::2, :2])
    assert data.levels[1].factor == (1, 2, 2)
    assert data.channels == (Channel("stain 0"), Channel("stain 1"))
    assert (data.voxel_size, data.offset) == ((500, 200, 100), (2, 3, 8))
    assert tmp_path / "a.xml" in data.inputs

    level = open_data(path / "t00000/s01/1/cells")
    assert_holds(level.source, CHANNELS[:, ::2, ::2, 1])
    assert (level.voxel_size, level.translation) == ((500, 400, 200), (1000, 700, 850))


def test_the_tiles_and_times_of_bigdataviewer_are_chosen(tmp_path):
    path = save_bigdataviewer(tmp_path / "a.h5", shifts=(0, 12), times=2)
    with pytest.raises(UnknownFormatError, match=r"2 time points.*a\.h5/t00000"):
        eg.open_volume(path)
    with pytest.raises(eg.EmgradError, match=r"2 setups.*t00000/s00"):
        eg.open_volume(path / "t00000")
    with pytest.raises(eg.EmgradError, match="holds no image"):
        eg.open_volume(path / "t00007")
    assert_holds(open_data(path / "t00001/s01").source, CHANNELS[..., 2])


def test_imaris(tmp_path):
    def describe(group, **values):
        for name, value in values.items():
            group.attrs[name] = np.frombuffer(str(value).encode(), "S1")

    with h5py.File(tmp_path / "a.ims", "w") as file:
        for level, channel in np.ndindex(2, 2):
            voxels = CHANNELS[:, :: 2**level, :: 2**level, channel]
            group = file.create_group(
                f"DataSet/ResolutionLevel {level}/TimePoint 0/Channel {channel}"
            )
            group["Data"] = np.pad(voxels, (0, 3))
            depth, height, width = voxels.shape
            describe(group, ImageSizeZ=depth, ImageSizeY=height, ImageSizeX=width)
        extents = {"ExtMin0": 1, "ExtMax0": 2.4, "ExtMin1": 0, "ExtMax1": 2, "ExtMin2": -2}
        describe(file.create_group("DataSetInfo/Image"), Unit="um", ExtMax2=0, **extents)
        describe(file.create_group("DataSetInfo/Channel 0"), Name="DAPI", Color="0.000 0.2 1.000")
    data = open_data(tmp_path / "a.ims")
    assert_holds(data.source, CHANNELS[..., :2])
    assert data.levels[1].factor == (1, 2, 2)
    assert data.channels == (Channel("DAPI", "0033FF"), Channel("1"))
    assert (data.voxel_size, data.translation) == ((500, 200, 100), (-1750, 100, 1050))


def test_velox(tmp_path):
    size = {
        "PixelSize": {"width": "4e-09", "height": "5e-09"},
        "PixelUnitX": "m",
        "PixelUnitY": "m",
    }
    text = json.dumps({"BinaryResult": size}).encode().ljust(500, b"\0")
    with h5py.File(tmp_path / "a.emd", "w") as file:
        file["Info"] = file["Version"] = "{}"
        file["Data/SpectrumImage/other"] = np.zeros((3, 3, 3))
        group = file.create_group(f"Data/Image/{'a1' * 16}")
        group["Data"] = STACK.transpose(1, 2, 0)
        group["Metadata"] = np.stack([np.frombuffer(text, "u1")] * 4, axis=1)
    data = open_data(tmp_path / "a.emd")
    assert_holds(data.source, STACK)
    assert data.voxel_size[1:] == (5, 4)


def save_render(folder, queries, **more):
    tiles = []
    for x, query in queries.items():
        urls = {"imageUrl": f"{(folder / 'a.h5').as_uri()}?{query}", "imageLoaderType": "H5_SLICE"}
        shift = {"className": "mpicbg.trakem2.transform.AffineModel2D"}
        shift["dataString"] = f"1 0 0 1 {x} 0"
        tiles.append({"z": 0, "mipmapLevels": {"0": urls}, "transforms": [shift], **more})
    (folder / "tiles.json").write_text(json.dumps(tiles))
    return folder / "tiles.json"


def test_render_crops_its_window_and_a_tile_list_keeps_it(tmp_path):
    save(tmp_path / "a.h5")
    queries = {0: "dataSet=/data&x=2&y=3&z=1&w=5&h=6", 5: "dataSet=data&x=7&y=3&z=1&h=6"}
    volume = eg.open_volume(save_render(tmp_path, queries))
    np.testing.assert_array_equal(volume, STACK[1:2, 3:9, 2:])
    eg.write_volume(volume, tmp_path / "list.csv")
    np.testing.assert_array_equal(eg.open_volume(tmp_path / "list.csv"), STACK[1:2, 3:9, 2:])
    with pytest.raises(eg.EmgradError, match="no window from x = 7 to 15"):
        eg.open_volume(tmp_path / "a.h5/data/x7_y3_w8")


def test_render_finds_its_levels_by_a_pattern(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["0-0-0.mipmap.0"] = np.full((1, 600, 600), 10, "u1")
        file["0-0-0.mipmap.1"] = np.full((1, 300, 300), 99, "u1")
    builder = {"rootPath": "/masks", "numberOfLevels": 1, "extension": "tif"}
    builder["imageMipmapPatternString"] = r"(.*dataSet=.*mipmap\.)\d+(.*)"
    path = save_render(tmp_path, {0: "dataSet=0-0-0.mipmap.0&z=0"}, mipmapPathBuilder=builder)
    assert np.unique(np.asarray(eg.open_volume(path).levels[1])).tolist() == [99]


def test_that_render_inverts_signed_tiles_is_named(tmp_path):
    save(tmp_path / "a.h5", STACK.view("i2"))
    with pytest.warns(eg.EmgradWarning, match="render inverts"):
        eg.open_volume(save_render(tmp_path, {0: "dataSet=data&z=0"}))
