"""Locks between processes and between machines, on whatever the disk offers."""

import errno
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import filelock
import psutil

from .._errors import EmgradError, TransientError

_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS)
_NFS_OPTIONS_WITHOUT_LOCKS = {"nolock", "local_lock=all", "local_lock=flock"}

_shares_files: ContextVar[bool] = ContextVar("shares files", default=False)


def acquire_lock(path: Path, guarded: Path, seconds: float = 0) -> filelock.BaseFileLock:
    """Take the lock at `path`, or raise that another job is writing `guarded`.

    On a disk without locks, the mere presence of a file is the lock. That can outlast a kill.
    """
    remedy = "Wait for that one."
    lock: filelock.BaseFileLock
    if _has_locks(path):
        lock = filelock.FileLock(path, thread_local=False)
    else:
        lock = filelock.SoftFileLock(f"{path}.held", thread_local=False)
        remedy = f"Wait for that one. If there is none, delete {lock.lock_file}."
    try:
        lock.acquire(timeout=seconds)
    except filelock.Timeout:
        raise EmgradError(f"{guarded}: another job is writing it. {remedy}") from None
    return lock


def _has_locks(path: Path) -> bool:
    """Try a lock that nobody can be holding, since filelock may take a refusal for a rival."""
    probe = Path(f"{path}.{uuid.uuid4().hex}")
    try:
        with filelock.FileLock(probe, timeout=0):
            return True
    except (filelock.Timeout, NotImplementedError):
        return False
    except OSError as error:
        if error.errno in _NO_LOCKS:
            return False
        raise
    finally:
        with suppress(OSError):
            probe.unlink()


@contextmanager
def sharing_files() -> Iterator[None]:
    """Mark work during which other machines write other parts of the same files."""
    token = _shares_files.set(True)
    try:
        yield
    finally:
        _shares_files.reset(token)


def take_turn_to_write(file: Any, path: str) -> None:
    """On NFS, keep other machines from writing an open file until it is closed.

    A machine may send back whole pages of its cache, and so undo what another wrote beside its own
    bytes. Taking a lock empties that cache, and giving it up sends what was written.
    """
    if sys.platform == "win32" or not _shares_files.get():
        return
    options = _nfs_options(os.path.dirname(path))
    if options is None:
        return
    if options & _NFS_OPTIONS_WITHOUT_LOCKS:
        raise TransientError(
            f"{path}: is on NFS without shared locks, where several machines cannot safely write "
            "one file. Mount it with locks, choose another disk, or leave out the scheduler."
        )
    import fcntl

    fcntl.flock(file, fcntl.LOCK_EX)


@cache
def _nfs_options(folder: str) -> set[str] | None:
    """Return the options with which a folder is mounted, or None if it is not on NFS."""
    place = Path(folder).resolve()
    mounts = [
        disk for disk in psutil.disk_partitions(True) if place.is_relative_to(disk.mountpoint)
    ]
    # Of two mounts at one place, the later hides the earlier.
    mount = max(reversed(mounts), key=lambda disk: len(disk.mountpoint), default=None)
    return set(mount.opts.split(",")) if mount and mount.fstype.startswith("nfs") else None
