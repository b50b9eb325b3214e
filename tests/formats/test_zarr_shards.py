"""The shards that we write ourselves are read alike by other libraries."""

import numpy as np
import pytest
import tensorstore as ts
import zarr

import napari_emgrad as eg
from napari_emgrad.formats import _zarr_shard
from napari_emgrad.jobs._receipts import collecting_receipts

SHAPE = (3, 700, 1100)


def random_bytes(shape, dtype):
    size = np.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer(np.random.default_rng(0).bytes(int(size)), dtype).reshape(shape).copy()


def stored_bytes(folder):
    return sum(file.stat().st_size for file in (folder / "0/c").rglob("*") if file.is_file())


@pytest.mark.parametrize(("dtype", "channels"), [("u1", ()), ("i2", ()), ("u8", ()), ("u1", (3,))])
def test_plain_compressed_and_absent_chunks_are_read_back(tmp_path, dtype, channels):
    stack = random_bytes(SHAPE + channels, dtype)
    stack[1, :512, :512] = 0
    stack[2] &= 3
    eg.write_volume(stack, tmp_path / "out.zarr")
    level = str(tmp_path / "out.zarr/0")
    expected = np.moveaxis(stack, 3, 0) if channels else stack
    np.testing.assert_array_equal(zarr.open_array(level)[:], expected)
    store = ts.open({"driver": "zarr3", "kvstore": {"driver": "file", "path": level}}).result()
    np.testing.assert_array_equal(store.read().result(), expected)
    np.testing.assert_array_equal(eg.open_volume(tmp_path / "out.zarr"), stack)


@pytest.mark.parametrize(
    ("change", "most_share"),
    [
        (lambda noise: noise, 1.001),
        (lambda noise: noise // 4, 0.77),
        (lambda noise: noise[:, ::2].repeat(2, axis=1), 0.55),
        (lambda noise: noise * (np.arange(512) < 300)[:, None].astype("u1"), 0.6),
        (lambda noise: noise * 0, 0),
    ],
    ids=["noise", "few values", "doubled rows", "margin", "zeros"],
)
def test_what_can_shrink_does(tmp_path, change, most_share):
    stack = change(random_bytes((2, 512, 1024), "u1"))
    eg.write_volume(stack, tmp_path / "out.zarr")
    assert stored_bytes(tmp_path / "out.zarr") <= most_share * stack.nbytes


def test_a_shard_gets_a_receipt_and_replaces_what_was_there(tmp_path):
    path, noise = tmp_path / "c/0", random_bytes((1, 300, 300), "u1")
    with collecting_receipts() as receipts:
        _zarr_shard.write_shard(path, noise, (1, 512, 512), (1, 256, 256))
        assert receipts[0].is_intact(tmp_path)
        _zarr_shard.write_shard(path, noise * 0, (1, 512, 512), (1, 256, 256))
    assert not path.exists()
    assert [receipt.is_intact(tmp_path) for receipt in receipts] == [False, True]
