"""What OME-Zarr and plain Zarr say about their voxels is honoured, and is written back."""

import json
import pickle

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from ome_zarr_models import open_ome_zarr

import napari_emgrad as eg
from napari_emgrad._errors import UnknownFormatError
from napari_emgrad.formats import FileOptions, open_files
from napari_emgrad.formats._ngff import compose
from napari_emgrad.volume import Channel

from support.stacks import noise

STACK = noise((3, 8, 10))
STEPS = "coordinateTransformations"


def opened(path):
    return open_files([path], FileOptions())


def pixels(data):
    return np.asarray(eg.Volume(data))


def step(kind, values):
    return {"type": kind, kind: values}


def axes(names, unit="nanometer"):
    space = {"type": "space"} | ({"unit": unit} if unit else {})
    others = {"c": {"type": "channel"}, "t": {"type": "time"}}
    return [{"name": name, **others.get(name, space)} for name in names]


def image(path, levels, multiscale, *steps, **attributes):
    datasets = [{"path": str(n), STEPS: steps[n] if steps else []} for n in range(len(levels))]
    attributes["multiscales"] = [{"version": "0.4", "datasets": datasets, **multiscale}]
    group = zarr.create_group(path, zarr_format=2, attributes=attributes)
    for index, level in enumerate(levels):
        group.create_array(str(index), data=level)
    return path


def test_the_place_of_an_image_and_of_a_level_by_itself(tmp_path):
    shared = [step("scale", [2, 2, 2]), step("translation", [1, 1, 1])]
    fine = [step("scale", [0.5, 1, 2]), step("translation", [-1, 2, 3])]
    coarse = [step("scale", [1, 2, 2]), step("translation", [-0.75, 2.5, 3])]
    multiscale = {"axes": axes("xyz", "micrometer"), STEPS: shared}
    image(tmp_path, [STACK.T, STACK.T[::2, ::2]], multiscale, fine, coarse)
    whole, level = opened(tmp_path), opened(tmp_path / "1")
    assert (whole.voxel_size, whole.translation) == ((4000, 2000, 1000), (7000, 5000, -1000))
    assert (level.voxel_size, level.translation) == ((4000, 4000, 2000), (7000, 6000, -500))
    np.testing.assert_array_equal(pixels(level), STACK[:, ::2, ::2])


def test_a_scale_without_a_unit(tmp_path):
    multiscale = {"axes": axes("zyx", None)}
    data = opened(image(tmp_path / "a", [STACK], multiscale, [step("scale", [40, 4, 4])]))
    assert data.voxel_size == (40, 4, 4)
    assert "nanometres" in data.notes[0]
    scales = [step("scale", [1, 1, 1])], [step("scale", [1, 2, 2])]
    image(tmp_path / "b", [STACK, STACK[:, ::2, ::2]], multiscale, *scales)
    for data in map(opened, (tmp_path / "b", tmp_path / "b/1")):
        assert (data.voxel_size, data.notes) == (None, ())


@pytest.mark.parametrize("kind", ["translation", "rotation"])
def test_version_0_6(tmp_path, kind):
    systems = [{"name": name, "axes": axes("zyx")} for name in ("stage", "own")]
    series = [step("scale", [30, 6, 6]), step("translation", [60, 0, 6])]
    own = {"type": "sequence", "transformations": series, "output": {"name": "own"}}
    values = [0, 12, 0] if kind == "translation" else np.eye(3)[::-1].tolist()
    way = step(kind, values) | {"input": {"name": "own"}, "output": {"name": "stage"}}
    data = opened(image(tmp_path, [STACK], {"coordinateSystems": systems, STEPS: [way]}, [own]))
    assert data.translation == ((60, 12, 6) if kind == "translation" else (60, 0, 6))
    assert ("rotation" in "".join(data.notes)) == (kind == "rotation")


