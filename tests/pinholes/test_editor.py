"""Undoing, and the questioning of clicks."""

import numpy as np
import pytest

from napari_emgrad.pinholes import Editor, open_alignment
from napari_emgrad.simulate import Slides

from support.slides import CLEAN


def work(editor):
    return editor.work(lambda *_: None)


def tracked(folder, **options):
    slides = Slides(3, (440, 660), radius=0.007, decoys=0, **CLEAN, **options).save(folder / "in")
    editor = Editor(open_alignment([folder / "in" / each.name for each in slides], folder / "out"))
    for y, x in slides[1].pins:
        editor.click(1, y, x, None, True)
    editor.wants_tracking = True
    assert not work(editor).problems
    return editor, slides


def outputs(editor):
    folder = editor.alignment.folder
    paths = [folder / "marks.csv", folder / "tiles.csv", *folder.glob("masks/*")]
    return {path: path.read_bytes() for path in paths}


@pytest.mark.slow
@pytest.mark.parametrize("pieces", [False, True])
def test_undo_and_redo_bring_back_the_files_of_each_step(tmp_path, pieces):
    editor, slides = tracked(tmp_path, pieces=pieces)
    alignment = editor.alignment
    steps = [outputs(editor)]

    def click_the_wrong_side():
        editor.click(0, *(slides[0].pins[1] + 12), "1", False)
        work(editor)
        editor.answer(editor.questions[0], True)

    for change in (
        click_the_wrong_side,
        lambda: editor.change(lambda: alignment.exclude(2, True)),
        lambda: editor.change(lambda: alignment.turn_over(0)),
    ):
        change()
        work(editor)
        steps.append(outputs(editor))
    assert steps[0] != steps[1] != steps[2]
    # Neither a change that does nothing nor one that is refused is a step.
    editor.change(lambda: alignment.accept(1))
    editor.change(lambda: alignment.turn_over(1))
    for move, expected in ((editor.undo, steps[-2::-1]), (editor.redo, steps[1:])):
        for step in expected:
            move()
            work(editor)
            assert outputs(editor) == step
    assert not editor.can_redo
    assert open_alignment(alignment.paths, alignment.folder).sections[0].clicked


@pytest.mark.slow
def test_undoing_every_click_leaves_nothing_and_can_be_redone(tmp_path):
    editor, _ = tracked(tmp_path)
    before = outputs(editor)
    for _ in range(3):
        editor.undo()
    assert work(editor).tiles is None
    assert (editor.alignment.seed, editor.can_undo) == (None, False)
    editor.redo()
    editor.redo()
    work(editor)
    assert outputs(editor) == before


@pytest.mark.slow
def test_only_a_far_click_is_questioned(tmp_path):
    editor, slides = tracked(tmp_path)
    before = outputs(editor)
    editor.click(0, *(slides[0].pins[1] + (30, 40)), None, False)
    editor.click(1, *slides[1].pins.mean(axis=0), None, False)
    work(editor)
    moved, added = editor.questions
    assert "50 px from where hole 2 was found" in moved.text
    assert "adds a new pin" in added.text
    assert outputs(editor) == before
    editor.undo()
    editor.answer(moved, False)
    work(editor)
    assert (editor.questions, outputs(editor)) == ((), before)

    # The first click clears the section's other marks, and the second comes before they are back.
    editor.click(2, *(slides[2].pins[0] + 2), None, False)
    editor.click(2, *(slides[2].pins[1] + (30, 40)), None, False)
    work(editor)
    assert [(question.z, question.name) for question in editor.questions] == [(2, "2")]
    editor.click(2, *(slides[2].pins[1] + 2), None, True)
    work(editor)
    assert not editor.questions
    clicked = editor.alignment.sections[2].clicked
    np.testing.assert_allclose(clicked["1"].place, slides[2].pins[0] + 2)
    np.testing.assert_allclose(clicked["2"].place, slides[2].pins[1], atol=0.5)


@pytest.mark.slow
def test_a_missing_hole_that_cannot_be_measured_may_be_put_where_it_is_clicked(tmp_path):
    editor, slides = tracked(tmp_path, fates={(0, 0): "lost"})
    editor.click(0, 3, 3, "1", True)
    editor.click(0, *slides[0].pins[0], None, True)
    assert len(work(editor).problems) == 1
    (question,) = editor.questions
    assert "No hole can be measured" in question.text
    editor.answer(question, True)
    work(editor)
    assert editor.alignment.sections[0].clicked["1"].place == tuple(slides[0].pins[0])
