import numpy as np
import pytest

import napari_emgrad as eg

from support.reference import rms
from support.stacks import Counting, flickering

STACK = flickering((12, 400, 380))


@pytest.fixture
def widget(dock):
    return dock("Gradient filter")


@pytest.fixture
def press(widget, qtbot):
    def click(button):
        button.native.click()
        qtbot.waitUntil(lambda: not widget.jobs.busy, timeout=120_000)

    return click


def test_the_preview_covers_the_view_and_matches_the_whole(viewer, widget, press):
    original = viewer.add_image(STACK, scale=(30, 6, 4), translate=(0, 100, -50))
    widget.kind.value = "amplify"
    whole = np.asarray(eg.amplify_gradients(STACK))
    for z, y, x in ((6, 300, 90), (3, 100, 280)):
        world = original.data_to_world((z, y, x))
        viewer.dims.set_point(0, world[0])
        viewer.scene.camera.center, viewer.scene.camera.zoom = (0, *world[1:]), 2
        press(widget.preview_button)
        _, preview, outline = viewer.layers
        corner = np.round(original.world_to_data(preview.data_to_world((0, 0, 0)))).astype(int)
        shape = np.array(preview.data[0].shape)
        assert abs(corner + shape / 2 - (z, y, x)).max() <= 1.5
        assert shape[1] < 200
        np.testing.assert_allclose(outline.data[0, 0], original.data_to_world(corner - 0.5)[1:])
        expected = whole[tuple(map(slice, corner, corner + shape))]
        assert rms(np.asarray(preview.data[0], float) - expected) < 0.5
    assert not widget.export_button.enabled


def test_apply_plots_the_residuals_and_exports(viewer, widget, press, qtbot, tmp_path):
    viewer.add_image(STACK)
    widget.strength.value = "Custom"
    widget.settings["sigma"].value = 8
    assert widget.settings["gain"].value == 1  # More would strengthen the grain.
    press(widget.apply_button)
    expected = eg.suppress_gradients(STACK, sigma=8, gain=1, alpha=1)
    assert widget.plot.residuals == pytest.approx(expected.residuals)
    assert not widget.plot.grab().isNull()
    widget.export(tmp_path / "a.tif")
    qtbot.waitUntil(lambda: widget.export_button.enabled, timeout=60_000)
    np.testing.assert_array_equal(eg.open_volume(tmp_path / "a.tif"), expected)
    widget.kind.value = "diffuse"
    assert [name for name, box in widget.settings.items() if box.visible] == [
        "sigma",
        "smoothing",
        "alpha",
        "beta_z",
    ]
    assert not widget.export_button.enabled


def test_denoising_is_the_same_in_the_preview_and_the_whole(viewer, dock, qtbot):
    # The noise in view is weaker than elsewhere, so measuring it there would give another result.
    strengths = np.where(np.arange(200) < 60, 4, 15)
    noisy = STACK[:4, :200, :200] + strengths * np.random.default_rng(0).normal(size=(4, 200, 200))
    noisy = noisy.clip(0, 255).astype("u1")
    viewer.add_image(noisy[::-1], name="other")
    viewer.add_image(noisy, name="raw")
    widget = dock("Gradient filter")
    assert (widget.layer.value.name, widget.kind.current_choice) == ("raw", "Denoise")
    assert not any(box.visible for box in widget.settings.values())
    expected = eg.suppress_gradients(noisy, sigma="auto", strength=2)

    def press(button):
        button.native.click()
        qtbot.waitUntil(lambda: not widget.jobs.busy, timeout=120_000)
        assert widget.jobs.message.value == expected.summary

    widget.strength.value = "Strong"
    viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 0, 0), 30
    press(widget.preview_button)
    preview = np.asarray(viewer.layers["raw preview"].data[0], int)
    assert abs(preview - np.asarray(expected)[tuple(map(slice, preview.shape))]).max() <= 1
    press(widget.apply_button)
    assert [layer.name for layer in viewer.layers] == ["other", "raw", "raw filtered"]
    np.testing.assert_array_equal(viewer.layers[-1].data[0], expected)
    assert "--sigma auto --strength 2" in widget.jobs.command.value
    status = widget.jobs.message.native
    qtbot.waitUntil(lambda: status.height() >= status.heightForWidth(status.width()))

    widget.strength.value = "Custom"
    shown = {name: box.value for name, box in widget.settings.items() if box.visible}
    assert rms(np.asarray(eg.suppress_gradients(noisy, **shown), float) - expected) < 0.2


def test_cancel_leaves_no_result(viewer, widget, qtbot):
    array = Counting(data=STACK)
    viewer.add_image(eg.deflicker(array).levels[0], visible=False, contrast_limits=(0, 255))
    array.gate.clear()
    widget.apply_button.native.click()
    widget.jobs.cancel_button.native.click()
    assert widget.apply_button.enabled
    array.gate.set()
    qtbot.wait(500)
    assert len(viewer.layers) == 1
