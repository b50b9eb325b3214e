"""Reads OME-Zarr 0.1 to 0.6 with its labels, and finds the image in any other Zarr store.

``_ngff.py`` interprets the metadata, and ``_zarr_writer.py`` writes.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from .._errors import EmgradError, TransientError, damaged, reading
from .._units import to_nanometres
from ..volume import Reopenable, Source, VolumeData
from ._header import RECORD_KEY
from ._ngff import Metadata, dataset_grid, left_out_notes, omero_channels, says_rgb
from ._registry import ZARR_MARKERS, OpenRequest
from ._store_folder import DiskFolder, StoreFolder, numbered, search_store
from ._stored_levels import MOST_LEVELS, Grid, StoredLevel, choose_image, open_levels
from ._zarr_node import Node, read_node
from ._zarr_plain import open_plain_array

_DEEPEST_LEVEL = 2  # as in "scale0/image"
_MOST_LABEL_IMAGES = 100


class _Candidate(NamedTuple):
    """An array or a multiscale image that a store holds."""

    node: Node
    shape: tuple[int, ...]


def read_zarr(request: OpenRequest) -> VolumeData:
    """Open a Zarr store on disk."""
    return open_zarr(DiskFolder(request.path))


def open_zarr(folder: StoreFolder) -> VolumeData:
    """Open an array, a multiscale image, or the only one of those that a group holds."""
    node = _required_node(folder)
    if not node.is_array and not node.ome.get("multiscales"):
        node = _only_image(node)
    if node.is_array:
        return _open_as_level(node) or open_plain_array(node)
    multiscales = node.ome["multiscales"]
    data = _open_multiscale(node, multiscales[0])
    if len(multiscales) > 1:
        note = f"It lists {len(multiscales)} pyramids, of which only the first is read."
        data = replace(data, notes=(*data.notes, note))
    return _with_label_images(data, node)


def _required_node(folder: StoreFolder) -> Node:
    node = read_node(folder)
    if node is None:
        raise damaged(folder, "has no Zarr metadata")
    return node


def _only_image(group: Node) -> Node:
    found = search_store(group.folder, _find_candidate, _list_members)
    pictures = {path: item for path, item in found.items() if not _holds_labels(item.node)}
    if any(len(item.shape) >= 2 for item in pictures.values()):
        found = pictures
    path = choose_image(group.folder, {path: item.shape for path, item in found.items()})
    chosen: Node = found[path].node
    return chosen


def _find_candidate(folder: StoreFolder) -> _Candidate | None:
    node = read_node(folder)
    if node is None:
        return None
    if node.is_array:
        return _Candidate(node, node.shape)
    if multiscales := node.ome.get("multiscales"):
        return _Candidate(node, _level_node(node, multiscales[0]["datasets"][0]).shape)
    return None


def _list_members(folder: StoreFolder) -> list[str]:
    node = read_node(folder)
    if node is None:
        return []
    return folder.subfolders() or sorted(path.strip("/") for path in _stated_members(node))


def _stated_members(group: Node) -> Iterator[str]:
    """Yield the paths that a group's metadata tells of, for a server that lists no folders."""
    ome = group.ome
    if "bioformats2raw.layout" in ome and "plate" not in ome:
        yield from numbered(group.folder, "", "zarr.json", ".zattrs")
    yield from (well["path"] for well in ome.get("plate", {}).get("wells", ()))
    yield from (image["path"] for image in ome.get("well", {}).get("images", ()))
    yield from _label_names(group)
    for transform in ome.get("scene", {}).get("coordinateTransformations", ()):
        if isinstance(transform.get("input"), Mapping) and transform["input"].get("path"):
            yield transform["input"]["path"]
    yield from (group.metadata.get("consolidated_metadata") or {}).get("metadata", ())
    for key in (group.folder.read_json(".zmetadata") or {}).get("metadata", ()):
        path, _, name = key.rpartition("/")
        if path and name in ZARR_MARKERS:
            yield path


def _open_as_level(array: Node) -> VolumeData | None:
    """Open an array as its group describes it, if it is a level of an image."""
    for folder, way in array.folder.ancestors(_DEEPEST_LEVEL):
        try:
            group = read_node(folder, array.metadata.get("zarr_format"))
            multiscales = group.ome.get("multiscales", ()) if group else ()
            with reading(folder):
                listings = [
                    (multiscale, dataset)
                    for multiscale in multiscales
                    for dataset in multiscale["datasets"]
                    if dataset["path"].strip("/") == way
                ]
        except TransientError:
            raise
        except EmgradError as error:  # Opening a level is the way to save a damaged image.
            data = open_plain_array(array)
            return replace(data, notes=(*data.notes, f"Its group is left out. {error}"))
        if group and listings:
            return _open_multiscale(group, *listings[0])
    return None


