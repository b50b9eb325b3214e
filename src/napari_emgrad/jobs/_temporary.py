"""Folders in the cache that go with their owner or, after a kill, when a later job looks."""

import platform
import re
import shutil
import time
import uuid
import weakref
import zlib
from contextlib import suppress
from pathlib import Path

import filelock

from .._errors import EmgradError, writing
from ._locks import acquire_lock

_NAME = re.compile(r"job-[0-9a-f]{8}-[0-9a-f]{16}")
# Another machine's lock may not show here, so its folders must also have lain idle for this long.
_ABANDONED_SECONDS = 30 * 24 * 3600
_LOCK = "emgrad.lock"
_CONTENTS = "work"


class TemporaryFolder:
    """A new folder in `parent`, which lasts while something refers to this object."""

    def __init__(self, parent: Path) -> None:
        folder = parent / f"{_this_machine()}{uuid.uuid4().hex[:16]}"
        self.path = folder / _CONTENTS
        with writing(parent):
            folder.mkdir(parents=True)
            remove_abandoned_folders(parent)
            lock = acquire_lock(folder / _LOCK, folder)
            self.path.mkdir()  # Only now can others take it for abandoned, and the lock stops them.
        weakref.finalize(self, _remove, folder, lock)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return object, ()  # A worker needs only the files.


def remove_abandoned_folders(parent: Path) -> None:
    """Remove the temporary folders of processes that were killed."""
    for contents in parent.glob(f"job-*/{_CONTENTS}"):
        folder = contents.parent
        with suppress(OSError, EmgradError):  # It is in use, or someone else's.
            is_old = time.time() - contents.stat().st_mtime > _ABANDONED_SECONDS
            is_ours = _NAME.fullmatch(folder.name)
            if is_ours and (is_old or folder.name.startswith(_this_machine())):
                _remove(folder, acquire_lock(folder / _LOCK, folder))


def _this_machine() -> str:
    return f"job-{zlib.crc32(platform.node().encode()):08x}-"


def _remove(folder: Path, lock: filelock.BaseFileLock) -> None:
    shutil.rmtree(folder / _CONTENTS, ignore_errors=True)
    lock.release()
    shutil.rmtree(folder, ignore_errors=True)
