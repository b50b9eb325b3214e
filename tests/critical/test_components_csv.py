"""A saved table of errors that has been through a spreadsheet."""

import csv
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_emgrad as eg
from napari_emgrad.critical._components_csv import _whole_number

from support import STORED

LABELS = (2**64 - 5, 123_456_789_012)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    truth = np.zeros((3, 2500), "u8")
    truth[0], truth[2, :6] = LABELS
    prediction = (truth > 0).astype("u1")
    prediction[0, 1200] = prediction[2, 3] = 0
    found = eg.find_critical(truth, prediction)
    folder = tmp_path_factory.mktemp("saved") / "out"
    found.save(folder)
    return found, folder


@pytest.fixture
def out(done, tmp_path):
    return shutil.copytree(done[1], tmp_path / "out")


def save_again(out, number=str, separator=";", encoding="utf-8"):
    words = {"True": "WAHR", "False": "FALSCH"}
    path = out / "components.csv"
    header, *rows = csv.reader(path.read_text().splitlines())
    rows = [[number(int(c)) if c.isdigit() else words.get(c, c) for c in row] for row in rows]
    with path.open("w", newline="", encoding=encoding) as file:
        table = csv.writer(file, delimiter=separator)
        table.writerows([*row, "", ""] for row in [header, *reversed(rows), []])


def scientific(number):
    return f"{number:.5E}".replace(".", ",") if number >= 1e11 else str(number)


def fifteen_digits(number):
    return str(number)[:15].ljust(len(str(number)), "0")


@pytest.mark.parametrize(
    ("number", "separator", "encoding"),
    [
        (scientific, ";", "cp1252"),
        (fifteen_digits, ",", "utf-8-sig"),
        ("{:,}".format, ",", "utf-8"),
        ("{},00".format, "\t", "utf-16"),
    ],
)
def test_the_table_comes_back_exactly(done, out, number, separator, encoding):
    save_again(out, number, separator, encoding)
    table = eg.open_critical(out).table
    assert tuple(table.truth_label) == LABELS
    pd.testing.assert_frame_equal(table, done[0].table)


def test_rounded_labels_of_an_early_result_are_reported(out):
    facts = json.loads((out / "critical.json").read_text())
    del facts["table"]
    (out / "critical.json").write_text(json.dumps(facts))
    assert tuple(eg.open_critical(out).table.truth_label) == LABELS
    save_again(out, scientific)
    with pytest.warns(eg.EmgradWarning, match="rounded by a spreadsheet"):
        eg.open_critical(out)


@pytest.mark.parametrize(
    ("number", "message"),
    [("{}.000".format, "ambiguous"), ("{}.5".format, "whole number"), (lambda _: "NaN", "'NaN'")],
)
def test_a_cell_that_cannot_be_read_is_named(out, number, message):
    save_again(out, number)
    with pytest.raises(eg.EmgradError, match=f"line 2: id is.*{message}"):
        eg.open_critical(out)


def test_an_edited_table_outlasts_overwriting(done, out):
    path = out / "components.csv"
    pd.read_csv(path).assign(comment=["look", ""]).to_csv(path, index=False)
    edited = path.read_bytes()
    assert eg.open_critical(out).table.comment.tolist() == ["look", ""]
    with pytest.warns(eg.EmgradWarning, match="kept as components-kept-1"):
        done[0].save(out, overwrite=True)
    assert (out / "components-kept-1.csv").read_bytes() == edited


def test_long_labels_are_restored_from_a_stored_record(out):
    shutil.copytree(STORED / "stored-critical-table", out, dirs_exist_ok=True)
    save_again(out, scientific)
    assert eg.open_critical(out).table.truth_label.tolist() == [2**60 + 12345, 123_456_789_012]


@given(st.integers(0, 2**64 - 1), st.sampled_from(["", ",", ".", "'", " ", "\xa0"]))
def test_a_whole_number_is_read_with_any_grouping(number, mark):
    assert _whole_number(f"{number:,}".replace(",", mark)) == number
