"""The folder of an alignment: saving, editing, moving, opening and exporting it."""

import json
import shutil
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

import napari_emgrad as eg
from napari_emgrad._open import open_saved_alignment, open_series
from napari_emgrad.geometry import Warp
from napari_emgrad.jobs import Job
from napari_emgrad.volume import as_volume_data
from napari_emgrad.warping import (
    SavedAlignment,
    check_alignment_folder,
    holds_alignment,
    save_alignment,
    warped_data,
)

from support import ROOT
from support.archives import gaps, mosaic, placed, save
from support.warps import read, wavy

SHAPE = (50, 60)
STACK = np.random.default_rng(0).integers(1, 255, (3, 40, 44)).astype("u1")
STATE = "stack-alignment.json"
STORED = ROOT / "tests/data/stored-stack-alignment"


def elastic():
    warps = [wavy(placed(-3, -4, 5), size=40), None, Warp(placed(1.5, -8, -3))]
    return SavedAlignment(warps, SHAPE, {"model": "elastic", "rows": [{"é": None}]})


def linear():
    return SavedAlignment(
        [Warp(placed(-3, -4, 35, 1.2)), None, Warp(placed(1.5, -8, -3))], SHAPE, {}
    )


def names(folder):
    return sorted(path.name.split("-")[0] for path in folder.iterdir() if path.name != ".lock")


def saved_in(folder, image, saved=None):
    series = open_series(image)
    saved = saved or elastic()
    check_alignment_folder(folder, series, overwrite=False)
    save_alignment(folder, series, saved, Job())
    return series, saved


@pytest.fixture
def out(tmp_path):
    np.save(tmp_path / "in.npy", STACK)
    saved_in(tmp_path / "out", tmp_path / "in.npy")
    return tmp_path / "out"


def source_of_kind(kind, folder):
    scans = [STACK[0], STACK[1, :35], STACK[2, :, :33]]
    if kind in ("array", "arrays"):
        return STACK if kind == "array" else scans
    if kind == "aligned":
        return eg.Volume(warped_data(open_series(STACK), linear().warps, SHAPE))
    if kind == "tiles":
        for z, column in np.ndindex(3, 2):
            save(folder / f"s{z}_0_{column}.tif", np.roll(STACK[z], column))
        pattern = "s{section}_{row}_{column}.tif"
        return eg.open_volume(folder, pattern=pattern, overlap=np.float32(0.25), blending="feather")
    if kind == "moved tiles":
        mosaic(folder / "tiles", sections=3, side=32)
        (folder / "tiles/tiles.csv").rename(folder / "tiles.csv")
        return eg.open_volume(folder / "tiles.csv", root=folder / "tiles")
    for z in range(3):
        save(folder / f"s{z}.png", scans[z] if kind == "scans" else STACK[z])
    if kind == "scans":
        return folder
    where = folder / "s*.png" if kind == "pattern" else sorted(folder.iterdir())
    return eg.open_volume(where, voxel_size=(30, 6, 6))


@pytest.mark.parametrize(
    "kind", ["array", "arrays", "aligned", "tiles", "moved tiles", "scans", "pattern", "files"]
)
def test_a_folder_that_moves_with_its_source_opens_as_the_aligned_volume(tmp_path, kind):
    before = tmp_path / "before"
    series, saved = saved_in(before / "out", source_of_kind(kind, before / "in"))
    expected = warped_data(series, saved.warps, SHAPE)
    pixels, mask = read(expected.source), read(expected.uncovered[0].source)
    out = before.rename(tmp_path / "after") / "out"

    assert ("source" in names(out)) == (kind in ("array", "arrays", "aligned"))
    for path in (out, out / STATE):
        assert holds_alignment(path)
        volume = eg.open_volume(path)
        np.testing.assert_array_equal(volume, pixels)
        np.testing.assert_array_equal(gaps(volume), mask)
        assert volume.voxel_size == expected.voxel_size
    again, loaded = open_saved_alignment(out)
    np.testing.assert_array_equal(again.regions, series.regions)
    assert (loaded.details, loaded.revision) == (saved.details, saved.revision)


