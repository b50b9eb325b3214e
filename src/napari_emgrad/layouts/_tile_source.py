"""Opens a tile by its name, which is a picture, a plane of a stack, a URL or a computed mask.

``stack.mrc#4`` is plane 4, counted from 0. A path may go on inside a file, as for `open_volume`.
``scan.tif/pages#4`` is page 4 of that very TIFF file, whatever its header makes of the pages.
"""

import os
import re
import zipfile
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from stat import S_ISDIR
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

import numpy as np

from .._defaults import MAX_SIDE
from .._errors import EmgradError, SeveralPicturesError, reading
from ..formats import (
    TIFF_SUFFIXES,
    ZARR_MARKERS,
    FileOptions,
    OnePlane,
    is_slice,
    open_by_itself,
    open_files,
    open_slice,
    with_data_bar,
)
from ..geometry import Box
from ..volume import ArraySource, Channel, FillingSource, Source, VolumeData, pick_channel

COMPUTED_MASK = "mask://"
"""How the name of a mask starts that render describes by numbers instead of a file."""
PAGES = "pages"

_NAME_AND_PLANE = re.compile(r"(.*)#(\d{1,9})", re.DOTALL)
_URL = re.compile(r"[a-z][a-z0-9+.-]+://", re.IGNORECASE)
_LARGEST_ZIPPED_MASK_BYTES = 2**31
_STACKS_KEPT_OPEN = 32


class Stamp(NamedTuple):
    """Tells the versions of a file apart. A copy can keep `modified`, but not `changed`."""

    size: int
    modified: int
    changed: int

    def has_contents_of(self, other: "Stamp | None") -> bool:
        """Tell whether the two differ at most as they do after a change of permissions."""
        return other is not None and (self.size, self.modified) == (other.size, other.modified)


def is_url(name: str) -> bool:
    """Tell whether a name starts with a scheme such as ``https://``."""
    return _URL.match(name) is not None


def split_plane(name: str) -> tuple[str, int | None]:
    """Split ``stack.mrc#4`` into the file's name and the plane, which is None if there is none."""
    match = _NAME_AND_PLANE.fullmatch(name) if "#" in name else None
    if match is None:
        return name, None
    return match[1], int(match[2])


def file_of(folder: Path, name: str) -> str:
    """Return the file or store that holds a tile, or that would hold it if it existed."""
    path = os.path.join(folder, split_plane(name)[0])
    if os.path.lexists(path):
        return path
    ancestor = path
    while not os.path.lexists(ancestor) and os.path.dirname(ancestor) != ancestor:
        ancestor = os.path.dirname(ancestor)
    return ancestor if os.path.isfile(ancestor) else path


def stamp_of(folder: Path, name: str) -> Stamp | None:
    """Return the stamp of the file that holds a tile, or None if there is no such file."""
    if is_url(name):
        return Stamp(0, 0, 0)
    try:
        status = _file_status(folder, name)
    except (OSError, ValueError):  # the latter for a name that this locale cannot spell
        return None
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def stamp_of_path(path: Path) -> Stamp | None:
    """Return the stamp of a file or folder, or None if it does not exist."""
    return stamp_of(path.parent, path.name)


def _file_status(folder: Path, name: str) -> os.stat_result:
    path = os.path.join(folder, split_plane(name)[0])
    try:
        status = os.stat(path)
    except (NotADirectoryError, FileNotFoundError):
        # The path may go on inside a file. Windows reports that as the second of these.
        path = file_of(folder, name)
        status = os.stat(path)
    if S_ISDIR(status.st_mode):
        # A Zarr store is judged by its metadata file.
        markers = (os.path.join(path, marker) for marker in ZARR_MARKERS)
        status = os.stat(next(filter(os.path.exists, markers), path))
    return status


