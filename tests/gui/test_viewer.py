"""The reader, the writers and the layers, in a real viewer."""

import threading

import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from npe2 import PluginManager

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.gui.layers import layer_data
from napari_emgrad.volume import as_volume_data

from support import ROOT
from support.stacks import Counting, noise, save_slices

HUGE = (15000, 120000, 120000)


@pytest.fixture(autouse=True)
def discovered_plugins():
    """A real viewer looks for plugins by itself, but a `ViewerModel` does not."""
    PluginManager.instance().discover()


def add(viewer, array):
    data, options, _ = layer_data(as_volume_data(array))
    return viewer.add_image(data, **options)


def drawn(viewer):
    return viewer.screenshot(flash=False)[..., :3].max() > 0


def wait_for_loaders(qtbot):
    qtbot.waitUntil(
        lambda: "emgrad-view" not in {t.name for t in threading.enumerate()}, timeout=60_000
    )


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.tif", "a.mrc", "slices"])
def test_the_reader_gives_a_scaled_multiscale_layer(make_napari_viewer, tmp_path, name):
    stack = noise((3, 600, 520), "u2") // 16
    eg.write_volume(stack, tmp_path / name, voxel_size=(30, 6, 4))
    viewer = make_napari_viewer(strict_qt=False)
    (layer,) = viewer.open(tmp_path / name, plugin="napari-emgrad")
    assert layer.multiscale
    assert [level.shape for level in layer.data] == [(3, 600, 520), (3, 300, 260)]
    assert (tuple(layer.scale), str(layer.units[0])) == ((30, 6, 4), "nanometer")
    assert layer.contrast_limits == [0, 4095]
    np.testing.assert_array_equal(layer.data[0], stack)


def test_the_reader_opens_a_saved_alignment(viewer):
    folder = ROOT / "tests/data/stored-stack-alignment/out"
    for path in (folder, folder / "stack-alignment.json"):
        (layer,) = viewer.open(path, plugin="napari-emgrad")
        np.testing.assert_array_equal(layer.data[0], eg.open_volume(folder))


def test_the_reader_needs_no_window_and_reports_gaps_and_errors(tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr("napari.utils.notifications.show_warning", shown.append)
    folder = save_slices(tmp_path / "<b>in", noise((3, 9, 9, 3)), ["1.png", "2.png", "4.png"])
    (layer,) = ViewerModel().open(folder, plugin="napari-emgrad")
    assert layer.rgb
    assert "gap at 3" in shown[0]
    assert "<b>" not in shown[0]
    (folder / "2.png").write_bytes(b"")
    with pytest.raises(eg.EmgradError, match="is empty"):
        ViewerModel().open(folder, plugin="napari-emgrad")


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.tif", "a.mrc"])
def test_the_writer_saves_any_image_layer_with_its_scale(qapp, tmp_path, name):
    stack, viewer = noise((3, 20, 30), "u2"), ViewerModel()
    viewer.add_image(stack, scale=(0.03, 0.006, 0.006), units=("um",) * 3)
    viewer.layers.save(str(tmp_path / name), plugin="napari-emgrad")
    volume = eg.open_volume(tmp_path / name)
    assert volume.voxel_size == (30, 6, 6)
    np.testing.assert_array_equal(volume, stack)
    with pytest.raises(eg.EmgradError, match="exists"):
        viewer.layers.save(str(tmp_path / name), plugin="napari-emgrad")


def test_the_folder_writer_takes_a_flat_colour_layer_as_one_slice(tmp_path):
    data, state, _ = ViewerModel().add_image(noise((40, 50, 3))).as_layer_data_tuple()
    writers = PluginManager.instance().iter_compatible_writers(["image"])
    (writer,) = (w for w in writers if w.display_name == "Folder of TIFF slices")
    writer.exec(args=(str(tmp_path / "slices"), data, state))  # as the Save dialog does
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "slices/z0000.tif"), data)


