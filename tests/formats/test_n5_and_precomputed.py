"""N5 and precomputed, against files that TensorStore reads and writes all by itself."""

import errno
import gzip
import json
import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import tensorstore as ts
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.formats import FileOptions, open_files
from napari_emgrad.formats._chunked_array import ChunkedArray
from napari_emgrad.volume import Channel, as_volume_data, join_channels

from support.stacks import noise

STACK = noise((6, 20, 36), "u1")
NM = {"pixelResolution": {"dimensions": [4, 6, 30], "unit": "nm"}}


def opened(path):
    return open_files([path], FileOptions())


def pixels(data):
    return np.asarray(eg.Volume(data))


def store(driver, path, **spec):
    spec |= {"driver": driver, "kvstore": f"file://{path}/", "context": {"file_io_sync": False}}
    return ts.open(spec).result()


def n5(path, voxels, **attributes):
    about = {"dimensions": voxels.shape[::-1], "dataType": voxels.dtype.name, **attributes}
    about |= {"blockSize": [16] * voxels.ndim, "compression": {"type": "gzip"}}
    store("n5", path, metadata=about, create=True).T[...] = voxels


def precomputed(path, voxels=STACK, kind="image", **scale):
    about = {"type": kind, "data_type": voxels.dtype.name, "num_channels": 1}
    scale = {"key": "a", "resolution": [4, 6, 30], "encoding": "raw", **scale}
    scale |= {"size": voxels.shape[::-1], "chunk_size": [8, 8, 4]}
    spec = {"multiscale_metadata": about, "scale_metadata": scale, "create": True}
    array = store("neuroglancer_precomputed", path, **spec).T[0]
    array[...] = voxels
    return array.read().result()


def cosem(factor):
    scale = [30 * factor, 6 * factor, 4 * factor]
    return {
        "transform": {
            "axes": [*"zyx"],
            "scale": scale,
            "translate": [60, 6, 8],
            "units": ["nm"] * 3,
        }
    }


@pytest.mark.parametrize(
    ("group", "fine", "coarse"),
    [
        (NM | {"scales": [[1, 1, 1], [2, 2, 2]], "translate": [2, 1, 2]}, {}, {}),
        ({"offset": [8, 6, 60]}, NM, NM | {"downsamplingFactors": [2, 2, 2]}),
        ({"resolution": [4, 6, 30], "offset": [8, 6, 60]}, {}, {}),
        ({}, cosem(1), cosem(2)),
    ],
    ids=["render", "viewer", "paintera", "cosem"],
)
def test_conventions_of_n5(tmp_path, group, fine, coarse):
    image = tmp_path / "a.n5/em/raw"
    n5(image / "s0", STACK, **fine)
    n5(image / "s1", STACK[::2, ::2, ::2], **coarse)
    (image / "attributes.json").write_text(json.dumps(group))
    data = opened(tmp_path / "a.n5")
    assert (data.voxel_size, data.translation) == ((30, 6, 4), (60, 6, 8))
    assert data.levels[1].factor == (2, 2, 2)
    np.testing.assert_array_equal(pixels(data), STACK)
    assert opened(image / "s1").voxel_size == (60, 12, 8)


def test_bigdataviewer_keeps_the_voxel_size_beside_the_container(tmp_path):
    n5(tmp_path / "a.n5/setup3/timepoint0/s0", STACK)
    (tmp_path / "a.xml").write_text(
        "<SpimData><ViewSetup><id>3</id><voxelSize><unit>um</unit><size>0.5 0.5 2</size>"
        "</voxelSize></ViewSetup></SpimData>"
    )
    assert opened(tmp_path / "a.n5").voxel_size == (2000, 500, 500)


def sharded(hash, encoding):
    bits = {"preshift_bits": 1, "minishard_bits": 2, "shard_bits": 5, "hash": hash}
    encodings = {"minishard_index_encoding": encoding, "data_encoding": encoding}
    return {"sharding": {"@type": "neuroglancer_uint64_sharded_v1", **bits, **encodings}}


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        ("u2", {}),
        ("u1", {"encoding": "jpeg"}),
        ("u8", {"encoding": "compressed_segmentation", "kind": "segmentation"}),
        ("u1", sharded("identity", "raw")),
        ("u4", sharded("murmurhash3_x86_128", "gzip")),
    ],
)
def test_encodings_of_precomputed(tmp_path, dtype, scale):
    precomputed(tmp_path, STACK.astype(dtype), voxel_offset=[-5, 3, 7], **scale)
    expected = store("neuroglancer_precomputed", tmp_path).T[0].read().result()
    for data in map(opened, (tmp_path, tmp_path / "a")):
        assert (data.voxel_size, data.position) == ((30, 6, 4), (7, 3, -5))
        assert data.labels == ("kind" in scale)
        np.testing.assert_array_equal(pixels(data), expected)


