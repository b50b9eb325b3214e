"""The files of an archive's tiles: opening or fetching them, and noticing when they change."""

import errno
import hashlib
import posixpath
import threading
import time
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote, urlsplit

import numpy as np

from .._errors import EmgradError, WarningSink
from ..formats import Retries
from ..geometry import Box, extent
from ..layouts import COMPUTED_MASK, NO_TRIM, Stamp, Trim, is_url, split_plane, stamp_of
from ._disk_cache import CacheSettings, DiskCache
from ._tile import Tile

_MOST_OPEN_TILES = 4096
_CHECKED_AT_ONCE = 1024
_RETRY_SECONDS = 10
_LANDING_SECONDS = 3  # a tile may be listed a little before its file is complete
_DOWNLOAD_TIMEOUT_SECONDS = 30
_LARGEST_UNSTATED_DOWNLOAD = 2**28  # bytes
_DOWNLOAD_PIECE_BYTES = 2**20


class Unreadable(Exception):
    """A file cannot be used. That is already recorded, so drawing can go on without it."""

    def __init__(self, path: str, message: str) -> None:
        super().__init__(message)
        self.path = path


@dataclass
class _FileState:
    """What is known of one version of a file."""

    stamp: Stamp | None
    """None if the file is not there."""
    attempt: int = 0
    """How often it has been tried again, after a failure not of its own or with a new trim."""
    problem: str = ""
    first_seen: float = field(default_factory=time.monotonic)
    retry_at: float = float("inf")


