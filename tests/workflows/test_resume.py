"""Jobs that are cut short go on where they stopped, and end with the same voxels."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.formats import _pyramid_passes, _staging
from napari_emgrad.jobs import Job, Workspace
from napari_emgrad.multigrid._cycle import VCycle
from napari_emgrad.volume import RawArray, _scratch

from support.archives import mosaic
from support.jobs import COMMANDS, arguments, assert_same, journal, make_inputs

pytestmark = pytest.mark.slow

_SMALL_SHARDS = """
from napari_emgrad.formats import _pyramid_passes
from napari_emgrad.cli._main import main
_pyramid_passes._SHARD_BYTES = 2**19
raise SystemExit(main())
"""


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    make_inputs(folder := tmp_path_factory.mktemp("inputs"))
    return folder


@pytest.fixture
def notes(monkeypatch):
    """Counts the journal's notes, and interrupts in place of the one numbered `stop_at`."""
    monkeypatch.setattr(_pyramid_passes, "_SHARD_BYTES", 2**19)
    note = Workspace.note

    class Notes:
        count, stop_at = 0, None

    def counted(workspace, step, *rest):
        Notes.count += bool(step)
        if step and workspace.has_work and Notes.count >= (Notes.stop_at or np.inf):
            Notes.stop_at = None
            raise KeyboardInterrupt
        note(workspace, step, *rest)

    monkeypatch.setattr(Workspace, "note", counted)
    return Notes


@pytest.fixture
def job(inputs, tmp_path, notes):
    """The arguments, their output, that of an uninterrupted run, and how many notes that took."""

    def make(name):
        whole, expected = arguments(name, inputs, tmp_path / "whole")
        assert main(whole) == 0
        total, notes.count = notes.count, 0
        return *arguments(name, inputs, tmp_path / "cut"), expected, total

    return make


def interrupt(command, notes, after):
    notes.stop_at = notes.count + after
    assert main(command) == 130
    notes.stop_at = None


@pytest.mark.parametrize("name", COMMANDS)
def test_a_stop_between_any_work_and_its_note_changes_nothing(job, notes, name, capsys):
    command, output, expected, total = job(name)
    summary = capsys.readouterr().out.splitlines()[1:]
    random, stops = np.random.default_rng(0), 0
    while stops < total:
        notes.stop_at = notes.count + 2 + random.integers(max(total // 8, 2))
        if main(command) == 0:
            break
        assert not output.exists()
        stops += 1
    assert stops >= 2
    assert notes.count <= total + 2 * stops  # only the notes that were cut off are made again
    assert_same(output, expected)
    assert list(output.parent.iterdir()) == [output]
    said = capsys.readouterr()
    assert said.out.splitlines()[1:] == summary
    assert "Resuming" in said.err
    assert "Counting" not in said.err


@pytest.mark.skipif(sys.platform == "win32", reason="sends signals")
@pytest.mark.parametrize("name", ["convert", "fast tiles", "filter", "critical"])
def test_real_processes_that_are_killed_at_random(job, name):
    command, output, expected, total = job(name)
    random, killed = np.random.default_rng(len(name)), 0
    points = np.sort(random.integers(3, total, 3))
    for point, kind in zip(points, (signal.SIGKILL, signal.SIGINT, signal.SIGKILL), strict=True):
        process = subprocess.Popen([sys.executable, "-c", _SMALL_SHARDS, *command])
        before = len(journal(output))
        while process.poll() is None and len(journal(output)) <= max(point, before):
            time.sleep(0.001)
        time.sleep(random.uniform(0, 0.003))
        process.send_signal(kind)
        killed += process.wait() != 0
        if output.exists():
            break
    assert killed
    assert output.exists() or main(command) == 0
    assert_same(output, expected)


def test_the_command_is_the_function(job, inputs):
    stack = eg.open_volume(inputs / "slices", voxel_size=(1, 1, 1))
    for name, options in (("exact", {}), ("multigrid", {"match_contrast": True})):
        written = eg.open_volume(job(name)[2], voxel_size=(1, 1, 1))
        np.testing.assert_array_equal(written, eg.deflicker(stack, method=name, **options))


def test_the_multigrid_goes_on_from_its_last_whole_cycle(job, monkeypatch):
    command, output, expected, _ = job("filter")
    cycles, run = [], VCycle.run

    def counted(cycle, **options):
        cycles.append(options["from_zero"])
        run(cycle, **options)
        if len(cycles) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(VCycle, "run", counted)
    assert [main(command), main(command)] == [130, 0]
    assert cycles == [True, False, False, False]
    assert_same(output, expected)


def test_torn_files_are_written_again(job, notes):
    command, output, expected, _ = job("convert")
    interrupt([*command, "--workers", "1"], notes, 8)
    (folder,) = output.parent.glob("*/*/new")
    done = {int(key) for step, key, _ in journal(output) if "[" in step}
    torn = [path for path in folder.glob("*/c/*/0/0") if int(path.parts[-3]) not in done]
    for path in (*torn, folder.parent / "journal.jsonl"):
        path.write_bytes(path.read_bytes()[:-3])
    assert torn
    assert main(command) == 0
    assert_same(output, expected)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.95])