def test_gzipped_and_damaged_chunks_are_never_zeros(tmp_path):
    precomputed(tmp_path)
    for chunk in list((tmp_path / "a").iterdir()):
        chunk.with_suffix(".gz").write_bytes(gzip.compress(chunk.read_bytes()))
        chunk.unlink()
    np.testing.assert_array_equal(eg.open_volume(tmp_path), STACK)
    (tmp_path / "a/0-8_0-8_0-4.gz").write_bytes(b"")
    with pytest.raises(eg.EmgradError, match=r"0-8_0-8_0-4.*damaged"):
        np.asarray(eg.open_volume(tmp_path))


def test_a_folder_of_slices_is_no_store(tmp_path):
    eg.write_volume(STACK, tmp_path / "slices", voxel_size=(30, 6, 6))
    (tmp_path / "slices/info").write_text("Cut on Monday.")
    (tmp_path / "slices/attributes.json").write_text('{"stain": "lead"}')
    np.testing.assert_array_equal(eg.open_volume(tmp_path / "slices"), STACK)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["labels", "rgb", "channels"])
@pytest.mark.parametrize("name", ["a.n5", "a.precomputed"])
def test_what_is_written(tmp_path, name, kind):
    voxels = noise((2, 3, 2100, 3), "u1")
    data = as_volume_data(voxels)
    if kind == "labels":
        voxels = voxels[..., 0].astype("u4")
        data = as_volume_data(voxels)
    elif kind == "channels":
        parts = [as_volume_data(voxels[..., index]) for index in range(3)]
        data = join_channels(parts, [Channel("DAPI", "0000FF"), Channel("GFP"), Channel("Cy5")])
    data = replace(data, offset=(2, -8.25, 16), voxel_size=(30, 6, 4))
    eg.write_volume(eg.Volume(data), tmp_path / name)

    saved = opened(tmp_path / name)
    for field in ("position", "voxel_size", "channels", "is_rgb", "holds_labels", "notes"):
        assert getattr(saved, field) == getattr(data, field)
    np.testing.assert_array_equal(pixels(saved), voxels)
    if name == "a.n5":
        coarsest = store("n5", tmp_path / name / ("s3" if kind == "labels" else "c2/s3")).T
    else:
        coarsest = store("neuroglancer_precomputed", tmp_path / name, scale_index=3).T
        coarsest = coarsest[0 if kind == "labels" else 2]
    expected = voxels[:, ::8, ::8] if kind == "labels" else eg.Volume(data).levels[3][..., 2]
    np.testing.assert_array_equal(coarsest.read().result(), expected)


@pytest.mark.parametrize("name", ["a.n5", "a.precomputed"])
def test_the_message_names_the_extra(tmp_path, monkeypatch, name):
    eg.write_volume(STACK, tmp_path / name)
    assert eg.open_volume(tmp_path / name).voxel_size is None
    monkeypatch.setitem(sys.modules, "tensorstore", None)
    with pytest.raises(eg.EmgradError, match=r"napari-emgrad\[tensorstore\]"):
        eg.open_volume(tmp_path / name)
    with pytest.raises(eg.EmgradError, match=r"napari-emgrad\[tensorstore\]"):
        eg.write_volume(STACK, tmp_path / f"b{name}", progress=pytest.fail)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.sampled_from(["size", "chunk_sizes", "resolution", "voxel_offset", "encoding", "sharding"]),
    st.recursive(
        st.none() | st.floats() | st.integers() | st.text(max_size=2), st.lists, max_leaves=4
    ),
)
def test_an_odd_header_opens_or_gets_a_message(tmp_path_factory, key, value):
    folder = tmp_path_factory.mktemp("odd")
    scale = {"key": "a", "size": [4] * 3, "resolution": [4] * 3, "chunk_sizes": [[4] * 3]}
    scale |= {"encoding": "raw", key: value}
    (folder / "info").write_text(json.dumps({"data_type": "uint8", "scales": [scale]}))
    with suppress(eg.EmgradError):
        assert opened(folder).source.read(np.s_[0:1, 0:1, 0:1]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.n5", "a.precomputed"])
def test_a_resumed_job_mends_a_torn_chunk(tmp_path, monkeypatch, capsys, name):
    stack = noise((3, 4, 2100), "u1")
    np.save(tmp_path / "in.npy", stack)
    command = ["convert", str(tmp_path / "in.npy"), str(tmp_path / name)]
    write = ChunkedArray.write
    written = []

    def fill_the_disk(array, box, voxels):
        if array.folder.name == "s3":
            raise OSError(errno.ENOSPC, "No space left on device")
        files = write(array, box, voxels)
        written.extend(files)
        return files

    with monkeypatch.context() as patches:
        patches.setattr(ChunkedArray, "write", fill_the_disk)
        assert main(command) == 1
    written[0].write_bytes(b"torn")
    assert main(command) == 0
    assert "is done again" in capsys.readouterr().err
    np.testing.assert_array_equal(eg.open_volume(tmp_path / name), stack)
