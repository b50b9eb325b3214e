"""What the reader gives napari, and what it leaves to other plugins."""

import numpy as np
import pytest
import tifffile
from napari.layers import Image, Labels

import napari_emgrad as eg
from napari_emgrad.gui._plugin import get_reader, write_image, write_labels

from support.stacks import noise, save_slices


def test_the_reader_declines_what_is_not_ours_but_explains_damage(tmp_path):
    (tmp_path / "words").mkdir()
    (tmp_path / "words/a.txt").write_text("Only words.")
    tifffile.imwrite(
        tmp_path / "film.tif", noise((2, 3, 8, 9)), imagej=True, metadata={"axes": "TZYX"}
    )
    np.save(tmp_path / "spectrum.npy", np.zeros(9))
    (tmp_path / "my_tiles.json").write_text('{"colour": "blue"}')
    for name in ("words", "film.tif", "spectrum.npy", "my_tiles.json"):
        assert get_reader(str(tmp_path / name)) is None, name

    folder = save_slices(tmp_path / "slices", noise((3, 8, 9)))
    assert get_reader(str(folder))
    assert get_reader([str(path) for path in sorted(folder.iterdir())])
    (broken := tmp_path / "broken.tif").write_bytes((folder / "s0.tif").read_bytes()[:-20])
    with pytest.raises(eg.EmgradError, match="truncated"):
        get_reader(str(broken))(str(broken))


def test_each_channel_is_a_layer(viewer, tmp_path):
    channels = noise((2, 3, 8, 9))
    metadata = {"axes": "CZYX", "Channel": {"Name": ["DAPI", "GFP"], "Color": [65535, 16711935]}}
    tifffile.imwrite(path := tmp_path / "cells.ome.tif", channels, metadata=metadata)
    blue, green = viewer.open(path, plugin="napari-emgrad")
    assert (blue.name, green.name) == ("cells DAPI", "cells GFP")
    assert blue.colormap.colors[-1].tolist() == [0, 0, 1, 1]
    assert green.blending == "additive"
    np.testing.assert_array_equal(green.data[0], channels[1])


def test_labels_and_places_go_out_of_napari_and_back_in(viewer, tmp_path):
    where = {"scale": (30, 6, 6), "translate": (300, -1200, 2400), "units": ("nm",) * 3}
    for layer, write in (
        (Image(noise((3, 600, 9)), **where), write_image),
        (Labels(noise((3, 600, 9)), **where), write_labels),
        (Labels(noise((3, 8, 9)), **where), write_labels),
    ):
        path = str(tmp_path / f"{len(viewer.layers)}.zarr")
        write(path, *layer.as_layer_data_tuple()[:2])
        (again,) = viewer.open(path, plugin="napari-emgrad")
        assert type(again) is type(layer)
        assert again.translate.tolist() == [300, -1200, 2400]

        again.translate = (0, 60, 0)
        write(moved := path.replace(".zarr", "-moved.zarr"), *again.as_layer_data_tuple()[:2])
        assert eg.open_volume(moved).translation == (0, 60, 0)