def test_the_sample_is_drawn(make_napari_viewer, qtbot):
    viewer = make_napari_viewer(show=True)
    (layer,) = viewer.open_sample("napari-emgrad", "flickering_neuropil")
    qtbot.waitUntil(lambda: bool(drawn(viewer)), timeout=60_000)
    assert tuple(layer.scale) == (30, 6, 6)


def test_the_view_command(make_napari_viewer, tmp_path, monkeypatch):
    viewer = make_napari_viewer()
    monkeypatch.setattr("napari.Viewer", lambda: viewer)
    monkeypatch.setattr("napari.run", lambda: None)
    paths = [str(save_slices(tmp_path / name, noise((2, 9, 9)))) for name in "ab"]
    assert main(["view", *paths, "--voxel-size", "3,2,1"]) == 0
    assert [(layer.name, tuple(layer.scale)) for layer in viewer.layers] == [
        (n, (3, 2, 1)) for n in "ab"
    ]


def test_a_slow_stack_never_blocks_the_window_and_is_filled_in(make_napari_viewer, qtbot):
    array = Counting(data=noise((4, 700, 700)) | 1, chunks=(1, 700, 700))
    array.gate.clear()
    viewer = make_napari_viewer(show=True)
    layer = add(viewer, array)
    viewer.dims.set_current_step(0, 3)
    assert not drawn(viewer)
    array.gate.set()
    expected = array.data[3, 350, 351]
    layer.locked_data_level = 0
    qtbot.waitUntil(lambda: layer.get_value((3, 350, 351)) == (0, expected), timeout=30_000)
    assert drawn(viewer)
    assert threading.main_thread() not in array.threads
    np.testing.assert_array_equal(layer.data[0][1], array.data[1])


def test_a_step_through_z_reads_the_same_at_any_size(make_napari_viewer, qtbot):
    viewer, costs = make_napari_viewer(show=True), []
    for shape in ((100, 30000, 30000), HUGE):
        array = Counting(shape, (1, 512, 512))
        layer = add(viewer, array)
        viewer.scene.camera.zoom, viewer.scene.camera.center = 1, (0, 10000, 10000)
        qtbot.waitUntil(
            lambda layer=layer: (drawn(viewer) and layer.data_level == 0) or None, timeout=30_000
        )
        wait_for_loaders(qtbot)
        array.voxels = 0
        viewer.dims.set_current_step(0, 7)
        wait_for_loaders(qtbot)
        costs.append(array.voxels)
        viewer.layers.clear()
    assert 0 < costs[0] == costs[1] <= 16 * 512**2


def test_the_3d_button_on_a_huge_volume(make_napari_viewer, qtbot):
    array, viewer = Counting(HUGE, (1, 512, 512)), make_napari_viewer(show=True)
    layer = add(viewer, array)
    viewer.dims.ndisplay = 3
    assert max(layer.data[layer.data_level].shape) <= 256
    qtbot.waitUntil(lambda: bool(drawn(viewer)), timeout=60_000)
    assert threading.main_thread() not in array.threads
    viewer.layers.clear()
    wait_for_loaders(qtbot)  # a removed layer stops loading


def test_a_slice_that_cannot_be_read_is_reported_once(
    make_napari_viewer, qtbot, tmp_path, monkeypatch
):
    shown = []
    monkeypatch.setattr("napari.utils.notifications.show_error", shown.append)
    viewer = make_napari_viewer(show=True)
    viewer.open(save_slices(tmp_path, noise((5, 30, 30)), "{}.png"), plugin="napari-emgrad")
    (tmp_path / "4.png").write_bytes(b"")
    for z in (4, 3, 4):
        viewer.dims.set_current_step(0, z)
        qtbot.waitUntil(lambda: bool(shown), timeout=30_000)
        qtbot.wait(300)
    (message,) = shown
    assert "4.png: is empty" in message
