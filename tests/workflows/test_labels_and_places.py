"""Labels are never averaged, and a volume stays where its file puts it."""

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.volume import as_volume_data

from support.archives import add, placed
from support.stacks import flickering, noise

IDS = np.where(noise((2, 600, 520)) > 128, 900, 7).astype("u2")
OUTPUTS = ["o.zarr", "o.tif", "o.ome.tif", "o", "o.mrc", "o.n5", "o.precomputed"]


def save_ome_zarr(path, voxels, translation=(0, 0, 0), **attributes):
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    steps = [
        {"type": "scale", "scale": [30, 6, 6]},
        {"type": "translation", "translation": translation},
    ]
    datasets = [{"path": "0", "coordinateTransformations": steps}]
    attributes["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": datasets}]
    zarr.create_group(path, zarr_format=2, attributes=attributes).create_array("0", data=voxels)
    return path


@pytest.mark.parametrize("name", OUTPUTS)
def test_the_flag_keeps_ids_from_being_averaged_and_is_written(tmp_path, name):
    tifffile.imwrite(path := tmp_path / "ids.tif", IDS)
    assert len(np.unique(np.asarray(eg.open_volume(path).levels[1]))) > 2
    assert main(["convert", str(path), str(tmp_path / name), "--labels"]) == 0
    saved = eg.open_volume(tmp_path / name)
    assert saved.is_labels
    np.testing.assert_array_equal(saved.levels[1], IDS[:, ::2, ::2])
    with pytest.raises(eg.EmgradError, match="--no-labels"):
        eg.deflicker(saved)


def test_wide_integers_can_be_declared_a_picture(tmp_path):
    np.save(path := tmp_path / "counts.npy", counts := IDS.astype("u4") * 4_000_000)
    means = counts.reshape(2, 300, 2, 260, 2).mean(axis=(2, 4))
    np.testing.assert_array_equal(eg.open_volume(path, labels=False).levels[1], means)
    np.save(path, counts / 2)
    with pytest.raises(eg.EmgradError, match="Labels are single integers"):
        eg.open_volume(path, labels=True)


def test_tiles_of_labels_are_stitched_without_mixing(tmp_path):
    add(tmp_path, "a.tif", 0, placed(0.5, 0.3, 10), IDS[0])
    for level in eg.open_volume(tmp_path, labels=True).levels:
        assert np.unique(np.asarray(level)).tolist() == [0, 7, 900]


def test_stored_labels_go_along_or_are_said_to_stay(tmp_path, capsys):
    path = save_ome_zarr(tmp_path / "in.zarr", np.stack([flickering(IDS.shape)[0]] * 2))
    zarr.create_group(path / "labels", zarr_format=2, attributes={"labels": ["cells"]})
    save_ome_zarr(path / "labels/cells", IDS, **{"image-label": {"version": "0.4"}})
    assert main(["convert", str(path), str(tmp_path / "out.zarr")]) == 0
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out.zarr/labels/cells/0"), IDS)
    assert main(["convert", str(path), str(tmp_path / "out.tif")]) == 0
    assert "the labels cells are left out" in capsys.readouterr().err

    (moved,) = as_volume_data(eg.align_stack(path, model="shift").volume).label_images
    assert set(np.unique(np.asarray(eg.Volume(moved))).tolist()) - {0} == {7, 900}


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_translation_outlasts_deflickering(tmp_path, name):
    path = save_ome_zarr(tmp_path / "in.zarr", flickering((4, 20, 30)), (300, -1200, 2400))
    eg.write_volume(eg.deflicker(eg.open_volume(path)), tmp_path / name)
    assert eg.open_volume(tmp_path / name).translation == pytest.approx((300, -1200, 2400))


def test_a_part_and_an_archive_are_written_where_they_lie(tmp_path):
    path = save_ome_zarr(tmp_path / "in.zarr", noise((4, 20, 30)), (300, -1200, 2400))
    eg.write_volume(eg.open_volume(path)[1:, 10:], tmp_path / "part.zarr")
    assert eg.open_volume(tmp_path / "part.zarr").translation == (330, -1140, 2400)

    (tiles := tmp_path / "tiles").mkdir()
    add(tiles, "a.tif", 5, placed(-40, 70), noise((20, 30)))
    eg.write_volume(eg.open_volume(tiles, voxel_size=(30, 6, 6)), tmp_path / "tiles.zarr")
    assert eg.open_volume(tmp_path / "tiles.zarr").translation == (150, -240, 420)


@pytest.mark.parametrize(
    ("key", "size", "place"),
    [
        (np.s_[1], (30, 6, 6), (330, -1200, 2400)),
        (np.s_[:, 3::2, ::4], (30, 12, 24), (300, -1182, 2400)),
    ],
)
def test_any_part_keeps_its_size_its_place_and_its_labels(tmp_path, key, size, place):
    path = save_ome_zarr(tmp_path / "in.zarr", IDS, (300, -1200, 2400), **{"image-label": {}})
    eg.write_volume(eg.open_volume(path, labels=True)[key], tmp_path / "part.zarr")
    part = eg.open_volume(tmp_path / "part.zarr")
    assert (part.voxel_size, part.translation, part.is_labels) == (size, place, True)
    np.testing.assert_array_equal(np.squeeze(np.asarray(part)), IDS[key])


def test_one_slice_in_colour_stays_one_slice(tmp_path):
    np.save(tmp_path / "rgb.npy", colour := noise((3, 8, 9, 3)))
    eg.write_volume(eg.open_volume(tmp_path / "rgb.npy")[2], tmp_path / "one.tif")
    np.testing.assert_array_equal(eg.open_volume(tmp_path / "one.tif"), colour[2:])


def test_the_palette_of_a_png_of_labels_is_left_out(tmp_path):
    picture = Image.fromarray(ids := (IDS[0] % 200).astype("u1"))
    picture.putpalette(noise((256, 3)).tobytes())
    picture.save(tmp_path / "s0.png")
    np.testing.assert_array_equal(eg.open_volume(tmp_path, labels=True), ids[None])


def test_segmentations_in_different_places_get_a_note(tmp_path):
    truth = eg.open_volume(save_ome_zarr(tmp_path / "a.zarr", IDS[:, :9, :9]))
    moved = eg.open_volume(save_ome_zarr(tmp_path / "b.zarr", IDS[:, :9, :9], (0, 60, 0)))
    with pytest.warns(eg.EmgradWarning, match="lies 0, 10, 0 voxels"):
        eg.score_voxels(truth, moved)