def open_tile(folder: Path, name: str, stamp: Stamp | None, channel: str | None = None) -> Source:
    """Open a tile or a mask as a source of one slice. `stamp` is that of its file.

    If the file has channels, that is the `channel`, or else the first.
    """
    if name.startswith(COMPUTED_MASK):
        return _BoxMask(name)
    file, plane = split_plane(name)
    path = folder / file
    if path.suffix.lower() == ".zip":
        return _open_zipped_picture(path)
    if plane is not None and path.name == PAGES and path.parent.suffix.lower() in TIFF_SUFFIXES:
        from ..formats import read_tiff_page

        return read_tiff_page(path.parent, plane)
    is_absent_file = stamp is None and bool(path.suffix)
    if plane is None and (is_slice(path) or is_absent_file):
        with suppress(SeveralPicturesError):
            return with_data_bar(open_slice(path))

    data = _open_stack(path, stamp)
    stack = (pick_channel(data, channel or 0) if data.channels else data).source
    depth = stack.shape[0]
    if plane is None:
        if depth > 1:
            raise EmgradError(f"{path}: holds {depth} planes. Choose one, as {path.name}#0.")
        plane = 0
    if plane >= depth:
        raise EmgradError(f"{path}: has {depth} planes, so none with the number {plane}.")
    return OnePlane(stack, plane)


def open_tile_at(path: Path) -> Source:
    """Open the tile that is in a file as it is now."""
    return open_tile(path.parent, path.name, stamp_of_path(path))


def count_planes(folder: Path, name: str) -> int:
    """Return the number of planes in a file that holds a stack."""
    return _open_stack(folder / name, stamp_of(folder, name)).source.shape[0]


def channels_of_tile(folder: Path, name: str) -> tuple[Channel, ...]:
    """Return the channels of the file that holds a tile. Most have none."""
    file, plane = split_plane(name)
    path = folder / file
    try:
        if path.name == PAGES and path.parent.is_file():
            return open_by_itself(FileOptions(), path.parent).channels
        if plane is None and is_slice(path):
            with suppress(SeveralPicturesError):
                open_slice(path)
                return ()
        return () if is_url(name) else _open_stack(path, stamp_of(folder, name)).channels
    except EmgradError:  # The archive reports it as a hole.
        return ()


@lru_cache(_STACKS_KEPT_OPEN)
def _open_stack(path: Path, stamp: Stamp | None) -> VolumeData:
    """Open a stack once for each `stamp`: many tiles may share it, and a long TIFF opens slowly."""
    return open_files([path], FileOptions(keep_colour=True))


def _open_zipped_picture(path: Path) -> Source:
    """Open a mask as ImageJ and TrakEM2 save it: one picture in a zip file."""
    import imagecodecs

    with reading(path), zipfile.ZipFile(path) as zipped:
        pictures = (member for member in zipped.infolist() if is_slice(Path(member.filename)))
        picture = next(pictures, None)
        if picture is None or picture.file_size > _LARGEST_ZIPPED_MASK_BYTES:
            raise EmgradError(f"{path}: holds no picture of up to 2 GB. Unzip the mask.")
        pixels = imagecodecs.imread(zipped.read(picture))
    return ArraySource(pixels, path, "yxc"[: pixels.ndim])


class _BoxMask(FillingSource):
    """render's ``mask://outside-box?minX=..``, which keeps the inside of the box."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        try:
            query = {name: int(float(value)) for name, value in parse_qsl(parts.query)}
            shape = (1, query["height"], query["width"])
        except (ValueError, KeyError, OverflowError):
            shape = (0, 0, 0)
        if parts.netloc != "outside-box" or min(shape) <= 0 or max(shape) > MAX_SIDE:
            raise EmgradError(f"{url}: is not an outside-box mask with a width and a height.")
        super().__init__(url, shape, np.uint8)
        self._rows = slice(query.get("minY", 0), query.get("maxY", MAX_SIDE))
        self._columns = slice(query.get("minX", 0), query.get("maxX", MAX_SIDE))

    def read_into(self, box: Box, out: np.ndarray) -> None:
        rows = _lies_within(box[1], self._rows)
        columns = _lies_within(box[2], self._columns)
        out[...] = rows[:, np.newaxis] & columns


def _lies_within(side: slice, limits: slice) -> np.ndarray:
    positions = np.arange(side.start, side.stop)
    return (limits.start <= positions) & (positions < limits.stop)
