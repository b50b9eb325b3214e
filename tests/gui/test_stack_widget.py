"""The Section alignment widget, in a real viewer."""

import shlex

import numpy as np
import pytest

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.gui.stack import _widget

from support.sections import loose, places_in, seen_in, steps

BREAK = 3


@pytest.fixture
def broken(tmp_path):
    """Two runs of unrelated tissue, in a file."""
    runs = [loose(6, seed=seed) for seed in (0, 10)]
    stack = np.concatenate([runs[0][0][:BREAK], runs[1][0][BREAK:]])
    eg.write_volume(stack, tmp_path / "it's <b>.tif", voxel_size=(50, 4, 4))
    return tmp_path / "it's <b>.tif", lambda z, points: runs[z >= BREAK][1](z, points)


@pytest.fixture
def widget(viewer, dock, qtbot, broken):
    viewer.open(broken[0], plugin="napari-emgrad")
    widget = dock("Section alignment")
    press(widget, widget.align_button, qtbot)
    return widget


def press(widget, button, qtbot):
    button.native.click()
    qtbot.waitUntil(lambda: not widget.jobs.busy, timeout=120_000)


def shown(viewer):
    return [
        layer.name.removeprefix(viewer.layers[0].name) for layer in viewer.layers if layer.visible
    ]


def test_a_weak_link_is_shown_and_set_by_clicking(viewer, widget, broken, qtbot):
    assert "1 section(s) need a look" in widget.summary.value
    assert widget.verdict.value.startswith(f"Section {BREAK} is weak")
    assert shown(viewer) == [" overlay"]
    before = eg.open_alignment(widget.folder.value)
    overlay = np.asarray(viewer.layers.selection.active.data[0][BREAK])
    np.testing.assert_array_equal(overlay[..., 1], before.volume[BREAK])
    np.testing.assert_array_equal(overlay[..., 0], before.volume[BREAK - 1])

    press(widget, widget.link_button, qtbot)
    marks = viewer.layers.selection.active
    partner, section = (
        layer for layer in viewer.layers[::-1] if layer.visible and layer is not marks
    )
    for place in places_in(256)[[0, 4, 22]]:
        for z, layer in ((BREAK - 1, partner), (BREAK, section)):
            point = before.to_aligned(z, seen_in(broken[1], z, place[None], 256))[0]
            marks.add(marks.world_to_data(layer.data_to_world((BREAK, *point))))
    assert marks.features["pair"].tolist() == [1, 1, 2, 2, 3, 3]
    press(widget, widget.link_button, qtbot)

    assert widget.jobs.message.value == "Saved."
    assert "need a look" not in widget.summary.value
    after = eg.open_alignment(widget.folder.value)
    assert steps(after, broken[1], range(6)).max() < 3
    np.testing.assert_array_equal(widget.layers.aligned.data[0], after.volume)

    press(widget, widget.undo_button, qtbot)
    np.testing.assert_array_equal(eg.open_volume(widget.folder.value), before.volume)
    assert not widget.undo_button.enabled


def test_corrections_survive_opening_again_and_a_declined_replacement(
    viewer, widget, qtbot, monkeypatch
):
    folder = widget.folder.value
    press(widget, widget.stepper.accept_button, qtbot)
    widget.view.value = "flicker"
    qtbot.waitUntil(lambda: viewer.layers[2].opacity == 0)
    viewer.dims.set_point(0, 50)
    press(widget, widget.excluded, qtbot)
    monkeypatch.setattr(_widget, "confirm", lambda *_: False)
    press(widget, widget.align_button, qtbot)

    widget.open(folder)
    qtbot.waitUntil(lambda: not widget.jobs.busy and len(viewer.layers) == 5, timeout=60_000)
    statuses = {row.section: row.status for row in widget.outcome.rows if row.findings}
    assert (statuses[1], statuses[BREAK]) == ("excluded", "set by hand")


def test_the_command_repeats_it(widget):
    expected = np.asarray(eg.open_volume(widget.folder.value))
    assert main([*shlex.split(widget.jobs.command.value)[1:], "--overwrite"]) == 0
    np.testing.assert_array_equal(eg.open_volume(widget.folder.value), expected)
