"""Likely slips get a note or a clear error, and correct input gets neither."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad.cli import main

TRUTH = np.zeros((3, 80, 80), "u1")
TRUTH[:, 10:20] = 1
TRUTH[:, 40:50] = 2


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("function", [eg.find_critical, eg.score_voxels])
def test_probabilities_that_are_given_as_labels(function, dtype):
    smooth = ndimage.gaussian_filter(np.random.default_rng(0).random(TRUTH.shape), 1.5)
    probabilities = (np.iinfo(dtype).max * smooth).astype(dtype)
    with pytest.warns(eg.EmgradWarning, match="looks like probabilities"):
        function(TRUTH, probabilities)


def test_many_small_objects_are_not_taken_for_probabilities():
    labels = np.arange(1, 1601, dtype="u2").reshape(40, 40).repeat(2, 0).repeat(2, 1)
    assert eg.score_voxels(labels, labels)["voi"] == 0


@pytest.mark.parametrize(("threshold", "message"), [(127, "no value"), (-1, "every value")])
def test_a_threshold_outside_the_values(threshold, message):
    with pytest.warns(eg.EmgradWarning, match=f"{message} is above the threshold"):
        eg.find_critical(TRUTH, TRUTH / 2, threshold=threshold)
    eg.critical_weights(TRUTH, TRUTH / 2, threshold=threshold)  # Training gets no note.


def test_skeletons_in_another_unit(tmp_path):
    (tmp_path / "a.swc").write_text("1 2 0 3 0 1 -1\n2 2 15 3 0 1 1\n")
    with pytest.warns(eg.EmgradWarning, match="16 of 16 skeleton nodes lie on the background"):
        eg.score_skeletons(eg.read_swc(tmp_path / "a.swc"), TRUTH)


def test_scoring_is_refused_before_any_pass(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("napari_emgrad.scores._skeletons._BYTES_PER_VOXEL", 2**40)
    np.save(path := str(tmp_path / "truth.npy"), TRUTH)
    assert main(["score", path, path]) == 1
    said = capsys.readouterr().err
    assert "--no-skeletons" in said
    assert "%" not in said


@pytest.mark.parametrize(
    ("flags", "note"),
    [(["--memory", "8"], "Write it like 8GB"), (["--voxel-size", ".03,.004,.004"], "micrometres")],
)
def test_a_size_without_its_unit(tmp_path, capsys, flags, note):
    np.save(path := str(tmp_path / "in.npy"), TRUTH)
    main(["convert", path, str(tmp_path / "out.tif"), *flags])
    assert capsys.readouterr().err.count(note) == 1


@pytest.mark.parametrize("wrong", [TRUTH, eg.Volume(TRUTH), [TRUTH, TRUTH], None, 3])
def test_something_else_where_a_path_belongs(tmp_path, wrong):
    for call in (eg.open_volume, eg.open_critical, eg.read_swc):
        with pytest.raises(eg.EmgradError, match="A path is needed"):
            call(wrong)
    with pytest.raises(eg.EmgradError, match="A path is needed"):
        eg.align_sections(wrong, tmp_path / "out")
    with pytest.raises(eg.EmgradError, match="A path is needed"):
        eg.write_volume(TRUTH, wrong)


def test_a_volume_is_made_of_an_array_but_not_of_a_path():
    assert (np.asarray(eg.Volume(TRUTH)) == TRUTH).all()
    with pytest.raises(eg.EmgradError, match="open_volume"):
        eg.Volume("stack.tif")


def tiles(folder, column):
    tifffile.imwrite(folder / "a.tif", TRUTH[0])
    (folder / "tiles.csv").write_text(f"path,section,y,x,thickness,{column}\na.tif,0,0,0,30,4\n")
    return folder


@pytest.mark.parametrize("column", ["Pixel Size", "pixel-size", "PixelSize", "Pixel size (nm)"])
def test_a_column_is_known_however_it_is_typed(tmp_path, column):
    assert eg.open_volume(tiles(tmp_path, column)).voxel_size == (30, 4, 4)


@pytest.mark.parametrize("column", ["pixel_sise", "Pixel size (µm)", "pixel_size_um"])
def test_a_column_that_is_nearly_known_gets_a_note(tmp_path, column):
    with pytest.warns(eg.EmgradWarning, match="ignored. To use it, name it pixel_size"):
        assert eg.open_volume(tiles(tmp_path, column)).voxel_size is None


def test_too_little_memory_for_the_voxels_is_found_before_the_skeletons(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("napari_emgrad.critical._blocks._WORK_BYTES", 2**40)
    np.save(path := str(tmp_path / "truth.npy"), TRUTH)
    (tmp_path / "a.swc").write_text("1 2 0 12 0 1 -1\n2 2 15 12 0 1 1\n")
    flags = ["--skeletons", str(tmp_path / "a.swc")]
    assert main(["score", path, path, *flags]) == 1
    said = capsys.readouterr().err
    assert "memory" in said
    assert "%" not in said


def test_probabilities_that_are_given_as_the_truth():
    smooth = ndimage.gaussian_filter(np.random.default_rng(0).random(TRUTH.shape), 1.5)
    with pytest.warns(eg.EmgradWarning, match="give the truth first"):
        eg.score_voxels((255 * smooth).astype("u1"), TRUTH)


def test_a_memory_limit_of_a_few_bytes_is_refused(tmp_path):
    with pytest.warns(eg.EmgradWarning, match="8GB"), pytest.raises(eg.EmgradError, match="No job"):
        eg.write_volume(TRUTH, tmp_path / "a.tif", memory=8)


def test_errors_that_were_numbered_anew_in_a_spreadsheet_are_refused(tmp_path):
    cut = TRUTH.copy()
    cut[..., 30] = 0
    found = eg.find_critical(TRUTH, cut)
    found.save(path := tmp_path / "a.critical")
    found.table.assign(id=[2, 1]).to_csv(path / "components.csv", index=False)
    with pytest.raises(eg.EmgradError, match="id, z, y or x was changed"):
        eg.open_critical(path)