class TileFiles:
    """Opens tiles by path, from any thread, and keeps track of each file's version and problem."""

    def __init__(self, folder: Path, sink: WarningSink, fetch: bool, channel: str | None) -> None:
        self.folder = folder
        self.cache_settings = CacheSettings.current()
        self.problems: dict[str, str] = {}
        """By path: why the file's present version cannot be read."""
        self.largest_decode = 0
        """The most bytes that decoding one of the tiles takes."""
        self.has_compressed = False
        """Whether any tile that has been opened is compressed."""
        self._trim = NO_TRIM
        self._sink = sink
        self._may_fetch = fetch
        self._channel = channel
        # By the path of a tile, and then by level: the files of halved levels that came with it.
        self._supplied_mipmaps: dict[str, Mapping[int, str]] = {}
        # These two have the most recently used last.
        self._states: OrderedDict[str, _FileState] = OrderedDict()
        self._open_tiles: OrderedDict[tuple[str, bool], Tile] = OrderedDict()
        self._changed_paths: set[str] = set()
        self._awaiting_check: list[str] = []
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process looks at the files afresh."""
        arguments = (self.folder, self._sink, self._may_fetch, self._channel)
        return (
            TileFiles,
            arguments,
            {"_supplied_mipmaps": self._supplied_mipmaps, "_trim": self._trim},
        )

    def set_trim(self, trim: Trim) -> None:
        """Cut this from every tile from now on. With another trim, each file is a new version."""
        if trim == self._trim:
            return
        with self._lock:
            self._trim = trim
            self._open_tiles.clear()
            for path, state in list(self._states.items()):
                self._states[path] = _FileState(state.stamp, state.attempt + 1)
                self._note_change(path)

    def add_supplied_mipmaps(self, mipmaps: Mapping[str, Mapping[int, str]]) -> None:
        """Take note of the files, by tile and level, in which tiles come already halved."""
        self._supplied_mipmaps.update(mipmaps)

    def supplied_mipmap_paths(self) -> list[str]:
        return [path for levels in self._supplied_mipmaps.values() for path in levels.values()]

    def version(self, path: str) -> Hashable:
        """Return a value that stays equal for as long as reading the file gives the same."""
        state = self._check(path)
        return state.stamp, state.attempt

    @contextmanager
    def using(self, path: str, *, is_mask: bool = False) -> Iterator[Tile]:
        """Open a tile. Raises `Unreadable`, also for what goes wrong with it inside the context."""
        state = self._check(path)
        if state.problem:
            raise Unreadable(path, state.problem)
        try:
            yield self._open(path, state.stamp, is_mask)
        except EmgradError as error:
            self._record_problem(path, state, error)
            raise Unreadable(path, state.problem) from error

    def require(self, path: str, *, is_mask: bool = False) -> None:
        """Raise `Unreadable` unless the file can be opened."""
        with self.using(path, is_mask=is_mask):
            pass

    def lasting_problems(self) -> list[str]:
        """Return the problems, without those of tiles that may be just about to land."""
        with self._lock:
            cutoff = time.monotonic() - _LANDING_SECONDS
            return [
                problem
                for path, problem in self.problems.items()
                if self._states[path].first_seen < cutoff
            ]

    def take_changes(self) -> set[str]:
        """Return the paths that have changed since the last call, or are due for another try.

        So that the cost is bounded, this checks the files used last, and some others in turn.
        """
        with self._lock:
            recent = list(islice(reversed(self._states), _CHECKED_AT_ONCE))
            if not self._awaiting_check and len(self._states) > _CHECKED_AT_ONCE:
                self._awaiting_check = list(self._states)
            others = self._awaiting_check[-_CHECKED_AT_ONCE:]
            del self._awaiting_check[-_CHECKED_AT_ONCE:]
        for path in {*recent, *others}:
            state = self._check(path, counts_as_use=False)
            if state.retry_at < time.monotonic():
                with self._lock:
                    self._states[path] = _FileState(state.stamp, state.attempt + 1)
                    self._note_change(path)
        with self._lock:
            changed = self._changed_paths
            self._changed_paths = set()
        return changed

    def _check(self, path: str, *, counts_as_use: bool = True) -> _FileState:
        """Look at a file, and return the state of its present version."""
        stamp = stamp_of(self.folder, path)
        with self._lock:
            state = self._states.get(path)
            if state is None or state.stamp != stamp:
                if state is not None:
                    self._note_change(path)
                state = self._states[path] = _FileState(stamp)
            if counts_as_use:
                self._states.move_to_end(path)
            return state

    def _note_change(self, path: str) -> None:
        self._changed_paths.add(path)
        if path in self.problems:
            self._sink.solved.add(self.problems.pop(path))

    def _record_problem(self, path: str, state: _FileState, error: EmgradError) -> None:
        with self._lock:
            state.problem = str(error)
            if state.stamp and isinstance(error.__cause__, OSError | MemoryError):
                state.retry_at = time.monotonic() + _RETRY_SECONDS  # not the file's own fault
            if self._states[path] is state:  # and not a version that has since been replaced
                self.problems[path] = state.problem
                self._sink.solved.discard(state.problem)

    def _open(self, path: str, stamp: Stamp | None, is_mask: bool) -> Tile:
        key = (path, is_mask)
        tile = self._open_tiles.get(key)
        if tile is None or tile.stamp != stamp:
            tile = self._new_tile(path, stamp, is_mask)
        with self._lock:
            self.largest_decode = max(self.largest_decode, tile.decoding_bytes)
            self.has_compressed |= tile.source.compressed
            # Threads that opened it at once must share one, or each would build its mipmap.
            shared = self._open_tiles.get(key)
            if shared is not None and shared.stamp == stamp:
                tile = shared
            self._open_tiles[key] = tile
            self._open_tiles.move_to_end(key)
            if len(self._open_tiles) > _MOST_OPEN_TILES:
                self._open_tiles.popitem(last=False)
        return tile

    def _new_tile(self, path: str, stamp: Stamp | None, is_mask: bool) -> Tile:
        folder = self.folder
        name = path
        if is_url(path) and not path.startswith(COMPUTED_MASK):
            cache = self.cache_settings.disk_cache()
            folder = cache.folder
            name = _local_copy(path, cache, self._may_fetch)
        # Supplied levels still have what is trimmed away, so they do not line up with the tile.
        has_mipmaps = path in self._supplied_mipmaps and not (is_mask or any(self._trim))
        return Tile(
            folder,
            name,
            stamp,
            is_mask=is_mask,
            channel=None if is_mask else self._channel,
            trim=NO_TRIM if is_mask else self._trim,
            cache_settings=self.cache_settings,
            warn=self._sink.warn,
            read_supplied=partial(self._read_supplied, path) if has_mipmaps else None,
        )

    def _read_supplied(self, path: str, tile: Tile, level: int, box: Box) -> np.ndarray | None:
        """Read a level of a tile from the nearest supplied file that is there and suits it."""
        for first_level, name in sorted(self._supplied_mipmaps[path].items(), reverse=True):
            if first_level > level:
                continue
            stamp = stamp_of(self.folder, name)
            if stamp is None:
                continue
            with suppress(EmgradError):
                supplied = self._open(name, stamp, is_mask=False)
                pixels = _read_in_place_of(tile, level, box, supplied, level - first_level)
                if pixels is not None:
                    return pixels
        return None


def _read_in_place_of(
    tile: Tile, level: int, box: Box, supplied: Tile, supplied_level: int
) -> np.ndarray | None:
    """Read a box of a tile's level from another file, if that has the same size and type."""
    if supplied.source.dtype != tile.source.dtype:
        return None
    if supplied.source.channel_shape != tile.source.channel_shape:
        return None
    shape = supplied.shapes[min(supplied_level, len(supplied.shapes) - 1)][:3]
    # Other programs round an odd size down, so it may lack the last row or column.
    shortfalls = np.subtract(tile.shapes[level][1:3], shape[1:])
    if not set(shortfalls) <= {0, 1}:
        return None
    available = tuple(
        slice(min(side.start, size - 1), min(side.stop, size))
        for side, size in zip(box, shape, strict=True)
    )
    pixels = supplied.read(supplied_level, available, lossless=False)
    padding = [(0, lacking) for lacking in np.subtract(extent(box), extent(available))]
    if tile.source.is_colour:
        padding.append((0, 0))
    return np.pad(pixels, padding, "edge")


