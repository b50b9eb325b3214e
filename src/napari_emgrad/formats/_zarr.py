"""Reads OME-Zarr 0.4 and 0.5, the bioformats2raw layout and plain Zarr, from disk or a URL.

Writing is in ``_zarr_writer.py``. Throughout, `location` is the path or URL that messages give.
"""

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from .._errors import EmgradError, damaged
from .._units import to_nanometres
from ..volume import ArraySource, Level, VolumeData
from ._header import RECORD_KEY, choose_array, header_details, sizes_from_attributes
from ._registry import OpenRequest
from ._zarr_remote import remote_store

Location = Path | str

_SEARCH_DEPTH = 6
_HARMLESS_WARNINGS = ("Array is unsupported", "Object at ", "Found an empty list of filters")
# Python's warning filters and zarr's settings belong to the whole process.
_GLOBAL_SETTINGS_LOCK = threading.RLock()


def read_zarr(request: OpenRequest) -> VolumeData:
    """Open a Zarr store on disk."""
    with _without_harmless_warnings():
        return _open_node(request.path, zarr.open(request.path, mode="r"))


def read_remote_zarr(url: str) -> VolumeData:
    """Open a Zarr store at a URL that fsspec knows."""
    store = remote_store(url)
    with _without_harmless_warnings():
        try:
            node = zarr.open(store, mode="r")
        except FileNotFoundError:
            raise EmgradError(f"{url}: has no Zarr metadata. Only Zarr opens from a URL.") from None
        return _open_node(url, node)


def with_fast_codecs(array: zarr.Array) -> zarr.Array:
    """Return the same array, read and written through zarrs with one thread for each of ours."""
    settings = {"codec_pipeline.path": "zarrs.ZarrsCodecPipeline", "threading.max_workers": 1}
    # No I/O under these settings: zarr would size its process-wide thread pool from them.
    with _without_harmless_warnings(), zarr.config.set(settings):
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path))


def _with_fastest_codecs(array: zarr.Array) -> zarr.Array:
    is_plain = np.dtype(array.dtype).isnative and array.order == "C"  # zarrs fails on the others
    return with_fast_codecs(array) if is_plain and isinstance(array.store, LocalStore) else array


@contextmanager
def _without_harmless_warnings() -> Iterator[None]:
    """Hide warnings about stray files and lapses in metadata, on which the user need not act."""
    with _GLOBAL_SETTINGS_LOCK, warnings.catch_warnings():
        for start in _HARMLESS_WARNINGS:
            warnings.filterwarnings("ignore", start)
        yield


def _open_node(location: Location, node: zarr.Array | zarr.Group) -> VolumeData:
    """Open an array, a multiscale image, or the only one of those that a group holds."""
    if isinstance(node, zarr.Array):
        return _open_plain_array(location, node)
    if _multiscales(node):
        return _open_multiscale(location, node)
    name = choose_array(location, dict(_images_in(node, _SEARCH_DEPTH)))
    return _open_node(_inside(location, name), node[name])


def _inside(location: Location, name: str) -> Location:
    return location / name if isinstance(location, Path) else f"{location}/{name}"


def _multiscales(group: zarr.Group) -> Any:
    attributes: Any = group.attrs.asdict()
    return attributes.get("ome", attributes).get("multiscales")


def _images_in(group: zarr.Group, depth: int) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yield the path and shape of each array and multiscale image, down to `depth` levels."""
    for name, member in group.members():
        if isinstance(member, zarr.Array):
            yield name, member.shape
        elif multiscales := _multiscales(member):
            finest: Any = member[multiscales[0]["datasets"][0]["path"]]
            yield name, finest.shape
        elif depth > 1:
            for inner, shape in _images_in(member, depth - 1):
                yield f"{name}/{inner}", shape


def _open_plain_array(location: Location, stored: zarr.Array) -> VolumeData:
    array = _with_fastest_codecs(stored)
    attributes: Any = array.attrs.asdict()
    names = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
    letters = "".join(str(name)[:1].lower() for name in names or ())
    names_are_usable = "y" in letters and "x" in letters and len(letters) == array.ndim
    source = ArraySource(array, location, letters if names_are_usable else None)
    return VolumeData.of(source, format="Zarr", **header_details(sizes_from_attributes(attributes)))


def _open_multiscale(location: Location, group: zarr.Group) -> VolumeData:
    multiscale = _multiscales(group)[0]
    axes = [
        axis if isinstance(axis, Mapping) else {"name": axis}
        for axis in multiscale.get("axes", "tczyx")
    ]
    letters = "".join(map(_axis_letter, axes))
    sources = []
    scales = []
    for dataset in multiscale["datasets"]:
        sources.append(_open_level(location, group, dataset["path"], letters))
        scales.append(_stated_scale(dataset, len(axes)) * _stated_scale(multiscale, len(axes)))
    if not sources:
        raise EmgradError(f"{location}: lists no resolution levels. Export it again.")

    levels = [
        Level(source, _reduction_factors(sources[0], source, scale / scales[0]))
        for source, scale in zip(sources, scales, strict=True)
    ]
    sizes = {
        letter: to_nanometres(size, axis.get("unit"))
        for letter, size, axis in zip(letters, scales[0], axes, strict=True)
    }
    attributes: Any = group.attrs.asdict()
    version = attributes.get("ome", multiscale).get("version", "")
    details = header_details(sizes, attributes.get(RECORD_KEY))
    return VolumeData.of(levels, format=f"OME-Zarr {version}".strip(), **details)


def _axis_letter(axis: Mapping[str, Any]) -> str:
    return "c" if axis.get("type") == "channel" else axis["name"][:1].lower()


def _open_level(location: Location, group: zarr.Group, name: str, letters: str) -> ArraySource:
    level_location = _inside(location, name)
    stored = group.get(name)
    if not isinstance(stored, zarr.Array):
        raise damaged(location, f"lacks its level {name!r}")
    array = _with_fastest_codecs(stored)
    if array.ndim != len(letters):
        raise damaged(level_location, f"has {array.ndim} axes, but its metadata names {letters}")
    return ArraySource(array, level_location, letters)


def _stated_scale(metadata: Mapping[str, Any], axis_count: int) -> np.ndarray:
    """Return the scale of a level or of a whole image, with 1 where none is given."""
    for transform in metadata.get("coordinateTransformations") or ():
        if "scale" in transform:
            scale = np.array(transform["scale"], float)
            return np.where(scale > 0, scale, 1)
    return np.ones(axis_count)


def _reduction_factors(
    finest: ArraySource, level: ArraySource, stated_ratios: np.ndarray
) -> tuple[float, ...]:
    """Take the stated factors where the shapes bear them out. Old or careless files state none."""
    factors = []
    for axis, full_size, size in zip("zyx", finest.shape, level.shape, strict=False):
        stated = stated_ratios[finest.axes[axis]] if axis in finest.axes else 1
        fits_the_shapes = abs(full_size / stated - size) <= 1
        factors.append(float(stated if fits_the_shapes else full_size / size))
    return tuple(factors)
