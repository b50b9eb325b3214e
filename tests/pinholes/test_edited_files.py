"""Scans that are replaced, and files that a person edits, between two runs."""

import json
import os
import shutil

import imagecodecs
import numpy as np
import pytest
import tifffile

import napari_emgrad as eg
from napari_emgrad.pinholes import Editor, _store, open_alignment
from napari_emgrad.simulate import Slides

from support import STORED
from support.slides import CLEAN, marks_of, place_of, rows_of

NAMES = ["s0.tif", "s1.tif", "s2.tif"]


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    (folder / "scans").mkdir()
    slides = list(Slides(3, shape=(440, 660), flips=0, **CLEAN))
    for name, slide in zip(NAMES, slides, strict=True):
        tifffile.imwrite(folder / "scans" / name, slide.pixels)
    seeds = [("s1.tif", pin, *place) for pin, place in enumerate(slides[1].pins, 1)]
    eg.align_sections(folder / "scans", folder / "out", seeds=seeds)
    return folder, seeds


@pytest.fixture
def out(done, tmp_path, monkeypatch):
    shutil.copytree(done[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "out"


def rescan(name, shift):
    """Keeps the size and the time of the file."""
    path = f"scans/{name}"
    before = os.stat(path)
    tifffile.imwrite(path, np.roll(imagecodecs.imread(path), shift, axis=1))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def edit(out, row, **cells):
    """Saves the log as a German spreadsheet does."""
    rows = rows_of(out / "marks.csv")
    rows[row] |= cells
    lines = [rows[row].keys(), *(each.values() for each in rows)]
    text = "".join(";".join(map(str, line)) + ";;\r\n" for line in lines)
    (out / "marks.csv").write_text(text.replace(".", ",").replace(",tif", ".tif"))
    return (out / "marks.csv").read_bytes()


def opened(out):
    return open_alignment([out.parent / "scans" / name for name in NAMES], out)


def test_a_rescanned_slide_is_tracked_again(out):
    before = place_of(marks_of(out)["s0.tif", 1])
    rescan("s0.tif", 20)
    eg.align_sections("scans", out)
    assert place_of(marks_of(out)["s0.tif", 1]) - before == pytest.approx([0, 20], abs=1)


def test_a_rescanned_seed_section_needs_new_seeds(out, done):
    old_log = (out / "marks.csv").read_bytes()
    rescan("s1.tif", 20)
    with pytest.raises(eg.EmgradError, match=r"s1\.tif: has changed since its holes were clicked"):
        eg.align_sections("scans", out)
    with pytest.warns(eg.EmgradWarning, match="has changed|marks-kept-1"):
        eg.align_sections("scans", out, seeds=[(*seed[:3], seed[3] + 20) for seed in done[1]])
    assert {row["section_status"] for row in rows_of(out / "marks.csv")} == {"aligned"}
    assert (out / "marks-kept-1.csv").read_bytes() == old_log


def test_a_log_that_was_only_saved_again_is_no_edit(out):
    edit(out, 0, mark="1.00")
    eg.align_sections("scans", out)
    assert not list(out.glob("*kept*"))


@pytest.mark.parametrize("cells", [{"y": 5.5}, {"status": "rejected"}, {"comment": "torn"}])
def test_an_edit_that_is_not_used_is_reported_and_kept(out, cells):
    edited = edit(out, 0, **cells)
    with pytest.warns(eg.EmgradWarning, match="not used: (hole 1 of s0|the column)|kept-1") as said:
        eg.align_sections("scans", out)
    assert (len(said), (out / "marks-kept-1.csv").read_bytes()) == (2, edited)
    eg.align_sections("scans", out)


def test_a_typed_seed_is_not_moved_back_by_the_table_of_seeds(out, done):
    y = round(float(marks_of(out)["s1.tif", 1]["y"]) + 1, 2)
    edit(out, 2, y=y, status="manual")
    for _ in range(2):
        eg.align_sections("scans", out, seeds=done[1])
        assert float(marks_of(out)["s1.tif", 1]["y"]) == y


def test_the_editor_uses_earlier_edits_and_keeps_those_made_while_it_is_open(out):
    edit(out, 0, y=50, x=60, status="manual")
    editor = Editor(opened(out))
    assert editor.alignment.sections[0].clicked["1"].place == (50, 60)
    edited = edit(out, 1, y=70)
    assert "marks-kept-1.csv" in editor.work(lambda *_: None).problems[0]
    assert (out / "marks-kept-1.csv").read_bytes() == edited


def test_a_log_that_could_not_be_replaced_does_not_undo_a_later_click(out):
    alignment = opened(out)
    alignment.click(0, "1", 50, 60, snapping=False)
    _store.save(alignment)
    old_log = (out / "marks.csv").read_bytes()
    alignment.click(0, "1", 80, 90, snapping=False)
    _store.save(alignment)
    (out / "marks.csv").write_bytes(old_log)
    assert opened(out).sections[0].clicked["1"].place == (80, 90)


@pytest.mark.parametrize("name", ["tiles.csv", "sections.xf"])
def test_an_edited_output_is_kept(out, name):
    edited = (out / name).read_bytes() + b"# mine\n"
    (out / name).write_bytes(edited)
    with pytest.warns(eg.EmgradWarning, match="kept as"):
        eg.align_sections("scans", out)
    assert (out / name.replace(".", "-kept-1.")).read_bytes() == edited


def test_a_list_that_is_not_ours_outlasts_overwriting(out, done):
    shutil.rmtree(out)
    out.mkdir()
    (out / "tiles.csv").write_text("the microscope's")
    with pytest.warns(eg.EmgradWarning, match="kept as"):
        eg.align_sections("scans", out, seeds=done[1], overwrite=True)
    assert (out / "tiles-kept-1.csv").read_text() == "the microscope's"


def test_work_that_was_stored_with_checksums_opens():
    scans = sorted((STORED / "stored-alignment/scans").iterdir())
    alignment = open_alignment(scans, STORED / "stored-alignment/out-2")
    assert alignment.notes == []
    assert all(section.checksum and not section.is_waiting for section in alignment.sections)


def test_a_change_of_permissions_does_not_stop_saving(out):
    alignment = opened(out)
    (out / "alignment.json").chmod(0o600)
    _store.save(alignment)
    assert opened(out).sections == alignment.sections


@pytest.mark.parametrize("damage", [{"radius": "n/a"}, {"place": [np.nan, 3]}, {"status": "Seed"}])
def test_saved_work_with_a_wrong_value_is_refused(out, damage):
    state = json.loads((out / "alignment.json").read_text())
    state["sections"]["s1.tif"]["marks"]["1"] |= damage
    (out / "alignment.json").write_text(json.dumps(state))
    with pytest.raises(eg.EmgradError, match=r"alignment\.json: cannot be read"):
        opened(out)


def test_a_scan_that_was_replaced_gets_a_note_when_the_result_opens(out):
    eg.open_volume(out)
    rescan("s2.tif", 9)
    os.utime("scans/s2.tif")
    with pytest.warns(eg.EmgradWarning, match=r"changed since they were aligned.*s2\.tif"):
        eg.open_volume(out)


def test_starting_again_keeps_a_log_with_manual_marks(out, done):
    edit(out, 0, status="manual")
    log = (out / "marks.csv").read_bytes()
    with pytest.warns(eg.EmgradWarning, match="marks-kept-1"):
        eg.align_sections("scans", out, seeds=done[1], overwrite=True)
    assert (out / "marks-kept-1.csv").read_bytes() == log