def test_version_0_2_with_folders_of_chunks_that_it_does_not_declare(tmp_path):
    image(tmp_path, [STACK[None, None]], {"version": "0.2"})
    for chunk in list((tmp_path / "0").glob("0.*")):
        moved = tmp_path / "0" / chunk.name.replace(".", "/")
        moved.parent.mkdir(parents=True, exist_ok=True)
        chunk.rename(moved)
    metadata = json.loads((tmp_path / "0/.zarray").read_text())
    del metadata["dimension_separator"]
    (tmp_path / "0/.zarray").write_text(json.dumps(metadata))
    np.testing.assert_array_equal(pixels(opened(tmp_path)), STACK)


def test_time(tmp_path):
    assert "time" in opened(image(tmp_path / "a", [STACK], {"axes": axes("tyx")})).notes[0]
    with pytest.raises(UnknownFormatError, match="one time point"):
        opened(image(tmp_path / "b", [np.stack([STACK] * 2)], {"axes": axes("tzyx")}))


def test_colour_stays_colour_on_every_level(tmp_path):
    eg.write_volume(noise((1, 9, 8, 3)), tmp_path / "a.zarr", format="ome-zarr-0.4")
    assert opened(tmp_path / "a.zarr").is_rgb
    assert opened(tmp_path / "a.zarr/0").is_rgb


@pytest.mark.parametrize("format", ["ome-zarr", "ome-zarr-0.4"])
def test_channels_labels_and_place_are_written_back(tmp_path, format):
    stains = noise((3, 2, 6, 600))
    ids = np.where(stains[0] > np.median(stains), 200, 10).astype("u1")
    listed = [{"label": "DAPI", "color": "0000ff"}, {"label": "GFP"}, {"label": "Cy5"}]
    steps = [step("scale", [1, 30, 6, 6]), step("translation", [0, 300, -12, 9])]
    source = tmp_path / "in.zarr"
    image(source, [stains], {"axes": axes("czyx")}, steps, omero={"channels": listed})
    zarr.create_group(source / "labels", zarr_format=2, attributes={"labels": ["cells", "lost"]})
    image(source / "labels/cells", [ids], {"axes": axes("zyx", None)})
    with pytest.warns(eg.EmgradWarning, match="labels lost are left out"):
        eg.write_volume(eg.open_volume(source), tmp_path / "out.zarr", format=format)

    group = zarr.open_group(tmp_path / "out.zarr", mode="r")
    open_ome_zarr(group)
    assert type(open_ome_zarr(group["labels/cells"])).__name__ == "ImageLabel"
    np.testing.assert_array_equal(group["0"], stains)
    np.testing.assert_array_equal(group["labels/cells/1"], ids[:, ::2, ::2])
    data = opened(tmp_path / "out.zarr")
    (labels,) = data.label_images
    assert data.channels == (Channel("DAPI", "0000FF"), Channel("GFP"), Channel("Cy5"))
    assert data.translation == labels.translation == (300, -12, 9)
    assert (labels.name, labels.labels, data.notes) == ("cells", True, ())
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(labels.source)).read(np.s_[:2, :6, :9]), ids[..., :9]
    )


def test_funlib_and_xarray(tmp_path):
    about = {"resolution": [40, 4, 4], "offset": [80, 8, -4]}
    zarr.create_array(tmp_path / "a", data=np.stack([STACK] * 2), attributes=about)
    data = opened(tmp_path / "a")
    assert (data.translation, len(data.channels)) == ((80, 8, -4), 2)

    group = zarr.create_group(tmp_path / "b")
    group.create_array("raw", data=STACK, dimension_names=list("zyx"))
    for name, size in zip("zyx", STACK.shape, strict=True):
        group.create_array(name, data=1 + np.arange(size) / 4, attributes={"units": "um"})
    data = opened(tmp_path / "b")
    assert (data.voxel_size, data.translation) == ((250,) * 3, (1000,) * 3)


@settings(derandomize=True, max_examples=40)
@given(
    st.lists(st.tuples(st.sampled_from(["scale", "translation"]), st.integers(1, 9)), max_size=5)
)
def test_transforms_apply_in_their_order(series):
    point = 3
    for kind, value in series:
        point = point * value if kind == "scale" else point + value
    placement = compose([step(kind, [value]) for kind, value in series], 1)
    assert 3 * placement.scale + placement.translation == point