def _local_copy(url: str, cache: DiskCache, may_fetch: bool) -> str:
    """Return the name of a tile's copy in the cache. Only the user can allow it to be fetched."""
    address, plane = split_plane(url)
    parts = urlsplit(address)
    if parts.scheme.lower() not in ("http", "https"):
        raise EmgradError(
            f"{url}: {parts.scheme}:// cannot be fetched. Copy the tiles, and pass --root."
        )
    if not may_fetch:
        raise EmgradError(f"{url}: is a URL. Pass --fetch to download it, or --root for a copy.")
    _, ending = posixpath.splitext(parts.path)
    safe_ending = "".join(filter(str.isalnum, ending))[:8] or "tif"
    name = f"{hashlib.sha256(ascii(address).encode()).hexdigest()[:32]}.{safe_ending}"
    if file := cache.open(name):
        file.close()
    else:
        _download(address, name, cache)
    return name if plane is None else f"{name}#{plane}"


def _download(url: str, name: str, cache: DiskCache) -> None:
    from http.client import HTTPException, InvalidURL

    retries = Retries(url)
    while True:
        try:
            _download_once(url, name, cache)
        except (OSError, ValueError, HTTPException) as error:
            is_ours = isinstance(error, ValueError | InvalidURL) or _is_disk_error(error)
            wait = None if is_ours else retries.wait_after(error)
            if wait is None:
                raise EmgradError(
                    f"{url}: cannot be fetched ({error}). Check the address."
                ) from error
            time.sleep(wait)
        else:
            retries.succeeded()
            return


def _is_disk_error(error: Exception) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EROFS)


def _download_once(url: str, name: str, cache: DiskCache) -> None:
    from urllib.request import urlopen

    quoted = quote(url, safe="%/:?&=@+,;[]")
    with urlopen(quoted, timeout=_DOWNLOAD_TIMEOUT_SECONDS) as response:
        stated_size = response.length
        most_bytes = stated_size or _LARGEST_UNSTATED_DOWNLOAD

        def copy(file: IO[bytes]) -> None:
            while piece := response.read(_DOWNLOAD_PIECE_BYTES):
                file.write(piece)
                if file.tell() > most_bytes:
                    raise ValueError("it is large, and the server does not say how large")
            if stated_size is not None and file.tell() != stated_size:
                raise OSError("the connection broke off")

        cache.store(name, most_bytes, copy)
