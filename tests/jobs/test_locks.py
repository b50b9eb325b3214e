"""Disks without locks, NFS, and what killed jobs leave in the cache."""

import errno
import shutil
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import napari_emgrad as eg
from napari_emgrad.jobs import TemporaryFolder, _locks
from napari_emgrad.volume import RawArray

fcntl = pytest.importorskip("fcntl")


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_disk_without_locks_is_written_by_one_job_at_a_time(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "no locks")

    def second_job(stage, done, total):
        with pytest.raises(eg.EmgradError, match="another job"):
            eg.write_volume(np.zeros((2, 3, 5)), tmp_path / "a.tif")

    monkeypatch.setattr(fcntl, "flock", refuse)
    eg.write_volume(np.ones((2, 3, 5)), tmp_path / "a.tif", progress=second_job)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def write_as_a_worker(folder, monkeypatch, kind, options):
    mount = SimpleNamespace(mountpoint=str(folder.resolve()), fstype=kind, opts=options)
    monkeypatch.setattr(psutil, "disk_partitions", lambda _: [mount])
    (folder / "shared").touch()
    with _locks.sharing_files():
        RawArray(folder / "shared", 0, (1, 1, 1), "u1").write((slice(0, 1),) * 3, np.ones(1))


@pytest.mark.parametrize(("kind", "expected"), [("nfs4", [fcntl.LOCK_EX]), ("lustre", [])])
def test_workers_take_turns_only_on_nfs(tmp_path, monkeypatch, kind, expected):
    locks = []
    monkeypatch.setattr(fcntl, "flock", lambda file, how: locks.append(how))
    write_as_a_worker(tmp_path, monkeypatch, kind, "rw,local_lock=none")
    assert locks == expected


def test_nfs_without_locks_is_refused(tmp_path, monkeypatch):
    with pytest.raises(eg.EmgradError, match="NFS without shared locks"):
        write_as_a_worker(tmp_path, monkeypatch, "nfs", "rw,nolock")


def test_a_later_job_removes_only_the_folders_that_nobody_holds(tmp_path):
    held = TemporaryFolder(tmp_path)
    folder = held.path.parent
    abandoned = shutil.copytree(folder, folder.with_name(folder.name[:-16] + 16 * "0"))
    foreign = shutil.copytree(folder, folder.with_name("job-of-a-user"))
    TemporaryFolder(tmp_path)
    assert not abandoned.exists()
    assert set(tmp_path.iterdir()) == {folder, foreign}
