"""The Assemble widget previews, writes, and offers the command that does the same."""

import shlex

import numpy as np
import pytest

import napari_emgrad as eg
from napari_emgrad.cli import main

pytestmark = pytest.mark.slow


def test_a_preview_is_then_written(viewer, dock, qtbot, tmp_path):
    eg.simulate_archive(tmp_path / "raw", sections=5, grid=(1, 2), tile_size=200, updates=False)
    viewer.open(tmp_path / "raw", plugin="napari-emgrad")
    widget = dock("Assemble")
    output = tmp_path / "raw-assembled.ome.zarr"
    assert widget.output.value == str(output)

    def press(button):
        button.native.click()
        qtbot.waitUntil(lambda: not widget.jobs.busy, timeout=180_000)

    widget.sections.value = "1"
    press(widget.preview_button)
    assert "a start and a higher stop" in widget.jobs.message.value
    widget.sections.value = "1:5"
    widget.corrections["lens"].value = False
    press(widget.preview_button)
    previewed = np.asarray(viewer.layers[1].data[0])
    assert len(previewed) == 4
    assert not output.exists()
    assert not widget.report_button.enabled
    assert [layer.name for layer in widget.layer.choices] == ["raw"]

    press(widget.assemble_button)
    assert len(viewer.layers) == 2
    assert widget.report_button.enabled
    np.testing.assert_array_equal(eg.open_volume(output), previewed)

    words = shlex.split(widget.jobs.command.value)[1:]
    words[2] = str(tmp_path / "again.tif")
    assert main(words) == 0
    np.testing.assert_array_equal(eg.open_volume(words[2]), previewed)
