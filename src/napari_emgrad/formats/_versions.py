"""Tells whether the files that a job reads are still the ones that it began with.

A file counts as changed if its size or the time of its contents has. Its permissions do not count.
"""

import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .. import __version__
from .._errors import EmgradError
from ..volume import VolumeData
from ._destination import is_clutter
from ._registry import FORMATS, ZARR_MARKERS, detect_store

IDENTITY_LENGTH = 16
_SAMPLE_BYTES = 4096
_HIDDEN_METADATA = (*ZARR_MARKERS, ".zattrs")
_PIXEL_ENDINGS = tuple(
    ending for format in FORMATS if format.read or format.read_slice for ending in format.endings
)


class InputChangedError(EmgradError):
    """A result would mix two states of its input."""


@dataclass(frozen=True)
class Resume:
    """Makes an output resumable, by saying what it depends on."""

    inputs: Sequence[VolumeData]
    settings: Mapping[str, Any]
    notify: Callable[[str], None]
    """Tells the user what becomes of unfinished work, and of an earlier output."""

    def identity(self) -> str:
        """Return a hash that changes with the settings, the software, and any file that is read."""
        digest = hashlib.sha256(json.dumps([__version__, self.settings], sort_keys=True).encode())
        for data in self.inputs:
            source = data.source
            facts = (data.opened_from, source.shape, source.dtype.str, data.origin, data.steps)
            digest.update(ascii((facts, data.voxel_size)).encode())
            for path in sorted(map(str, data.input_paths())):
                for file in _files_of_store(path) if os.path.isdir(path) else [path]:
                    digest.update(ascii((file, _version(file), sample_checksum(file))).encode())
        return digest.hexdigest()[:IDENTITY_LENGTH]


class InputVersions:
    """The state of a volume's files of pixels at one moment.

    It is one of the `inputs` of a `VolumeData`, and so passes to all that is derived from that.
    Lists of tiles are left out: they are read only once, and grow while a microscope is at work.
    """

    def __init__(self, data: VolumeData) -> None:
        self._versions: dict[str, int] = {}
        for path in map(str, data.input_paths()):
            if os.path.isdir(path):
                # To list a huge store for the sake of a small part of it would take too long.
                if data.opening:
                    self._versions[path] = _version_of_input(path)
            elif path.lower().endswith(_PIXEL_ENDINGS) and os.path.exists(path):
                self._versions[path] = _version_of_input(path)

    def __call__(self) -> tuple[Path, ...]:
        return ()  # The other inputs name the paths.

    def check(self) -> None:
        for path, version in self._versions.items():
            if _version_of_input(path) != version:
                raise InputChangedError(
                    f"{path}: has changed since the work on it began, so the result would mix two "
                    "states of it. Start again, once nothing is writing to it."
                )


def watched(data: VolumeData) -> VolumeData:
    """Return the same volume, for which `check_unchanged` compares the files with those of now."""
    check_unchanged(data)
    if any(isinstance(item, InputVersions) for item in data.inputs[-1:]):
        return data
    return replace(data, inputs=(*data.inputs, InputVersions(data)))


def check_unchanged(*volumes: VolumeData) -> None:
    """Raise if a file has changed since these volumes, or those behind them, were `watched`."""
    for data in volumes:
        for item in data.inputs:
            if isinstance(item, InputVersions):
                item.check()


@contextmanager
def staying_unchanged(*volumes: VolumeData) -> Iterator[None]:
    """Raise, at the end of some work, if a file of these volumes has changed during it."""
    watched_volumes = [watched(data) for data in volumes]
    yield
    check_unchanged(*watched_volumes)


def _version_of_input(path: str) -> int:
    files = _files_of_store(path) if os.path.isdir(path) else [path]
    checksum = 0
    for file in files:
        checksum = zlib.crc32(ascii((file, _version(file))).encode(), checksum)
    return checksum


def _files_of_store(path: str) -> Iterator[str]:
    """Yield the files of a store. Slices are inputs themselves, so their folder has none."""
    if detect_store(Path(path)):
        for folder, subfolders, names in os.walk(path):
            subfolders[:] = sorted(filter(_belongs_to_store, subfolders))
            yield from (
                os.path.join(folder, name) for name in sorted(names) if _belongs_to_store(name)
            )


def _belongs_to_store(name: str) -> bool:
    return name in _HIDDEN_METADATA or not (name.startswith(".") or is_clutter(Path(name)))


def _version(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def sample_checksum(path: str) -> int:
    """Return a checksum of a file's start, middle and end. Copying programs keep a file's time."""
    checksum = 0
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        last = max(os.fstat(file.fileno()).st_size - _SAMPLE_BYTES, 0)
        for position in sorted({0, last // 2, last}):
            file.seek(position)
            checksum = zlib.crc32(file.read(_SAMPLE_BYTES), checksum)
    return checksum
