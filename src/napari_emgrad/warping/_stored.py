"""The format of ``stack-alignment.json`` and of its offsets, as the manual describes it."""

import hashlib
import io
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from .._defaults import MAX_SECTIONS, MAX_SIDE
from .._errors import EmgradError, damaged, reading
from .._units import format_bytes
from ..archive import archive_behind
from ..formats import SCANS_FORMAT, decode, is_slice, sample_checksum
from ..geometry import Warp
from ..volume import VolumeData
from ._warped import ALIGNED_FORMAT

OFFSETS_NAME = re.compile(r"offsets-[0-9a-f]{16}\.npy")
_SOURCE_KINDS = ("volume", "scans", "copy")
_VERSION = 1
_LARGEST_STATE_BYTES = 2**28
_LARGEST_HEADER_BYTES = 4096  # of the offsets
_MOST_SCALE = 1e3  # by which a matrix may stretch or shrink any direction
_FARTHEST = 16 * MAX_SIDE  # pixels
_OFFSETS_TYPE = np.dtype("<f4")
_OPTION_TYPES: dict[str, Any] = {
    "voxel_size": list | None,
    "trim": list,
    "part": list,
    **dict.fromkeys(("keep_colour", "snake", "swap_axes", "fetch"), int),
    **dict.fromkeys(("labels", "keep_order", "check_all", "imod_rows"), int),
    **dict.fromkeys(("blending", "interpolation", "pattern", "flip", "root", "channel"), str),
    **dict.fromkeys(("columns", "overlap", "pixel_size"), int | float),
}


@dataclass
class SavedAlignment:
    """The warps of a series, as they are kept in a folder."""

    warps: list[Warp | None]
    """None for a section that is left empty."""
    shape: tuple[int, int]
    """The height and width of the aligned volume."""
    details: dict[str, Any]
    """How they were found. It is stored as JSON, and not looked at."""
    revision: str | None = None
    """Which state of the folder this is an edit of. Loading sets it, and saving renews it."""

    @property
    def is_linear(self) -> bool:
        return all(warp is None or warp.offsets is None for warp in self.warps)


class StoredSource(NamedTuple):
    """How a folder names the volume that was aligned."""

    kind: str
    """"volume", "scans" of differing sizes, or a "copy" inside the folder."""
    paths: list[str]
    """From the folder. A copy may have a second, which is the mask of its gaps."""
    options: dict[str, Any]
    """Keywords of `open_volume`."""
    shape: list[int]
    origin: list[int]
    names: str = ""
    """The `names_digest` of its files."""
    samples: str = ""
    """The `file_samples`, with spaces between them."""
    reference: str = ""
    """The channel that the warps were estimated on, if it has several."""


class Stored(NamedTuple):
    """All that a folder says."""

    source: StoredSource
    regions: np.ndarray
    saved: SavedAlignment


def names_digest(data: VolumeData) -> str:
    """Hash the names of a folder's slices, since renaming one can change their order."""
    if not data.format.endswith((SCANS_FORMAT, " slices")):
        return ""
    return content_name(
        ascii([path.name for path in data.input_paths() if is_slice(path)]).encode()
    )


def file_samples(data: VolumeData) -> dict[Path, str]:
    """Return a quick checksum of each file of a stack. Tiles and stores have too many files."""
    if archive_behind(data) or data.format == ALIGNED_FORMAT:
        return {}
    return {
        path: f"{sample_checksum(str(path)):x}" for path in data.input_paths() if path.is_file()
    }


def content_name(data: bytes) -> str:
    """Return a short hash, which tells the versions of a file apart."""
    return hashlib.sha256(data).hexdigest()[:16]


# Writing


def encode_offsets(warps: Sequence[Warp | None]) -> tuple[str, bytes] | None:
    """Return the name and the content of the file of offsets, unless all warps are linear."""
    fields = [warp.offsets.reshape(-1, 2) for warp in warps if warp and warp.offsets is not None]
    if not fields:
        return None
    file = io.BytesIO()
    np.save(file, np.concatenate(fields).astype(_OFFSETS_TYPE))
    data = file.getvalue()
    return f"offsets-{content_name(data)}.npy", data


