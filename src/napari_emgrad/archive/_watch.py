"""`watch_archive`, which builds the mipmaps of tiles before anybody looks at them."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from .._defaults import WATCH_SECONDS
from .._errors import EmgradError, WarningSink
from ..formats import PathLike, absolute
from ..jobs import Job, Progress
from ..layouts import FILE_NAME, LayoutOptions, TileKey, TileList, find_tiles
from ._archive import Archive
from ._files import Unreadable
from ._index import TileIndex

_IDLE_SECONDS = 0.1


def watch_archive(
    path: PathLike,
    *,
    once: bool = False,
    workers: int | None = None,
    progress: Progress | None = None,
    pattern: str | None = None,
    columns: int | None = None,
    snake: bool = False,
    overlap: float | None = None,
    pixel_size: float | None = None,
    flip: str | None = None,
    swap_axes: bool = False,
    root: PathLike | None = None,
    fetch: bool = False,
    channel: str | None = None,
    trim: int | Sequence[int] | None = None,
) -> int:
    """Build the mipmaps of an archive's tiles as they land, so that no viewer has to wait.

    A mipmap is a tile at half its size, a quarter, and so on. Mipmaps go to a cache on disk, which
    a viewer with the same ``EMGRAD_CACHE`` shares, and the newest tiles come first. The archive is
    not changed. The parameters from ``pattern`` on override what the acquisition's metadata says,
    as they do for `open_volume`.

    Parameters
    ----------
    path : path
        An acquisition's folder or metadata file. Without ``once``, the folder may still be empty.
    once : bool, default False
        Return when the tiles that are there are done. Otherwise this runs until it is interrupted,
        or until ``progress`` raises an exception.
    workers : int, optional
        The number of threads. By default one for each core.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises ends the watch.
    pattern : str, optional
        How the tiles are named, such as ``"s{section}/t_{row}_{column}.tif"``. Tiles that are
        only counted take ``{index}``, and then need ``columns``.
    columns : int, optional
        The number of tiles in a row, for a pattern with ``{index}``.
    snake : bool, default False
        Whether every other row of tiles runs backwards.
    overlap : float, optional
        How far neighbouring tiles overlap, as a share of a tile.
    pixel_size : float, optional
        The size of a tile's pixel, in nanometres.
    flip : {"x", "y", "xy"}, optional
        The axes of the stage that run against those of the pictures.
    swap_axes : bool, default False
        Whether the stage's x is the pictures' y.
    root : path, optional
        The folder that the tiles have moved to.
    fetch : bool, default False
        Download tiles that are listed at a URL.
    channel : str, optional
        The name of the channel to prepare, if the acquisition has several.
    trim : int or sequence of four ints, optional
        The pixels to cut from every tile, such as a margin or a data bar: one number for all
        edges, or one each for the top, bottom, left and right. What is left stays in its place.

    Returns
    -------
    int
        The number of tiles and masks that are ready.

    Raises
    ------
    EmgradError
        If the path holds no tiles in a known layout and none can be waited for. With ``once``,
        also if a row of the list is faulty.

    Warns
    -----
    EmgradWarning
        For each faulty row, and each tile that stays unreadable for some seconds.

    Examples
    --------
    Prepare two sections of 2 x 3 tiles.

    >>> import napari_emgrad as eg
    >>> eg.simulate_archive("acquisition", sections=2, grid=(2, 3), tile_size=128)
    >>> eg.watch_archive("acquisition", once=True)
    12
    """
    options = LayoutOptions(
        pattern=pattern,
        columns=columns,
        snake=snake,
        overlap=overlap,
        pixel_size=pixel_size,
        flip=flip,
        swap_axes=swap_axes,
        root=root,
        fetch=fetch,
        channel=channel,
        trim=trim,
    )
    return watch(path, options, once, Job(workers=workers).workers, progress or (lambda *_: None))


def watch(
    path: PathLike,
    options: LayoutOptions,
    once: bool,
    workers: int,
    progress: Progress,
    warn: Callable[[str], None] | None = None,
) -> int:
    """`watch_archive` for a front end, which gets each distinct warning once through `warn`."""
    sink = WarningSink(_without_repeats(warn or WarningSink().warn))
    archive = Archive(_wait_for_tiles(path, options, once, progress), options, sink=sink)
    if once:
        archive.open()
    else:
        archive.refresh()
    _warn_of_each(archive, archive.faults())
    queue = MipmapQueue(archive)
    queue.catch_up()
    next_refresh = time.monotonic() + WATCH_SECONDS

    def files_to_build() -> Iterator[TileFile]:
        """Yield until the queue is empty, and keep up with the archive meanwhile."""
        nonlocal next_refresh
        while True:
            if not once and time.monotonic() > next_refresh:
                _refresh(archive, queue)
                next_refresh = time.monotonic() + WATCH_SECONDS
            file = queue.take()
            if file is None:
                return
            yield file

    def report(*_: object) -> None:
        stage = "Building mipmaps" if queue.waiting or once else f"Watching, {queue.built} ready"
        progress(stage, queue.built, queue.built + queue.waiting)

    job = Job(workers=workers, progress=report)
    while True:
        job.run("", queue.build, files_to_build(), total=0)  # `report` has its own stage and total
        if once:
            _warn_of_each(archive, list(archive.files.problems.values()))
            return queue.built
        time.sleep(_IDLE_SECONDS)


def _wait_for_tiles(
    path: PathLike, options: LayoutOptions, once: bool, progress: Progress
) -> TileList:
    (path,) = absolute(path)
    while (tiles := find_tiles([path], options)) is None:
        may_yet_appear = path.is_dir() or (path.name == FILE_NAME and path.parent.is_dir())
        if once or not may_yet_appear:
            raise EmgradError(f"{path}: holds no tiles in a known layout. Check the path.")
        progress("Waiting for tiles", 0, 1)
        time.sleep(_IDLE_SECONDS)
    return tiles


def _refresh(archive: Archive, queue: "MipmapQueue") -> None:
    try:
        archive.refresh()
    except EmgradError as error:  # the list may be in the middle of being replaced
        archive.sink.warn(str(error))
    queue.catch_up()
    _warn_of_each(archive, archive.files.lasting_problems())


def _warn_of_each(archive: Archive, messages: Iterable[str]) -> None:
    for message in messages:
        archive.sink.warn(message)


def _without_repeats(warn: Callable[[str], None]) -> Callable[[str], None]:
    shown: set[str] = set()

    def warn_once(message: str) -> None:
        if message not in shown:
            shown.add(message)
            warn(message)

    return warn_once


class TileFile(NamedTuple):
    """A file that has a mipmap: the picture of a tile, or its mask."""

    path: str
    is_mask: bool


class MipmapQueue:
    """The files of an archive whose mipmaps are yet to be built, the newest first.

    The *backlog* is what the list held when it was last read from its start. It is given up where
    it would push newer tiles out of the cache.
    """

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._arrivals: deque[TileFile] = deque()
        self._backlog: deque[TileFile] = deque()
        self._built: set[TileFile] = set()
        self._room_bytes = archive.files.cache_settings.disk_cache().capacity()
        # How far it has caught up.
        self._index: TileIndex | None = None
        self._row_count = 0
        self._changed_paths = archive.changed_paths

    @property
    def built(self) -> int:
        return len(self._built)

    @property
    def waiting(self) -> int:
        return len(self._arrivals) + len(self._backlog)

    def catch_up(self) -> None:
        """Queue the files that are new or have changed. Call it after each refresh."""
        index = self._archive.index
        changed_paths = self._archive.changed_paths
        row_count = len(index)
        if index is self._index:
            self._arrivals += self._unbuilt_files(index.keys[self._row_count : row_count])
        else:
            self._backlog = deque(self._unbuilt_files(index.keys[:row_count]))
        if changed_paths is not self._changed_paths:
            for path in changed_paths:
                is_mask = TileFile(path, is_mask=True) in self._built
                self._arrivals.append(TileFile(path, is_mask))
        self._index = index
        self._row_count = row_count
        self._changed_paths = changed_paths

    def take(self) -> TileFile | None:
        """Return the next file to `build`, or None if none is waiting."""
        if self._room_bytes < 0 and self._backlog:
            self._archive.sink.warn(
                f"{self._archive.path}: the cache is full, so the mipmaps of the oldest "
                f"{len(self._backlog)} tiles are left for when they are needed. "
                "Raise EMGRAD_CACHE_LIMIT to keep them all."
            )
            self._backlog.clear()
        try:
            return (self._arrivals or self._backlog).pop()
        except IndexError:
            return None

    def build(self, file: TileFile) -> None:
        """Build one mipmap. A file that is unreadable is queued again once it has changed."""
        files = self._archive.files
        with suppress(Unreadable), files.using(file.path, is_mask=file.is_mask) as tile:
            size = tile.build_mipmap()
            self._built.add(file)
            self._room_bytes -= size

    def _unbuilt_files(self, keys: list[TileKey]) -> list[TileFile]:
        files = []
        for path, _, mask in keys:
            files.append(TileFile(path, False))
            if mask:
                files.append(TileFile(mask, True))
        return [file for file in dict.fromkeys(files) if file not in self._built]