def test_a_full_disk_is_named_and_the_work_is_kept(job, monkeypatch, capsys, share):
    write, count, limit = RawArray.write, 0, float("inf")

    def filling(array, box, data):
        nonlocal count
        if (count := count + 1) > limit:
            write(array, box, data * 0 + 1)
            raise OSError(errno.ENOSPC, "No space left on device")
        write(array, box, data)

    monkeypatch.setattr(RawArray, "write", filling)
    command, output, expected, _ = job("exact")
    count, limit = 0, share * count
    assert main(command) == 1
    said = capsys.readouterr().err
    assert "the disk is full" in said
    assert "Run the command again" in said
    limit = float("inf")
    assert main(command) == 0
    assert_same(output, expected)


def test_other_limits_resume_the_same_work(job, notes, capsys):
    command, output, expected, total = job("exact")
    interrupt(command, notes, total // 3)
    interrupt([*command, "--memory", "30MB", "--workers", "1"], notes, total // 3)
    assert main([*command, "--memory", "1kB"]) == 1
    capsys.readouterr()
    assert main([*command, "--workers", "5"]) == 0
    assert "Resuming" in capsys.readouterr().err
    assert_same(output, expected)


@pytest.mark.parametrize("change", ["setting", "slice", "chunk"])
def test_changes_are_noticed_and_never_mixed_in(inputs, tmp_path, notes, capsys, change):
    source, output, alpha = tmp_path / "in", tmp_path / "out", 0.001
    shutil.copytree(inputs / "slices", source)
    if change == "chunk":
        source = tmp_path / "in.zarr"
        assert main(["convert", str(inputs / "slices"), str(source)]) == 0
    command = ["deflicker", str(source), str(output), "--nodata", "none"]
    interrupt(command, notes, 20)
    if change == "setting":
        alpha = 0.01
    elif change == "slice":  # of the same size, and with its old time
        state = (first := min(source.iterdir())).stat()
        tifffile.memmap(first)[:] //= 2
        os.utime(first, ns=(state.st_atime_ns, state.st_mtime_ns))
    else:
        shutil.copy(source / "0/c/1/0/0", source / "0/c/0/0/0")
    capsys.readouterr()
    assert main([*command, "--alpha", str(alpha)]) == 0
    assert "Starting anew" in capsys.readouterr().err
    volumes = [eg.open_volume(path, voxel_size=(1, 1, 1)) for path in (output, source)]
    np.testing.assert_array_equal(volumes[0], eg.deflicker(volumes[1], alpha=alpha, nodata=None))


def test_a_late_hole_can_be_allowed_without_losing_the_work(tmp_path, notes, monkeypatch, capsys):
    monkeypatch.setattr(_staging, "_SECONDS_WORTH_KEEPING", 0)
    mosaic(tmp_path / "in", sections=6, suffix=".png")
    data = (spoilt := tmp_path / "in/t4_0_1.png").read_bytes()
    spoilt.write_bytes(data[:200] + bytes(3000) + data[3200:])
    command = ["convert", str(tmp_path / "in"), str(tmp_path / "out")]
    assert [main(command), main(command)] == [1, 1]
    capsys.readouterr()
    assert main([*command, "--allow-holes"]) == 0
    said = capsys.readouterr().err
    assert "Resuming" in said
    assert f"left a hole: {spoilt}" in said


def test_a_second_run_on_the_same_output_is_refused(job, monkeypatch):
    command, output, expected, _ = job("fast")
    report, others = Job.report, []

    def try_another(job, stage, *counts):
        if stage == "Transforming" and not others:  # long before the writing
            again = [sys.executable, "-m", "napari_emgrad", *command, "--alpha", "1"]
            others.append(subprocess.run(again, capture_output=True, text=True))
        report(job, stage, *counts)

    monkeypatch.setattr(Job, "report", try_another)
    assert main(command) == 0
    assert (others[0].returncode, "another job is writing it" in others[0].stderr) == (1, True)
    assert_same(output, expected)


def test_without_room_beside_the_output_only_the_writing_is_resumed(job, notes, monkeypatch, cache):
    command, output, expected, _ = job("exact")
    monkeypatch.setattr(
        _scratch, "free_disk_bytes", lambda path: 10**12 if path == cache else 10**7
    )
    interrupt(command, notes, 14)
    assert not list(output.parent.glob("*/*/*-scratch"))
    assert any("writing" in step for step, *_ in journal(output))
    assert main(command) == 0
    assert_same(output, expected)
