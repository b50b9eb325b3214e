"""Neither finished work, nor unfinished work, nor the files of others are lost."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import napari_emgrad as eg
from napari_emgrad._open import open_data
from napari_emgrad.cli import main
from napari_emgrad.formats import Resume, _durable, _staging

from support import ROOT
from support.archives import mosaic
from support.stacks import flickering, noise, save_slices

STACK = noise((5, 9, 11), "u1")


def opened(path):
    return np.asarray(open_data(path).source.read((slice(0, 5), slice(0, 9), slice(0, 11))))


@pytest.mark.parametrize("place", ["notes.txt", "labels/cells", "0/c/notes.txt"])
def test_a_store_with_additions_is_moved_aside(tmp_path, place):
    eg.write_volume(STACK, store := tmp_path / "a.ome.zarr")
    (store / place).parent.mkdir(exist_ok=True)
    (store / place).write_text("proofread")
    with pytest.warns(eg.EmgradWarning, match="moved to .*a-replaced-1.ome.zarr"):
        eg.write_volume(STACK // 2, store, overwrite=True)
    assert (tmp_path / "a-replaced-1.ome.zarr" / place).read_text() == "proofread"
    np.testing.assert_array_equal(opened(store), STACK // 2)


def test_additions_to_the_labels_of_a_result_are_kept(tmp_path):
    found = eg.find_critical([[1, 1, 0, 2, 2]], [[1, 1, 1, 1, 1]])
    found.save(tmp_path / "out")
    (tmp_path / "out/labels.ome.zarr/notes.txt").touch()
    with pytest.warns(eg.EmgradWarning, match="moved to"):
        found.save(tmp_path / "out", overwrite=True)
    assert (tmp_path / "out/labels-replaced-1.ome.zarr/notes.txt").exists()


def test_raw_files_are_moved_aside(tmp_path):
    save_slices(tmp_path / "raw", STACK)
    tifffile.imwrite(tmp_path / "scan.tif", STACK)
    for name, aside in (("raw", "raw-replaced-1"), ("scan.tif", "scan-replaced-1.tif")):
        with pytest.warns(eg.EmgradWarning, match="moved to"):
            eg.write_volume(STACK // 2, tmp_path / name, overwrite=True)
        np.testing.assert_array_equal(opened(tmp_path / aside), STACK)


def test_another_list_of_tiles_is_moved_aside(tmp_path):
    mosaic(tmp_path / "tiles", sections=1)
    (path := tmp_path / "tiles.csv").write_text("the microscope's")
    with pytest.warns(eg.EmgradWarning, match="moved to"):
        eg.write_volume(eg.open_volume(tmp_path / "tiles"), path, overwrite=True)
    assert (tmp_path / "tiles-replaced-1.csv").read_text() == "the microscope's"


def refuse_renames(monkeypatch, times):
    refusals, replace = [PermissionError(13, "Access is denied")] * times, Path.replace

    def refusing(source, target):
        if source.name == "new" and refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(_durable, "_PAUSES_IN_SECONDS", (0, 0))
    monkeypatch.setattr(Path, "replace", refusing)


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_a_refused_rename_is_tried_again_and_loses_neither_output(tmp_path, monkeypatch, name):
    refuse_renames(monkeypatch, times=2)
    eg.write_volume(STACK, tmp_path / name)
    refuse_renames(monkeypatch, times=3)
    with pytest.raises(eg.EmgradError, match="cannot be put in place") as raised:
        eg.write_volume(STACK // 2, tmp_path / name, overwrite=True)
    (kept,) = tmp_path.glob("*.emgrad-partial/*/new")
    assert str(kept) in str(raised.value)
    np.testing.assert_array_equal(opened(kept.rename(tmp_path / f"new-{name}")), STACK // 2)
    np.testing.assert_array_equal(opened(tmp_path / name), STACK)


def test_a_result_is_kept_if_its_name_was_taken_meanwhile(tmp_path):
    path = tmp_path / "a.tif"
    with pytest.raises(eg.EmgradError, match=r"exists.*is kept as"):
        eg.write_volume(STACK, path, progress=lambda *_: path.touch())
    (kept,) = tmp_path.glob("*.emgrad-partial/*/new")
    np.testing.assert_array_equal(tifffile.imread(kept), STACK)


def test_an_output_that_a_kill_left_in_mid_swap_is_put_back(tmp_path):
    save_slices(tmp_path / "raw", STACK)
    (tmp_path / "a.emgrad-partial").mkdir()
    shutil.move(tmp_path / "raw", tmp_path / "a.emgrad-partial/old")
    with pytest.warns(match="put back"), pytest.raises(eg.EmgradError, match="exists"):
        eg.write_volume(STACK // 2, tmp_path / "a")
    np.testing.assert_array_equal(opened(tmp_path / "a"), STACK)


def test_every_file_is_flushed_before_the_output_has_its_name(tmp_path, monkeypatch):
    store, flushed = tmp_path / "a.zarr", set()

    def fsync(descriptor):
        if not store.exists():
            flushed.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", fsync)
    eg.write_volume(STACK, store)
    assert flushed >= {path.stat().st_ino for path in store.rglob("*") if path.is_file()}


def test_unfinished_work_outlasts_another_job_that_fails(tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    command = ["convert", str(save_slices(tmp_path / "in", STACK)), str(tmp_path / "a.tif")]
    other = [*command, "--voxel-size", "3,2,2"]
    with monkeypatch.context() as patch:
        patch.setattr(_staging, "flush_all", interrupt)
        assert main(command) == 130
    assert main([*other, "--memory", "2"]) == 1
    with monkeypatch.context() as patch:
        patch.setattr(_staging, "free_disk_bytes", lambda _: 0)
        assert main(other) == 1
    assert "To give that up, delete" in capsys.readouterr().err
    assert main(command) == 0
    assert "Resuming" in capsys.readouterr().err


def test_permissions_and_hidden_files_are_no_change(tmp_path):
    eg.write_volume(STACK, store := tmp_path / "a.zarr")
    resume = Resume([open_data(store)], {}, print)
    before = resume.identity()
    (shard := store / "0/c/0/0/0").chmod(0o600)
    (store / "0/.DS_Store").touch()
    (store / "._zarr.json").touch()
    assert resume.identity() == before
    shard.unlink()
    assert resume.identity() != before


def test_a_slice_that_changed_after_it_was_measured_is_named(tmp_path):
    folder = save_slices(tmp_path / "in", flickering((4, 20, 20)))
    clean = eg.deflicker(eg.open_volume(folder))
    os.utime(folder / "s2.tif", (0, 0))
    with pytest.raises(eg.EmgradError, match=r"s2\.tif: has changed"):
        eg.write_volume(clean, tmp_path / "a.tif")


@pytest.mark.parametrize("measure", [eg.find_critical, eg.score_voxels])
def test_labels_that_change_while_they_are_compared_are_named(tmp_path, measure):
    np.save(path := tmp_path / "truth.npy", STACK)
    with pytest.raises(eg.EmgradError, match=r"truth\.npy: has changed"):
        measure(eg.open_volume(path), STACK, progress=lambda *_: os.utime(path, (0, 0)))


def test_a_tile_that_changes_while_it_is_registered_is_named(tmp_path):
    eg.simulate_archive(tmp_path / "in", sections=1, grid=(1, 2), tile_size=256)
    tile = next((tmp_path / "in").rglob("*.tif"))
    with pytest.raises(eg.EmgradError, match=rf"{tile.name}: has changed"):
        eg.register_archive(
            tmp_path / "in", tmp_path / "out", progress=lambda *_: os.utime(tile, (0, 0))
        )
    assert not (tmp_path / "out/tiles.csv").exists()


def retouch(path):
    if path.suffix == ".zarr":
        zarr.open_group(path, mode="r+").attrs["notes"] = "mine"
    else:
        with (path / "z0001.tif" if path.is_dir() else path).open("r+b") as file:
            file.seek(1100 if path.suffix == ".mrc" else 0)
            file.write(b"I")


@pytest.mark.parametrize("name", ["a.zarr", "a.tif", "a.mrc", "a"])
def test_an_output_that_was_edited_in_place_is_kept(tmp_path, name):
    eg.write_volume(STACK, path := tmp_path / name)
    eg.write_volume(STACK // 2, path, overwrite=True)
    assert [entry.name for entry in tmp_path.iterdir()] == [name]
    retouch(path)
    with pytest.warns(eg.EmgradWarning, match="a-replaced-1"):
        eg.write_volume(STACK, path, overwrite=True)


@pytest.mark.parametrize("name", ["v1-0.4.ome.zarr", "v1-0.5.ome.zarr", "v1-slices", "v1.tif"])
def test_an_output_of_the_first_release_is_replaced_without_a_copy(tmp_path, name):
    shutil.copytree(ROOT / "tests/data/stored", tmp_path, dirs_exist_ok=True)
    eg.write_volume(STACK, tmp_path / name, overwrite=True)
    assert not list(tmp_path.glob("*replaced*"))


def test_a_section_that_was_replaced_after_aligning_gets_a_note(tmp_path):
    folder = save_slices(tmp_path / "in", noise((1, 80, 80), "u1").repeat(3, 0))
    eg.align_stack(folder, tmp_path / "out", model="shift")
    eg.open_volume(tmp_path / "out")
    tifffile.imwrite(folder / "s1.tif", np.rot90(tifffile.imread(folder / "s1.tif")))
    with pytest.warns(eg.EmgradWarning, match=r"changed since they were aligned.*s1\.tif"):
        eg.open_volume(tmp_path / "out")
