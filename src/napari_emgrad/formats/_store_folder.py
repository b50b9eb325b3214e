"""A folder of a store, which Zarr, N5 and precomputed read alike from a disk or from a server."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._errors import EmgradError, damaged, reading

SEARCH_DEPTH = 6
"""How many folders an image may lie below the top of its store."""
_LARGEST_METADATA_BYTES = 2**26
_MOST_MEMBERS = 2000


class StoreFolder(ABC):
    """A folder that is only read. Its ``str`` is for messages, and it can be pickled."""

    path: Path | None = None
    """Where it is, if it is on a disk."""

    @property
    def name(self) -> str:
        return self.path.name if self.path else str(self).rpartition("/")[2]

    @abstractmethod
    def child(self, name: str) -> "StoreFolder":
        """Return the folder at a relative path."""

    @abstractmethod
    def parent(self) -> "StoreFolder | None": ...

    @abstractmethod
    def subfolders(self) -> list[str]:
        """Return their names, or none if the server does not tell."""

    @abstractmethod
    def read(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        """Return a file, or a part of it. Only a file that is surely absent gives None."""

    def probe(self, key: str) -> bytes | None:
        """`read` a small file that may well be absent."""
        return self.read(key, 0, _LARGEST_METADATA_BYTES + 1)

    def has(self, key: str) -> bool:
        return self.probe(key) is not None

    def read_json(self, key: str) -> dict[str, Any] | None:
        """Return a file of metadata, or None if there is none."""
        text = self.probe(key)
        if text is None:
            return None
        name = self.child(key)
        if len(text) > _LARGEST_METADATA_BYTES:
            raise damaged(name, "is past the limit of 64 MiB for metadata")
        with reading(name):
            metadata = json.loads(text)
        if not isinstance(metadata, dict):
            raise damaged(name, "holds no JSON object")
        return metadata

    def ancestors(self, count: int) -> Iterator[tuple["StoreFolder", str]]:
        """Yield the nearest folders above, each with the path that leads from it to this one."""
        folder, way = self.parent(), self.name
        for _ in range(count):
            if folder is None:
                return
            yield folder, way
            way = f"{folder.name}/{way}"
            folder = folder.parent()


@dataclass(frozen=True)
class DiskFolder(StoreFolder):
    """A folder on a disk."""

    root: Path

    @property
    def path(self) -> Path:  # type: ignore[override]
        return self.root

    def __str__(self) -> str:
        return str(self.root)

    def child(self, name: str) -> "DiskFolder":
        return DiskFolder(Path(os.path.normpath(self.root / name.lstrip("/"))))

    def parent(self) -> "DiskFolder | None":
        return DiskFolder(self.root.parent) if self.root.name else None

    def subfolders(self) -> list[str]:
        with reading(self), os.scandir(self.root) as entries:
            return sorted(entry.name for entry in entries if entry.is_dir())

    def read(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        path = self.root / key
        with reading(path):
            try:
                with path.open("rb") as file:
                    size = os.fstat(file.fileno()).st_size
                    first, last, _ = slice(start, stop).indices(size)
                    file.seek(first)
                    return file.read(max(last - first, 0))
            except (FileNotFoundError, NotADirectoryError):
                if path.is_symlink():  # Its target is gone, which does not make it empty.
                    raise
            except OSError:
                if not path.is_dir():
                    raise
        return None


def search_store(
    top: StoreFolder,
    find_image: Callable[[StoreFolder], Any],
    list_members: Callable[[StoreFolder], Iterable[str]],
) -> dict[str, Any]:
    """Return what `find_image` makes of the folders below `top`, by their paths.

    A folder for which it gives None is searched further.
    """
    images: dict[str, Any] = {}
    seen = set()
    paths = list(list_members(top))
    for path in paths:  # The list grows meanwhile.
        parts = path.split("/")
        is_in_an_image = any("/".join(parts[:end]) in images for end in range(len(parts)))
        if path in seen or is_in_an_image or parts[-1].startswith("."):
            continue
        seen.add(path)
        if len(seen) > _MOST_MEMBERS:
            raise EmgradError(
                f"{top}: holds over {_MOST_MEMBERS} groups and arrays, which is past the limit. "
                "Add the one to open to the path."
            )
        folder = top.child(path)
        if (image := find_image(folder)) is not None:
            images[path] = image
        elif len(parts) < SEARCH_DEPTH:
            paths += [f"{path}/{name}" for name in list_members(folder)]
    return images


def numbered(folder: StoreFolder, prefix: str, *markers: str) -> list[str]:
    """Ask for the subfolders `prefix` 0, 1 and so on, while they hold one of the `markers`."""
    names: list[str] = []
    while len(names) <= _MOST_MEMBERS:
        name = f"{prefix}{len(names)}"
        if not any(folder.has(f"{name}/{marker}") for marker in markers):
            break
        names.append(name)
    return names
