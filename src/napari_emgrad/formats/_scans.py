"""Lists and decodes *scans*, which are slices that may differ in size, and pads them to one."""

import glob
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._errors import EmgradError, SeveralPicturesError, reading
from ..geometry import Box, extent, overlap, whole, within
from ..volume import FillingSource, Opening, Source, VolumeData, split_channels
from ._dispatch import PathLike, absolute
from ._folder import find_series, natural_key, numbering_notes
from ._planes import opaque
from ._registry import ANY_SLICE_FORMAT, is_slice
from ._slices import FileOptions, open_by_itself, open_slice

SCANS_FORMAT = "scans"
_SMALLEST_SCAN = 32  # pixels a side
_MOST_NOTES = 10


def list_scans(sections: PathLike | Sequence[PathLike]) -> tuple[list[Path], list[str]]:
    """Return the scans of a folder, pattern or list in order, and notes on their numbering."""
    paths = absolute(sections)
    first = paths[0]
    notes: list[str] = []
    with reading(first):
        if len(paths) == 1 and first.is_dir():
            paths, notes = find_series(first)
        elif len(paths) == 1 and not first.exists():
            paths = [path for path in map(Path, glob.glob(str(first))) if is_slice(path)]
    if len(paths) < 2:
        raise EmgradError(
            f"{first}: holds {len(paths)} scan(s), and aligning needs at least two. "
            f"Give the folder with one {ANY_SLICE_FORMAT} file per section."
        )
    if len({path.name for path in paths}) < len(paths):
        raise EmgradError(f"{first}: two scans have the same file name. Rename one.")
    paths.sort(key=natural_key)
    return paths, notes + numbering_notes(paths)


def open_scan(path: Path) -> Source:
    """Open a scan without decoding it. Of several channels, that is the first."""
    try:
        source = open_slice(path)
    except SeveralPicturesError:
        source = split_channels(open_by_itself(FileOptions(), path))[0].source
        if source.shape[0] > 1:
            raise
    if source.dtype.kind not in "iuf" or min(source.shape[1:3]) < _SMALLEST_SCAN:
        raise EmgradError(f"{path}: is too small to be a scan, or no picture. Replace it.")
    return source


def read_scan(path: Path) -> np.ndarray:
    """Decode a scan as ``(y, x, colour)``, with one channel or three."""
    source = open_scan(path)
    return _read_part(source, whole(source.shape)[1:])


def _read_part(scan: Source, part: Box) -> np.ndarray:
    pixels = np.atleast_3d(scan.read((slice(0, 1), *part))[0])[..., :3]
    if pixels.dtype.kind == "f":
        pixels = np.nan_to_num(pixels.astype(np.float32), posinf=0, neginf=0)
    return np.ascontiguousarray(pixels)


class PaddedScans(FillingSource):
    """Scans of different sizes, each at the top left. One that could not be opened is blank.

    With `forgiving`, so is one that cannot be decoded.
    """

    portable = True

    def __init__(
        self, paths: Sequence[Path], scans: Sequence[Source | None], *, forgiving: bool
    ) -> None:
        self.sizes = np.array([scan.shape[1:3] if scan else (0, 0) for scan in scans])
        """The height and width of each scan."""
        opened = [scan for scan in scans if scan]
        colour_axis = (3,) if any(scan.is_colour for scan in opened) else ()
        shape = (len(paths), *self.sizes.max(axis=0), *colour_axis)
        super().__init__(paths[0].parent, shape, opened[0].dtype)
        self.chunks = tuple(np.max([scan.chunks[:3] for scan in opened], axis=0).tolist())
        self.compressed = any(scan.compressed for scan in opened)
        self.read_cost = 4.0
        self._paths = paths
        self._forgiving = forgiving

    def name_section(self, z: int) -> str:
        return str(self._paths[z])

    def read_into(self, box: Box, out: np.ndarray) -> None:
        out[...] = 0
        for plane, z in zip(out, range(box[0].start, box[0].stop), strict=True):
            shared = overlap(box[1:], whole(self.sizes[z].tolist()))
            if min(extent(shared)) > 0:
                with suppress(EmgradError) if self._forgiving else nullcontext():
                    np.atleast_3d(plane)[within(shared, box[1:])] = self._read_scan(z, shared)

    def _read_scan(self, z: int, part: Box) -> np.ndarray:
        scan = open_scan(self._paths[z])
        if scan.shape[1:3] != tuple(self.sizes[z]) or (scan.is_colour and not self.is_colour):
            raise EmgradError(f"{scan.name}: has changed since it was opened. Open it again.")
        pixels = _read_part(scan, part)
        if scan.dtype != self.dtype:
            return pixels * np.float32(opaque(self.dtype) / opaque(pixels.dtype))
        return pixels


def scans_data(sections: PathLike | Sequence[PathLike]) -> VolumeData:
    """Open the scans as they are, as one unaligned volume."""
    paths, notes = list_scans(sections)
    scans: list[Source | None] = []
    problems = []
    for path in paths:
        try:
            scans.append(open_scan(path))
        except EmgradError as error:
            scans.append(None)
            problems.append(str(error))
    if not any(scans):
        raise EmgradError(problems[0])
    for_viewing = VolumeData.of(
        PaddedScans(paths, scans, forgiving=True),
        name=paths[0].parent.name,
        format=SCANS_FORMAT,
        inputs=tuple(paths),
        notes=(*notes, *problems[:_MOST_NOTES]),
        opening=Opening(tuple(map(str, absolute(sections))), {}),
    )
    return replace(for_viewing, source=PaddedScans(paths, scans, forgiving=False))
