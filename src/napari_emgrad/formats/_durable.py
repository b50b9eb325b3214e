"""Getting files onto the disk for good, and renaming them where that may be refused for a while."""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .._errors import writing
from ..jobs import Job
from ._registry import PARTIAL_SUFFIX

_PAUSES_IN_SECONDS = (0.05, 0.2, 0.75, 2, 2)
_FLUSHES_AT_ONCE = 16  # They only wait, and a disk commits those that wait together in one go.
_CANNOT_FLUSH = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)


def rename_patiently(source: Path, target: Path) -> None:
    """Rename, and try again for some seconds. Windows refuses while a virus scanner is reading."""
    for pause in _PAUSES_IN_SECONDS:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    source.replace(target)


def flush(path: Path) -> None:
    """Wait until a file's contents, or the names in a folder, are on the disk."""
    is_folder = path.is_dir()
    if is_folder and (sys.platform == "win32" or not os.access(path, os.R_OK)):
        return  # It cannot be opened.
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_FLUSH:
            raise
    finally:
        os.close(descriptor)


def start_flush(path: Path) -> None:
    """Have the disk begin on a finished file, so that `flush` later has little to wait for.

    Linux would otherwise leave the disk idle until gigabytes are waiting. It takes this advice as
    its cue, and keeps any error for `flush`. Other systems begin soon by themselves.
    """
    if sys.platform == "linux":
        with suppress(OSError), path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def flush_all(path: Path, job: Job) -> None:
    """`flush` a file, or a folder with all that is in it."""
    count = sum(1 for _ in _everything_at(path))
    job.run("Saving to disk", flush, _everything_at(path), count, _FLUSHES_AT_ONCE)


def _everything_at(path: Path) -> Iterator[Path]:
    yield path
    for folder, subfolders, names in os.walk(path):
        yield from (Path(folder, name) for name in names + subfolders)


def write_atomically(path: Path, data: bytes) -> None:
    """Write a small file that holds a person's work: whole, and on the disk before this returns."""
    temporary = path.with_name(f"{path.name}.{os.getpid()}{PARTIAL_SUFFIX}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary.write_bytes(data)
            flush(temporary)
            rename_patiently(temporary, path)
            flush(path.parent)
        finally:
            temporary.unlink(missing_ok=True)