def test_an_edit_copies_no_pixels_and_leaves_nothing_stale(tmp_path):
    out = tmp_path / "out"
    series, saved = saved_in(out, STACK)
    (out / "notes.txt").write_text("mine")
    assert names(out) == ["notes.txt", "offsets", "source", "stack"]
    (copy,) = out.glob("source-*")
    volume = eg.open_volume(out)
    assert not volume.refresh()

    edited = replace(saved, warps=linear().warps)
    save_alignment(out, series, edited, Job())
    assert names(out) == ["notes.txt", "sections.xf", "sections.xg", "source", "stack"]
    assert volume.refresh()
    np.testing.assert_array_equal(volume, read(warped_data(series, edited.warps, SHAPE).source))

    reopened, _ = open_saved_alignment(out)
    check_alignment_folder(out, reopened, overwrite=True)
    save_alignment(out, reopened, elastic(), Job())
    assert names(out) == ["notes.txt", "offsets", "source", "stack"]
    assert copy.exists()


def test_what_another_viewer_has_saved_is_not_replaced(out):
    series, mine = open_saved_alignment(out)
    _, theirs = open_saved_alignment(out)
    theirs.details = {"by": "them"}
    save_alignment(out, series, theirs, Job())
    with pytest.raises(eg.EmgradError, match="was changed by another program"):
        save_alignment(out, series, mine, Job())
    assert open_saved_alignment(out)[1].details == {"by": "them"}


def test_a_save_that_is_cancelled_leaves_what_was_there(out):
    def cancel(stage, done, total):
        raise KeyboardInterrupt

    before = np.asarray(eg.open_volume(out))
    for folder in (out, out.with_name("new")):
        with pytest.raises(KeyboardInterrupt):
            save_alignment(folder, open_series(STACK), linear(), Job(progress=cancel))
    assert not out.with_name("new").exists()
    assert names(out) == ["offsets", "stack"]
    np.testing.assert_array_equal(eg.open_volume(out), before)


def test_a_folder_that_may_not_be_written_is_refused(out):
    home = out.parent
    eg.write_volume(STACK, home / "slices")
    series = open_series(home / "slices")
    save(home / "other/picture.tif", STACK[0])
    with pytest.raises(eg.EmgradError, match="pass --overwrite"):
        check_alignment_folder(out, series, overwrite=False)
    check_alignment_folder(out, series, overwrite=True)
    causes = {
        "slices": "would replace the input",
        "slices/out": "lies inside the input",
        "in.npy": "is a file",
        "other": "holds other files",
    }
    for name, cause in causes.items():
        with pytest.raises(eg.EmgradError, match=cause):
            check_alignment_folder(home / name, series, overwrite=True)
    with pytest.raises(eg.EmgradError, match="would replace the input"):
        check_alignment_folder(out, open_series(out), overwrite=True)
    for path in (out / "aligned.tif", home / "in.npy"):
        with pytest.raises(eg.EmgradError, match="the input"):
            eg.write_volume(eg.open_volume(out), path, format="bigtiff", overwrite=True)


