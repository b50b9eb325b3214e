"""Saved results, decisions and fixes."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.geometry import whole
from napari_emgrad.review import ERROR, LATER, NOT_AN_ERROR, OPEN, Journal, Review, ReviewState

from support import STORED
from support.segmentations import digits, noise

TRUTH = digits("111111022222/000000000000/333300000044").astype("u8") << 60
PREDICTION = digits("110222222222/000000000000/000001100099")


def review(folder):
    return Review(eg.open_critical(folder), Journal(folder))


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("truth.npy", TRUTH)
    np.save("prediction.npy", PREDICTION)
    assert main(["critical", "truth.npy", "prediction.npy", "out"]) == 0
    return tmp_path / "out"


def test_a_saved_result_reopens_whole(saved, capsys):
    found = eg.find_critical(TRUTH, PREDICTION)
    again = eg.open_critical(saved)
    assert str(again) == "1 split, 1 deletion, 1 merge, 1 creation"
    pd.testing.assert_frame_equal(again.table, found.table)
    assert (np.asarray(again.labels) == found.labels).all()
    assert (np.asarray(again.false_positives) == found.false_positives).all()
    assert main(["critical", "truth.npy", "prediction.npy", "out"]) == 1
    assert main(["critical", "truth.npy", "prediction.npy", ".", "--overwrite"]) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_an_empty_result_reopens(tmp_path):
    eg.find_critical(TRUTH, TRUTH).save(tmp_path / "none")
    assert review(tmp_path / "none").as_csv().count(b"\n") == 1


def test_a_folder_stored_by_the_first_release():
    stored = review(STORED / "stored-critical")
    assert stored.found.table.kind.tolist() == ["deletion", "merge", "split", "creation"]
    assert stored.statuses.tolist() == [ERROR, OPEN, LATER, OPEN]
    assert (np.asarray(stored.found.labels) == eg.find_critical(TRUTH, PREDICTION).labels).all()


def test_decisions_survive_a_crash_and_a_new_detection(saved):
    first = review(saved)
    for row, status in [(0, ERROR), (2, LATER), (2, NOT_AN_ERROR), (3, ERROR)]:
        first.decide(row, status)
    first.undo()
    first.undo()
    with (saved / "decisions.jsonl").open("a") as file:
        file.write('{"id": 2, "ki')
    review(saved).decide(1, NOT_AN_ERROR)
    assert review(saved).statuses.tolist() == [ERROR, NOT_AN_ERROR, LATER, OPEN]
    np.save("prediction.npy", digits("100222222222/000000000000/777701100099"))
    assert main(["critical", "truth.npy", "prediction.npy", "out", "--overwrite"]) == 0
    Path("table.csv").write_bytes(review(saved).as_csv())
    table = pd.read_csv("table.csv")
    assert dict(zip(table.kind, table.status, strict=True)) == {
        "merge": "not an error",
        "creation": "open",
        "split": "later",
        "deletion": "error",
    }
    assert table.id.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("critical.json", '{"version": 2}', "later napari-emgrad"),
        ("critical.json", "{", "damaged"),
        ("components.csv", "id,kind\n1,split\n", "lost or changed"),
        ("decisions.jsonl", "what\n{}\n", "line 1: is not JSON"),
        ("decisions.jsonl", '{"status": "wrong"}\n', "line 1: has the status 'wrong'"),
        ("labels.ome.zarr", None, "labels.ome.zarr"),
    ],
)
def test_a_damaged_folder_is_named(saved, name, text, message):
    if text:
        (saved / name).write_text(text)
    else:
        shutil.rmtree(saved / name)
    with pytest.raises(eg.EmgradError, match=message):
        review(saved)


@pytest.mark.parametrize(
    ("encoding", "line_break"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]
)
@pytest.mark.parametrize("ending", ["\n", " "])
def test_decisions_that_an_editor_has_saved_go_on(tmp_path, encoding, line_break, ending):
    stored = Journal(STORED / "stored-critical")
    text = stored.path.read_text().rstrip() + ending
    (tmp_path / "decisions.jsonl").write_text(text, encoding, newline=line_break)
    Journal(tmp_path).add(stored.entries[0])
    assert Journal(tmp_path).entries == [*stored.entries, stored.entries[0]]


def fixed(truth, prediction, folder, rows=(0,)):
    errors = Review(eg.find_critical(truth, prediction), Journal(folder))
    state = ReviewState(errors).with_images(truth, prediction)
    repaired = state.with_fixes([errors.row(row) for row in rows]).repaired
    return repaired.read(whole(repaired.shape)).reshape(truth.shape)


@pytest.mark.parametrize(
    ("truth", "prediction", "expected"),
    [
        ("111111", "110222", "222222"),
        ("110330", "770000", "770880"),
        ("110000", "110220", "110000"),
        ("111022", "444444", "444055"),
        ("111111", "112222", "222222"),
        ("111122", "444444", "444455"),
        ("111011", "111111", "111011"),
    ],
)
def test_each_kind_is_fixed_in_a_copy(tmp_path, truth, prediction, expected):
    original = digits(prediction)
    assert fixed(digits(truth), original, tmp_path).tolist() == digits(expected).tolist()
    assert (original == digits(prediction)).all()


@given(st.integers(0, 2**32 - 1))
@example(seed=176)
def test_a_fixed_component_is_no_longer_wrong(tmp_path, seed):
    truth, prediction = noise(seed, 2)
    found = eg.find_critical(truth, prediction)
    rows = np.flatnonzero(~found.table.kind.str.startswith("contact"))
    repaired = fixed(truth, prediction, tmp_path, rows)
    wrong = found.false_negatives | found.false_positives
    assert ((repaired > 0) == np.where(wrong, truth > 0, prediction > 0)).all()
