"""The small files that a ``tiles.csv`` can name: a distortion, and a flat field.

Those that we write are named after their content. So a new list never changes what an older one
shows, and tiles with the same lens share one file.
"""

import hashlib
import io
import json
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import EmgradError, reading
from ..formats import write_atomically
from ..geometry import Blend, Chain, Transform, parse_transform, text_of, whole
from ..jobs import require_memory
from ._parse import expecting, load_json
from ._tile_source import Stamp, open_tile_at, stamp_of_path

_FOLDER = "corrections"
_VERSION = 1
_MOST_BYTES = 20_000_000
_MOST_TRANSFORMS = 250
_DARKEST = 0.02  # of a flat field's mean. Dividing by less would only show noise.


class StoredDistortion(NamedTuple):
    transform: Transform
    tile_size: tuple[int, int]
    """The height and width of the tiles that it was made for."""


def save_distortion(home: Path, distortion: StoredDistortion) -> Path:
    """Write a distortion beside a list that lies in the folder `home`."""
    record = {
        "version": _VERSION,
        "tile_size": list(map(int, distortion.tile_size)),
        "transform": _record_of(distortion.transform),
    }
    return _save(home, "lens", ".json", json.dumps(record, indent=1).encode() + b"\n")


def save_flat_field(home: Path, values: np.ndarray) -> Path:
    """Write a flat field beside a list that lies in the folder `home`."""
    import tifffile  # It is slow to import.

    file = io.BytesIO()
    tifffile.imwrite(file, values.astype(np.float32), software=False)
    return _save(home, "flat", ".tif", file.getvalue())


def _save(home: Path, kind: str, ending: str, data: bytes) -> Path:
    path = home / _FOLDER / f"{kind}-{hashlib.sha256(data).hexdigest()[:12]}{ending}"
    if not path.is_file() or path.read_bytes() != data:
        write_atomically(path, data)
    return path


def _record_of(transform: Transform) -> Any:
    if isinstance(transform, Chain):
        return [_record_of(step) for step in transform.steps]
    if isinstance(transform, Blend):
        parts = [_record_of(transform.first), _record_of(transform.second)]
        return {"blend": parts, "share": transform.share}
    return {"class": transform.name, "data": text_of(transform)}


def read_distortion(path: Path) -> StoredDistortion:
    """Read the file of a distortion, or raise an error that names it."""
    with reading(path):
        if path.stat().st_size > _MOST_BYTES:
            raise EmgradError(f"{path}: is over {_MOST_BYTES // 10**6} MB, so it is no lens file.")
    record = load_json(path)
    with expecting(path, "a lens file"):
        if record["version"] > _VERSION:
            raise EmgradError(f"{path}: was written by a later napari-emgrad. Upgrade to read it.")
        height, width = map(int, record["tile_size"])
        return StoredDistortion(_TransformReader(path).read(record["transform"]), (height, width))


class _TransformReader:
    """Undoes `_record_of`, and counts the records so that nesting has a limit."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._count = 0

    def read(self, record: Any) -> Transform:
        self._count += 1
        if self._count > _MOST_TRANSFORMS:
            raise EmgradError(f"{self._path}: has over {_MOST_TRANSFORMS} transforms. Use fewer.")
        if isinstance(record, list):
            return Chain(tuple(map(self.read, record)))
        if "blend" in record:
            first, second = map(self.read, record["blend"])
            return Blend(first, second, float(record["share"]))
        return parse_transform(str(self._path), record["class"], record["data"])


def flat_field_levels(path: Path) -> list[np.ndarray]:
    """Return what a flat field multiplies by, as ``(channels, y, x)``, and its halved levels."""
    return _flat_field_levels(path, stamp_of_path(path))


@lru_cache(8)
def _flat_field_levels(path: Path, _version: Stamp | None) -> list[np.ndarray]:
    from ..kernels.halve import average_2x2  # numba is slow to import

    source = open_tile_at(path)
    require_memory(16 * source.nbytes // source.dtype.itemsize, source.name)
    picture = np.atleast_3d(source.read(whole(source.shape))[0])[..., :3]
    values = np.ascontiguousarray(np.moveaxis(picture, 2, 0), np.float32)
    means = values.mean(axis=(1, 2), keepdims=True, dtype=float).astype(np.float32)
    if not (np.isfinite(means) & (means > 0)).all():
        raise EmgradError(
            f"{path}: is black or not finite, so it is no flat field. Give a picture of an even, "
            "empty field."
        )
    levels = [np.maximum(values / means, _DARKEST)]
    while min(levels[-1].shape[1:]) >= 64:
        levels.append(average_2x2(levels[-1]))
    return [1 / level for level in levels]