@pytest.mark.parametrize(
    ("stack", "cause"),
    [
        (None, r"its source cannot be opened.*in\.npy: does not exist"),
        (STACK[:2], "it has 2 sections instead of 3"),
        (STACK[:, 1:], "it is 39 x 44 pixels instead of 40 x 44"),
    ],
)
def test_a_missing_or_changed_source_is_named(out, stack, cause):
    (out.parent / "in.npy").unlink()
    if stack is not None:
        np.save(out.parent / "in.npy", stack)
    with pytest.raises(eg.EmgradError, match=cause):
        eg.open_volume(out)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "later napari-emgrad"),
        ('"version": 1', '"version" 1', "not valid JSON"),
        ('"elastic"', "[" * 100_000, "nested too deeply"),
        ("[50, 60]", "[50, 1e12]", 'invalid "shape"'),
        ('"nodes": [4, 4]', '"nodes": [4000000, 4000000]', "does not hold the"),
        ('"matrix": null', '"matrix": [[0, 0, 0], [0, 0, 0]]', '"matrix" for section 1'),
        ('"offsets-', '"../offsets-', 'invalid "offsets"'),
        ("keep_colour", "sink", 'invalid option "sink"'),
        ("../in.npy", ".", "is its own source"),
        ('"keep_colour": false', '"fetch": true', "Allow that with --fetch"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_in_the_file_is_named(out, old, new, cause):
    text = (out / STATE).read_text()
    assert old in text
    (out / STATE).write_text(text.replace(old, new))
    with pytest.raises(eg.EmgradError, match=cause):
        eg.open_volume(out)


def test_damaged_or_missing_offsets_are_named(out):
    (offsets,) = out.glob("offsets-*")
    offsets.write_bytes(offsets.read_bytes()[:-4] + bytes(4))
    with pytest.raises(eg.EmgradError, match="has changed since it was saved"):
        eg.open_volume(out)
    offsets.unlink()
    with pytest.raises(eg.EmgradError, match=r"\.npy: is missing"):
        eg.open_volume(out)


def places_in(value):
    """Yield the container and the key of everything that JSON holds."""
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(item, dict | list):
            yield from places_in(item)


def test_any_changed_value_is_drawn_or_refused_plainly(out):
    text = (out / STATE).read_text()
    strange = [
        None,
        True,
        -1,
        0,
        0.5,
        1e9,
        10**30,
        float("nan"),
        "",
        "x",
        [],
        {},
        [[1], 2],
        [1] * 3,
    ]
    random = np.random.default_rng(0)
    for _ in range(300):
        state = json.loads(text)
        places = list(places_in(state))
        container, key = places[random.integers(len(places))]
        container[key] = strange[random.integers(len(strange))]
        (out / STATE).write_text(json.dumps(state))
        with suppress(eg.EmgradError, eg.EmgradWarning):
            read(as_volume_data(eg.open_volume(out)).source)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_file_may_be_saved_by_any_editor(out, encoding):
    before = np.asarray(eg.open_volume(out))
    (out / STATE).write_text((out / STATE).read_text(), encoding, newline="\r\n")
    np.testing.assert_array_equal(eg.open_volume(out), before)


def test_a_folder_of_version_1_opens(tmp_path):
    shutil.copytree(STORED, tmp_path / "v1")
    stack = np.load(STORED / "stack.npy")
    expected = np.zeros((3, 6, 8), "u1")
    expected[0, 1:5, 2:7] = stack[0]  # by its matrix
    expected[2, 2:6, 0:4] = stack[2, :, 1:]  # by its offsets
    volume = eg.open_volume(tmp_path / "v1/out")
    np.testing.assert_array_equal(volume, expected)
    assert volume.voxel_size == (30, 6, 6)


def through_imod(line, point, size, new_size, y_sign):
    """The formula in newstack's manual. Its pixels reach from 0 to the size."""
    a11, a12, a21, a22, dx, dy = line
    y, x = (point + 0.5 - np.divide(size, 2)) * (y_sign, 1)
    moved = np.array([y_sign * (a21 * x + a22 * y + dy), a11 * x + a12 * y + dx])
    return moved + np.divide(new_size, 2) - 0.5


@pytest.mark.parametrize("kind", ["scans", "mrc", "mrc-imod"])
def test_imod_transforms_take_a_point_to_the_volume_and_to_the_section_before(tmp_path, kind):
    if kind == "scans":
        image = source_of_kind(kind, tmp_path / "in")
    else:
        image = tmp_path / "in.mrc"
        eg.write_volume(STACK, image, format=kind)
    y_sign = 1 if kind == "mrc" else -1  # IMOD has the top row of the others last.
    series, saved = saved_in(tmp_path / "out", image, linear())

    to_volume = np.loadtxt(tmp_path / "out/sections.xg")
    to_previous = np.loadtxt(tmp_path / "out/sections.xf")
    sizes = series.regions[:, 1]
    aligned = np.array([12.0, 31.0])
    first, last = (saved.warps[z].to_source(aligned) for z in (0, 2))
    for z, point in ((0, first), (2, last)):
        moved = through_imod(to_volume[z], point, sizes[z], SHAPE, y_sign)
        np.testing.assert_allclose(moved, aligned, atol=2e-3)
    moved = through_imod(to_previous[2], last, sizes[2], sizes[0], y_sign)
    np.testing.assert_allclose(moved, first, atol=2e-3)
    assert to_volume[1].tolist() == [1, 0, 0, 1, 0, 0]


def test_an_edit_of_the_imod_files_is_kept(tmp_path):
    series, saved = saved_in(tmp_path / "out", STACK, linear())
    save_alignment(tmp_path / "out", series, saved, Job())
    (tmp_path / "out/sections.xf").write_text("mine")
    with pytest.warns(eg.EmgradWarning, match="sections-kept-1.xf"):
        save_alignment(tmp_path / "out", series, saved, Job())
    assert [path.read_text() for path in (tmp_path / "out").glob("*kept*")] == ["mine"]
