import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import napari_emgrad as eg
from napari_emgrad.cli import main

from support.stacks import flickering, save_slices

STACK = flickering((5, 130, 140))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    return save_slices(tmp_path / "in", STACK)


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "napari_emgrad", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.split("|")[-1].strip() for line in log.splitlines()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numba", "numpy"}),
        (["deflicker", "--help"], {"numba", "numpy"}),
        (["info", "in"], {"numba", "zarr"}),
        (["deflicker", "in", "out.zarr"], set()),
    ],
)
def test_commands_import_only_what_they_need(arguments, unwanted):
    modules = imported_by(*arguments)
    assert "argparse" in modules
    assert not modules & {"napari", "qtpy", "dask", *unwanted}


def test_info(folder, capsys):
    (folder / "s3.tif").unlink()
    assert main(["info", "in", "--json", "--voxel-size", "30,6,6"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["shape"], facts["dtype"], facts["voxel_size"]) == (
        [4, 130, 140],
        "uint8",
        [30, 6, 6],
    )
    assert main(["info", "in"]) == 0
    text = capsys.readouterr().out
    assert "4 x 130 x 140" in text
    assert "gap at 3" in text


def test_convert(capsys):
    assert main(["convert", "in", "a/b.zarr", "--format", "ome-zarr-0.4", "--workers", "1"]) == 0
    assert "Writing" in capsys.readouterr().err
    assert os.path.exists("a/b.zarr/.zattrs")
    np.testing.assert_array_equal(eg.open_volume("a/b.zarr"), STACK)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("", {}),
        ("--alpha paper --beta-z 2 --memory 1GB", {"alpha": 0.01, "beta_z": 2}),
        ("--method exact --match-contrast", {"method": "exact", "match_contrast": True}),
        ("--diffuse-only", {"diffuse_only": True}),
        ("--nodata 128", {"nodata": 128}),
        ("--nodata mask.npy", {"nodata": STACK > 150}),
        ("--nodata None --method multigrid", {"method": "multigrid"}),
    ],
)
def test_deflicker_is_the_function(capsys, flags, keywords):
    np.save("mask.npy", STACK > 150)
    assert main(["deflicker", "in", "out.tif", *flags.split()]) == 0
    expected = eg.deflicker(STACK, **keywords)
    np.testing.assert_array_equal(eg.open_volume("out.tif"), expected)
    assert f"{100 * expected.clipped_share:.3g}% of the values" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "function", "keywords"),
    [
        ("", "suppress_gradients", {}),
        ("--sigma auto --strength 2", "suppress_gradients", {"sigma": "auto", "strength": 2}),
        ("--kind amplify --gain 3 --cycles 3", "amplify_gradients", {"gain": 3, "cycles": 3}),
        ("--kind compress --precision float16", "compress_range", {"precision": "float16"}),
        ("--kind diffuse --beta-z 0", "diffuse_edge_aware", {"beta_z": 0}),
    ],
)
def test_filter_is_the_function(capsys, flags, function, keywords):
    assert main(["filter", "in", "out.tif", *flags.split()]) == 0
    np.testing.assert_array_equal(
        eg.open_volume("out.tif"), getattr(eg, function)(STACK, **keywords)
    )
    assert "Residual after each cycle" in capsys.readouterr().out


def test_a_setting_of_another_filter_is_refused(capsys):
    assert main(["filter", "in", "out.tif", "--kind", "amplify", "--sigma", "3"]) == 1
    assert "has no sigma" in capsys.readouterr().err


def test_a_bad_output_is_found_before_the_work(capsys):
    assert main(["deflicker", "in", "in", "--overwrite"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "would replace the input" in line


def test_a_damaged_file_gives_one_line_and_names_stay_text(folder):
    path = folder / "[red]\x1b[2J.tif"
    path.write_bytes((folder / "s0.tif").read_bytes()[:100])
    command = [sys.executable, "-m", "napari_emgrad", "info", path]
    run = subprocess.run(command, capture_output=True, text=True)
    (line,) = run.stderr.splitlines()
    assert run.returncode == 1
    assert r"[red]\x1b[2J.tif" in line


def test_a_terminal_gets_a_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert main(["convert", "in", "out.tif"]) == 0
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_without_a_display_the_demo_still_runs_and_view_says_why(capsys, monkeypatch):
    for variable in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(variable, raising=False)
    assert main(["view", "in"]) == 1
    assert "no display" in capsys.readouterr().err
    for _ in range(2):
        assert main(["demo", "--output", "shown"]) == 0
    said = capsys.readouterr().out
    assert "2 of 20 sections need a look" in said
    assert re.search(r"out of focus .*: 6\n.*blank: 13\n", said)
    assert "align: elastic" in said
