"""Tells an untouched output of ours, which may be deleted, from whatever others have written.

A finished output is *sealed*: all its files get one time of modification, whose last digits are
known. An edit in place, or a file that is added, breaks the seal.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path

from ._destination import is_clutter
from ._header import RECORD_KEY

# The start of our record, as JSON, XML or an MRC label spells it.
_RECORD = re.compile(RECORD_KEY.encode() + rb'(&quot;|"):\s*\{\s*(&quot;|")version.{0,80}', re.S)
_SOFTWARE_WITHOUT_SEALS = re.compile(rb"napari-emgrad 0\.[12]\.")
_SEARCHED_BYTES = 2**16
_FILES_WITH_THE_RECORD = ("zarr.json", ".zattrs", "attributes.json", "info")
_SLICE_NAME = re.compile(r"z\d+\.tif")
_NAME_IN_ZARR = re.compile(r"\d+|c|zarr\.json|\.z(array|attrs|group)")

_MILLISECOND = 10**6  # in nanoseconds
_LAST_DIGITS = 731_500  # Windows keeps hundreds of nanoseconds.


def seal(path: Path) -> None:
    """Mark a finished file or folder as untouched. A disk that refuses leaves it unmarked."""
    with suppress(OSError):
        earlier = path.stat().st_mtime_ns // _MILLISECOND - 1
        time = earlier * _MILLISECOND + _LAST_DIGITS
        for file in _files_at(path):
            os.utime(file, ns=(time, time))


def is_all_ours(path: Path) -> bool:
    """Tell whether a file or folder holds nothing but a volume as we wrote it."""
    try:
        if not any(_files_at(path)):
            return True
        record = _find_record(path)
        if _SOFTWARE_WITHOUT_SEALS.search(record):
            return not path.is_dir() or _has_only_our_names(path)
        return bool(record) and _is_sealed(path)
    except OSError:
        return False


def _files_at(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
    for folder, _, names in os.walk(path):
        yield from (Path(folder, name) for name in names if not is_clutter(Path(name)))


def _is_sealed(path: Path) -> bool:
    times = (file.stat().st_mtime_ns for file in _files_at(path))
    first = next(times)
    # Some disks keep no digits below a millisecond. There, only a folder can show an edit.
    return first % _MILLISECOND in (_LAST_DIGITS, 0) and all(time == first for time in times)


def _find_record(path: Path) -> bytes:
    """Return the start of our record in a file, a store or a folder of slices, if it has one."""
    if not path.is_dir():
        return _record_in(path)
    metadata = [path / name for name in _FILES_WITH_THE_RECORD if (path / name).is_file()]
    return b"".join(map(_record_in, metadata or [min(_files_at(path))]))


def _record_in(path: Path) -> bytes:
    """Search both ends of a file, since a TIFF's description may be at either."""
    with path.open("rb") as file:
        start = file.read(_SEARCHED_BYTES)
        file.seek(max(path.stat().st_size - _SEARCHED_BYTES, 0))
        match = _RECORD.search(start) or _RECORD.search(file.read())
    return match[0] if match else b""


def _has_only_our_names(folder: Path) -> bool:
    def is_ours(file: Path) -> bool:
        parts = file.relative_to(folder).parts
        if _SLICE_NAME.fullmatch("/".join(parts)):
            return bool(_record_in(file))
        return all(map(_NAME_IN_ZARR.fullmatch, parts))

    return all(map(is_ours, _files_at(folder)))


def name_for_replaced(path: Path) -> Path:
    """Return a free name beside `path` with the same endings, such as ``a-replaced-1.ome.zarr``."""
    stem, dot, endings = path.name.partition(".")
    names = (path.with_name(f"{stem}-replaced-{number}{dot}{endings}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))