def encode_state(stored: Stored, offsets_name: str | None) -> bytes:
    """Return the content of ``stack-alignment.json``, with a line for each section."""
    saved = stored.saved
    fields = {
        "version": _VERSION,
        "software": f"napari-emgrad {__version__}",
        "source": stored.source._asdict(),
        "shape": [int(side) for side in saved.shape],
        "offsets": offsets_name,
        "details": saved.details,
    }
    lines = [f"{json.dumps(name)}: {json.dumps(value)},\n" for name, value in fields.items()]
    sections = map(_encode_section, saved.warps, stored.regions)
    return "".join(["{\n", *lines, '"sections": [\n', ",\n".join(sections), "\n]\n}\n"]).encode()


def _encode_section(warp: Warp | None, region: np.ndarray) -> str:
    record = {"region": region.tolist(), "matrix": warp and warp.matrix[:2].tolist()}
    if warp is not None and warp.offsets is not None:
        record |= {"grid": warp.grid.tolist(), "nodes": warp.offsets.shape[:2]}
    return json.dumps(record)


# Reading


class _Fault(Exception):
    """What is wrong with the content of a file."""


class _BentSection(NamedTuple):
    """A warp whose offsets have yet to be read."""

    matrix: np.ndarray
    grid: np.ndarray
    nodes: list[int]


def read_state(path: Path) -> bytes:
    """Return the content of ``stack-alignment.json``."""
    with reading(path):
        if path.stat().st_size > _LARGEST_STATE_BYTES:
            raise damaged(path, f"is past the limit of {format_bytes(_LARGEST_STATE_BYTES)}")
        return path.read_bytes()


def decode_source(path: Path, data: bytes) -> StoredSource:
    """Return just the source that the content of ``stack-alignment.json`` names."""
    try:
        return _decode_source(_parse(path, data))
    except _Fault as fault:
        raise damaged(path, str(fault)) from None


def decode_state(path: Path, data: bytes) -> Stored:
    """Check the content of ``stack-alignment.json``, and read the offsets that lie beside it."""
    try:
        state = _parse(path, data)
        source = _decode_source(state)
        height, width = _numbers(state, "shape", (2,), _is_side, whole=True).tolist()
        details = _field(state, "details", dict)
        sections = _field(state, "sections", list)
        if len(sections) != source.shape[0]:
            raise _Fault(f"lists {len(sections)} sections for a source of {source.shape[0]}")
        regions, warps = _decode_sections(sections, source, _offsets_path(path, state))
    except _Fault as fault:
        raise damaged(path, str(fault)) from None
    saved = SavedAlignment(warps, (height, width), details, content_name(data))
    return Stored(source, regions, saved)


def _parse(path: Path, data: bytes) -> dict[str, Any]:
    try:
        state = json.loads(decode(data))
    except RecursionError:
        raise _Fault("is nested too deeply") from None
    except ValueError as error:
        raise _Fault(f"is not valid JSON ({error})") from None
    version = _numbers(state, "version", (), lambda number: number >= 1, whole=True)
    if version > _VERSION:
        raise EmgradError(f"{path}: was written by a later napari-emgrad. Upgrade to open it.")
    return state


def _field(record: Any, name: str, kind: type) -> Any:
    if not isinstance(record, dict) or name not in record:
        raise _Fault(f'has no "{name}"')
    if not isinstance(record[name], kind):
        raise _Fault(f'has an invalid "{name}"')
    return record[name]


def _numbers(
    record: Any,
    name: str,
    shape: tuple[int, ...],
    is_valid: Callable[[np.ndarray], Any],
    *,
    whole: bool = False,
) -> np.ndarray:
    """Return a field as an array of this shape, whose numbers are finite and pass a check."""
    try:
        values = np.array(_field(record, name, object))
    except ValueError:  # Its rows differ in length.
        values = np.array(None)
    are_numbers = values.shape == shape and values.dtype.kind in "if" and np.isfinite(values).all()
    if not are_numbers or (whole and (values % 1).any()) or not np.all(is_valid(values)):
        raise _Fault(f'has an invalid "{name}"')
    return values.clip(-(2**62), 2**62).astype(np.int64) if whole else values.astype(float)


def _is_side(lengths: np.ndarray) -> np.ndarray:
    return (lengths >= 1) & (lengths <= MAX_SIDE)


