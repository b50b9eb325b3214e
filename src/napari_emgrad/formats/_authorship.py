"""Tells an earlier output of ours, which may be deleted, from whatever others have written."""

import os
import re
from itertools import count
from pathlib import Path

from ._destination import is_clutter
from ._header import RECORD_KEY
from ._registry import is_zarr_store

# The start of our record, as JSON, XML or an MRC label spells it.
_RECORD = re.compile(RECORD_KEY.encode() + rb'(&quot;|"):\s*\{\s*(&quot;|")version')
_SEARCHED_BYTES = 2**16
_SLICE_NAME = re.compile(r"z\d+\.tif")
_NAME_IN_STORE = re.compile(r"\d+|c|zarr\.json|\.z(array|attrs|group)")


def is_all_ours(path: Path) -> bool:
    """Tell whether a file or folder holds nothing but a volume that we wrote."""
    try:
        if not path.is_dir():
            return _has_record(path)
        if is_zarr_store(path):
            return _is_our_store(path)
        entries = (entry for entry in path.iterdir() if not is_clutter(entry))
        return all(_SLICE_NAME.fullmatch(entry.name) and _has_record(entry) for entry in entries)
    except OSError:
        return False


def _is_our_store(store: Path) -> bool:
    metadata = [path for path in (store / "zarr.json", store / ".zattrs") if path.exists()]
    return any(map(_has_record, metadata)) and all(
        _NAME_IN_STORE.fullmatch(name) or is_clutter(Path(name))
        for _, subfolders, names in os.walk(store)
        for name in subfolders + names
    )


def _has_record(path: Path) -> bool:
    """Search both ends of a file, since a TIFF's description may be at either."""
    with path.open("rb") as file:
        start = file.read(_SEARCHED_BYTES)
        file.seek(max(path.stat().st_size - _SEARCHED_BYTES, 0))
        return bool(_RECORD.search(start) or _RECORD.search(file.read()))


def name_for_replaced(path: Path) -> Path:
    """Return a free name beside `path` with the same endings, such as ``a-replaced-1.ome.zarr``."""
    stem, dot, endings = path.name.partition(".")
    names = (path.with_name(f"{stem}-replaced-{number}{dot}{endings}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))
