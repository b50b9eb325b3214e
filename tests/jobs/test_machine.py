"""Limits that a container or SLURM sets, and faults that are the system's and not a file's."""

import errno
import os

import h5py
import numpy as np
import pytest

import napari_emgrad as eg
from napari_emgrad._errors import TransientError, reading, writing
from napari_emgrad.jobs import Job, _machine

GIB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine of 64 cores. Call it with the files of its control groups."""
    monkeypatch.setattr(_machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(_machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def with_files(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return with_files


@pytest.mark.parametrize(
    "files",
    [
        {"own": "0::/job/step", "job/step/memory.max": "max", "job/memory.max": GIB}
        | {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"},
        {"own": "4:memory:/hidden\n3:cpu,cpuacct:/a", "memory/memory.limit_in_bytes": GIB}
        | {"cpu,cpuacct/a/cpu.cfs_quota_us": 300, "cpu,cpuacct/a/cpu.cfs_period_us": 100}
        | {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100},
    ],
    ids=["version 2", "version 1"],
)
def test_control_groups_limit_a_job(machine, files):
    machine(files)
    assert (_machine.total_memory(), Job().workers) == (GIB, 3)
    assert Job().free_bytes < GIB / 2


@pytest.mark.parametrize(
    "variables",
    [
        {"MEM_PER_NODE": "1024", "CPUS_PER_TASK": "4", "CPUS_ON_NODE": "16"},
        {"MEM_PER_CPU": "256", "CPUS_ON_NODE": "4", "MEM_PER_NODE": "0"},
    ],
)
def test_slurm_limits_a_job(machine, monkeypatch, variables):
    assert Job().workers == 64
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (_machine.total_memory(), Job().workers) == (GIB, 4)


@pytest.mark.parametrize(
    ("number", "windows_code", "advice", "passes"),
    [
        (errno.EPERM, None, "Privacy", False),
        (errno.ESTALE, None, "network", True),
        (errno.ETIMEDOUT, None, "network", True),
        (errno.EMFILE, None, "ulimit", True),
        (errno.EACCES, 32, "Close the program", True),
        (errno.EINVAL, 64, "network", True),
    ],
)
def test_a_fault_of_the_system_is_not_called_damage(number, windows_code, advice, passes):
    fault = OSError(number, os.strerror(number))
    fault.winerror = windows_code
    with pytest.raises(eg.EmgradError, match=advice) as caught, reading("a.tif"):
        raise fault
    assert "damaged" not in str(caught.value)
    assert isinstance(caught.value, TransientError) == passes
    with pytest.raises(TransientError, match=advice if passes else "Fix that"), writing("a.tif"):
        raise fault


def test_a_tile_inside_hdf5_is_found_with_the_error_that_windows_gives(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["tile"] = np.full((1, 9, 9), 7, "u1")
    (tmp_path / "tiles.csv").write_text("path,section,y,x\na.h5/tile#0,0,0,0\n")
    stat = os.stat

    def as_on_windows(*arguments, **options):
        try:
            return stat(*arguments, **options)
        except NotADirectoryError:
            raise FileNotFoundError(errno.ENOENT, "The system cannot find the path") from None

    monkeypatch.setattr(os, "stat", as_on_windows)
    assert (np.asarray(eg.open_volume(tmp_path)) == 7).all()