def _decode_source(state: dict[str, Any]) -> StoredSource:
    record = _field(state, "source", dict)
    kind = _field(record, "kind", str)
    paths = _field(record, "paths", list)
    if kind not in _SOURCE_KINDS:
        raise _Fault('has an invalid "kind"')
    if not paths or not all(isinstance(path, str) and path and "\0" not in path for path in paths):
        raise _Fault('has an invalid "paths"')
    shape = _numbers(record, "shape", (3,), _is_side, whole=True).tolist()
    if shape[0] > MAX_SECTIONS:
        raise _Fault(f"claims {shape[0]} sections, past the limit of {MAX_SECTIONS}")
    origin = _numbers(record, "origin", (3,), np.isfinite, whole=True).tolist()
    options = _field(record, "options", dict)
    for name, value in options.items():
        if not isinstance(value, _OPTION_TYPES.get(name, ())):
            raise _Fault(f'has an invalid option "{name}"')
    if options.get("voxel_size") is not None:
        _numbers(options, "voxel_size", (3,), lambda sizes: sizes > 0)
    texts = (str(record.get(name) or "") for name in ("names", "samples", "reference"))
    return StoredSource(kind, paths, options, shape, origin, *texts)


def _offsets_path(path: Path, state: dict[str, Any]) -> Path | None:
    name = state.get("offsets")
    if name is None:
        return None
    if not isinstance(name, str) or not OFFSETS_NAME.fullmatch(name):
        raise _Fault('has an invalid "offsets"')
    return path.with_name(name)


def _decode_sections(
    records: list[Any], source: StoredSource, offsets_path: Path | None
) -> tuple[np.ndarray, list[Warp | None]]:
    def is_region(corners: np.ndarray) -> np.ndarray:
        return (corners[0] >= 0) & (corners[0] <= corners[1]) & (corners[1] <= source.shape[1:])

    regions = np.empty((len(records), 2, 2), np.int64)
    warps: list[Warp | None] = [None] * len(records)
    bent: dict[int, _BentSection] = {}
    for z, record in enumerate(records):
        try:
            regions[z] = _numbers(record, "region", (2, 2), is_region, whole=True)
            if _field(record, "matrix", object) is None:
                continue
            matrix = _numbers(record, "matrix", (2, 3), _is_drawable)
            warps[z] = Warp(matrix)
            if "nodes" in record or "grid" in record:
                nodes = _numbers(record, "nodes", (2,), _is_node_count, whole=True).tolist()
                bent[z] = _BentSection(matrix, _numbers(record, "grid", (3,), _is_grid), nodes)
        except _Fault as fault:
            raise _Fault(f"{fault} for section {z}") from None

    if bool(bent) != bool(offsets_path):
        raise _Fault('has "offsets" that do not match the "nodes" of its sections')
    if offsets_path:
        counts = [prod(section.nodes) for section in bent.values()]
        fields = np.split(_read_offsets(offsets_path, sum(counts)), np.cumsum(counts)[:-1])
        for (z, section), field in zip(bent.items(), fields, strict=True):
            warps[z] = Warp(section.matrix, field.reshape(*section.nodes, 2), section.grid)
    return regions, warps


def _is_drawable(matrix: np.ndarray) -> bool:
    if abs(matrix).max() > _FARTHEST:
        return False
    most, least = np.linalg.svd(matrix[:, :2], compute_uv=False)
    return bool(least > 1 / _MOST_SCALE and most < _MOST_SCALE)


def _is_node_count(counts: np.ndarray) -> np.ndarray:
    return (counts >= 2) & (counts <= MAX_SIDE)


def _is_grid(grid: np.ndarray) -> bool:
    return bool(abs(grid).max() <= _FARTHEST and grid[2] > 1 / _MOST_SCALE)


def _read_offsets(path: Path, count: int) -> np.ndarray:
    """Return the y and x of `count` offsets, from a file whose name is the hash of its content."""
    with reading(path):
        if not path.exists():
            raise damaged(path, "is missing, and holds the offsets of this alignment")
        header_bytes = path.stat().st_size - 2 * count * _OFFSETS_TYPE.itemsize
        if not 0 < header_bytes <= _LARGEST_HEADER_BYTES:
            raise damaged(path, f"does not hold the {count} offsets of this alignment")
        data = path.read_bytes()
    offsets = np.frombuffer(data, _OFFSETS_TYPE, offset=header_bytes).astype(np.float32)
    if content_name(data) not in path.name or not abs(offsets).max() <= _FARTHEST:
        raise damaged(path, "has changed since it was saved")
    return offsets.reshape(-1, 2)