def _open_multiscale(
    group: Node,
    multiscale: Metadata,
    only: Metadata | None = None,
    labelled: Grid | None = None,
) -> VolumeData:
    """Open all levels, or `only` one. `labelled` is the grid of the image, if these are labels."""
    datasets = [only] if only else multiscale["datasets"]
    if not datasets:
        raise EmgradError(f"{group.folder}: lists no resolution levels. Export it again.")
    if len(datasets) > MOST_LEVELS:
        raise damaged(group.folder, f"lists more levels than the limit of {MOST_LEVELS}")
    version = str(multiscale.get("version") or group.ome.get("version", ""))
    levels = []
    left_out: list[str] = []
    for dataset in datasets:
        node = _level_node(group, dataset)
        grid, kinds = dataset_grid(multiscale, dataset, len(node.shape))
        if len(grid) != len(node.shape):
            problem = f"has {len(node.shape)} axes, but its metadata names {len(grid)}"
            raise damaged(node.folder, problem)
        grid = _in_units_of(labelled or (), grid)
        levels.append(StoredLevel(node.open_array(version), node.folder, grid))
        left_out += kinds
    finest, _ = dataset_grid(multiscale, multiscale["datasets"][0], len(levels[0].grid))
    return open_levels(
        levels,
        f"OME-Zarr {version}".strip(),
        finest=finest,
        is_rgb=says_rgb(group.attributes, levels[0].channel_count),
        channels=omero_channels(group.attributes),
        labels=True if labelled or _holds_labels(group) else None,
        record=group.attributes.get(RECORD_KEY),
        notes=left_out_notes(left_out),
    )


def _level_node(group: Node, dataset: Metadata) -> Node:
    node = group.member(dataset["path"])
    if node is None or not node.is_array:
        raise damaged(group.folder, f"lacks its level {dataset['path']!r}")
    return node


def _holds_labels(node: Node) -> bool:
    if "image-label" in node.ome:
        return True
    above = node.folder.parent()
    listing = read_node(above) if above and above.name == "labels" else None
    return listing is not None and node.folder.name in _label_names(listing)


def _label_names(group: Node) -> list[str]:
    names = group.ome.get("labels")
    return list(dict.fromkeys(map(str, names))) if isinstance(names, list) else []


def _in_units_of(image: Grid, grid: Grid) -> Grid:
    """Give the axes of labels the units of their image, where they have none."""
    units = {axis.letter: axis.unit for axis in image}
    return [
        axis if to_nanometres(1, axis.unit) else axis._replace(unit=units.get(axis.letter))
        for axis in grid
    ]


def _with_label_images(data: VolumeData, image: Node) -> VolumeData:
    """Add the segmentations under ``labels/``. A damaged one must not keep the image shut."""
    notes = []
    names = []
    label_images = []
    try:
        with reading(image.folder.child("labels")):
            if listing := image.member("labels"):
                names = _label_names(listing) or listing.folder.subfolders()
    except EmgradError as error:
        notes.append(f"Its labels are left out. {error}")
    if len(names) > _MOST_LABEL_IMAGES:
        notes.append(f"Of its {len(names)} label images, the first {_MOST_LABEL_IMAGES} are read.")
    for name in names[:_MOST_LABEL_IMAGES]:
        try:
            labels = _open_label_image(image, name, data)
        except EmgradError as error:
            notes.append(f"The labels {name} are left out. {error}")
        else:
            source = Reopenable(labels.source, partial(_reopen_labels, image.folder, name))
            label_images.append(replace(labels, source=source))
            notes += [f"Labels {name}: {note}" for note in labels.notes if note not in data.notes]
    return replace(data, label_images=tuple(label_images), notes=(*data.notes, *notes))


def _open_label_image(image: Node, name: str, picture: VolumeData | None = None) -> VolumeData:
    folder = image.folder.child(f"labels/{name}")
    with reading(folder):
        group = image.member(f"labels/{name}")
        if group is None or not group.ome.get("multiscales"):
            raise damaged(folder, "is no OME-Zarr image")
        multiscale = group.ome["multiscales"][0]
        grid = _finest_grid(group)
        labels = _open_multiscale(group, multiscale, labelled=_finest_grid(image))
    says_nothing = all((axis.step, axis.start, axis.unit) == (1, 0, None) for axis in grid)
    if picture and says_nothing and labels.source.shape[:3] == picture.source.shape[:3]:
        labels = replace(labels, voxel_size=picture.voxel_size, offset=picture.offset, notes=())
    return replace(labels, name=name, inputs=(folder.path,) if folder.path else ())


def _finest_grid(group: Node) -> Grid:
    multiscale = group.ome["multiscales"][0]
    dataset = multiscale["datasets"][0]
    is_described = "axes" in multiscale or "coordinateSystems" in multiscale
    axis_count = 0 if is_described else len(_level_node(group, dataset).shape)
    return dataset_grid(multiscale, dataset, axis_count)[0]


def _reopen_labels(image: StoreFolder, name: str) -> Source:
    return _open_label_image(_required_node(image), name).source
