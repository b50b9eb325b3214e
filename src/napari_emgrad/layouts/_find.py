"""The registry of layouts, and the search that leads from a path to its list of tiles."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .._errors import EmgradError, UnknownFormatError, damaged, reading
from ..formats import (
    PARTIAL_SUFFIX,
    TIFF_SUFFIXES,
    detect_store,
    is_slice,
    is_store_metadata,
    is_unfinished,
)
from . import (
    _atlas,
    _feabas,
    _fiji,
    _grid,
    _import_list,
    _maps,
    _micro_manager,
    _multisem,
    _ome_tiff,
    _ome_zarr,
    _render,
    _sbemimage,
    _serialem,
    _temca,
    _tiles_csv,
    _trakem2,
)
from ._layout import Layout, Listing, ParsedLayout, ReadRequest, as_rows
from ._tile_list import LayoutOptions, TileList, TileRows
from ._tile_source import Stamp, stamp_of_path

LAYOUTS: tuple[Layout, ...] = (
    _tiles_csv.LAYOUT,
    _trakem2.LAYOUT,
    _render.LAYOUT,
    _fiji.LAYOUT,
    _feabas.LAYOUT,
    _sbemimage.LAYOUT,
    _serialem.LAYOUT,
    _multisem.LAYOUT,
    _temca.LAYOUT,
    _atlas.LAYOUT,
    _maps.LAYOUT,
    _import_list.LAYOUT,
    _maps.TILE_SET_LAYOUT,
    _grid.LAYOUT,
    _ome_zarr.LAYOUT,
    _ome_tiff.LAYOUT,
    _micro_manager.LAYOUT,
)
"""The first that finds its files wins: solved positions, then stage positions, then names.

Positions inside the pictures come late, since finding them means opening the pictures.
"""

_METADATA_ENDINGS = frozenset(ending for layout in LAYOUTS for ending in layout.endings)
_SEARCH_DEPTH = 3
_SAMPLED_FOLDERS = 200


@dataclass(frozen=True)
class _Found:
    """A layout, with the files that it has recognised."""

    layout: Layout
    files: Sequence[Path]
    searched_folders: Sequence[Path] = ()
    """Where more files may appear."""


def find_tiles(paths: Sequence[Path], options: LayoutOptions) -> TileList | None:
    """Return the list of tiles that the paths lead to, or None if they hold no known layout."""
    if is_unfinished(paths[0]):
        return None
    with reading(paths[0]):
        found = _find(paths, options, LAYOUTS)
    if found is None:
        return None
    if found.layout.follow is not None:
        return found.layout.follow(ReadRequest(paths[0], found.files, options, grid_steps={}))
    return _RereadList(paths, found, options, grid_steps={})


def _find(
    paths: Sequence[Path], options: LayoutOptions, may_locate: Iterable[Layout]
) -> _Found | None:
    """Find the layout. Those in `may_locate` are asked about the path before any search."""
    path = paths[0]
    if options.pattern is not None:
        if len(paths) > 1 or not path.is_dir():
            raise EmgradError(f"{path}: is not a folder, which a pattern needs.")
        return _Found(_grid.LAYOUT, [])
    if len(paths) > 1:
        return _find_for_all(paths, options)
    for layout in may_locate:
        if layout.locate is not None and (metadata := layout.locate(path)):
            return _Found(layout, [metadata])
    if path.is_file():
        return _find_for_file(path, options)
    if not path.is_dir() or detect_store(path) or path.suffix.lower() == ".zarr":
        return None
    return _search(path, options)


def _find_for_all(paths: Sequence[Path], options: LayoutOptions) -> _Found | None:
    """Find a layout that takes every one of several paths."""
    zarr_stores = paths if paths[0].is_dir() else []
    found = _first_to_claim(_listing(paths, options, zarr_stores))
    return found if found and len(found.files) == len(paths) else None


def _find_for_file(path: Path, options: LayoutOptions) -> _Found | None:
    """Find the layout of one file. It is an error if the file looks like metadata and has none."""
    if path.suffix.lower() in TIFF_SUFFIXES:  # It may hold all the tiles.
        return _first_to_claim(_listing([path], options))
    if path.suffix.lower() not in _METADATA_ENDINGS or is_store_metadata(path):
        return None
    if found := _first_to_claim(_listing([path], options)):
        return found
    for layout in LAYOUTS:
        if layout.resembles is not None and layout.resembles(path):
            return _Found(layout, [path])
    if not path.stat().st_size:
        raise damaged(path, "is empty")
    raise UnknownFormatError(
        f"{path}: is not in a known format: it lists no tiles in a layout that can be read. "
        "Open the pictures' folder, or describe them in a tiles.csv."
    )


def _search(top: Path, options: LayoutOptions) -> _Found | None:
    """Search a folder level by level, and stop at the first level that holds a layout."""
    level = [top]
    searched: list[Path] = []
    for depth in range(_SEARCH_DEPTH + 1):
        # A sample first, so that a large tree of something else is soon given up.
        listing, subfolders = _list_folders(level[:_SAMPLED_FOLDERS], options)
        found = _first_to_claim(listing)
        if found is not None and len(level) > _SAMPLED_FOLDERS:
            listing, subfolders = _list_folders(level, options)
            found = _first_to_claim(listing)
        searched += listing.folders
        if found is not None:
            return replace(found, searched_folders=searched)
        if depth == 0 and _is_folder_of_slices(top, listing):
            return None
        level = subfolders
    return None


def _is_folder_of_slices(folder: Path, listing: Listing) -> bool:
    if not any(map(is_slice, listing.files)):
        return False
    return not any(
        (folder / layout.metadata_folder).is_dir() for layout in LAYOUTS if layout.metadata_folder
    )


def _first_to_claim(listing: Listing) -> _Found | None:
    for layout in LAYOUTS:
        if files := layout.files_in(listing):
            return _Found(layout, files)
    return None


def _listing(
    files: Sequence[Path],
    options: LayoutOptions,
    zarr_stores: Sequence[Path] = (),
    folders: Sequence[Path] = (),
) -> Listing:
    metadata = [path for path in files if path.suffix.lower() in _METADATA_ENDINGS]
    return Listing(files, metadata, zarr_stores, folders, options)


def _list_folders(folders: Sequence[Path], options: LayoutOptions) -> tuple[Listing, list[Path]]:
    """Return what the folders hold, and their subfolders that are not Zarr stores."""
    files: list[Path] = []
    zarr_stores: list[Path] = []
    subfolders: list[Path] = []
    for folder in folders:
        try:
            entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
        except PermissionError:
            continue
        for entry in entries:
            if entry.name.startswith(".") or entry.name.endswith(PARTIAL_SUFFIX):
                continue
            if not entry.is_dir():
                files.append(Path(entry.path))
            elif entry.name.lower().endswith(".zarr"):
                zarr_stores.append(Path(entry.path))
            else:
                subfolders.append(Path(entry.path))
    return _listing(files, options, zarr_stores, folders), subfolders


class _RereadList(TileList):
    """The tiles of a layout that is read whole, and again whenever a file or folder changes."""

    def __init__(
        self,
        paths: Sequence[Path],
        found: _Found,
        options: LayoutOptions,
        grid_steps: dict[int, np.ndarray],
    ) -> None:
        path = paths[0] if len(paths) == 1 else paths[0].parent
        super().__init__(path, path if path.is_dir() else path.parent)
        self.format = found.layout.name
        self._paths = paths
        self._found = found
        self._request = ReadRequest(paths[0], found.files, options, grid_steps)
        self._parsed: ParsedLayout | None = None
        self._stamps: dict[Path, Stamp | None] = {}

    def new_rows(self) -> Iterator[TileRows]:
        if self._parsed is not None:
            return
        # Stamped before reading, so that a change during it is noticed.
        metadata = [path for path in self._found.files if not is_slice(path)]
        self._stamps = _stamps_of([*metadata, *self._found.searched_folders])
        read = self._found.layout.read
        assert read is not None
        with reading(self.path):
            self._parsed = read(self._request)
        self._stamps = _stamps_of(self._parsed.watched) | self._stamps
        self.pixel_size = self._parsed.pixel_size
        self.thickness = self._parsed.thickness
        self.on_grid = self._parsed.on_grid
        self.channels = self._parsed.channels
        yield as_rows(self._parsed.tiles, first_line=0)

    def was_rewritten(self) -> bool:
        return any(stamp_of_path(path) != stamp for path, stamp in self._stamps.items())

    def anew(self) -> "_RereadList":
        """Look for the files again, but keep the layout even if another has appeared."""
        options = self._request.options
        with reading(self.path):
            found = _find(self._paths, options, may_locate=[self._found.layout])
        if found is None or found.layout.name != self._found.layout.name:
            found = self._found
        return _RereadList(self._paths, found, options, self._request.grid_steps)

    def with_options(self, options: LayoutOptions) -> "_RereadList":
        # With the same steps of the grid, so that all channels lie alike.
        return _RereadList(self._paths, self._found, options, self._request.grid_steps)

    def where(self, line: int) -> str:
        return self._parsed.tiles[line].where if self._parsed else str(self.path)

    def notes(self) -> list[str]:
        return list(self._parsed.notes) if self._parsed else []

    def files(self) -> list[Path]:
        return [path for path in self._stamps if path.is_file()]


def _stamps_of(paths: Iterable[Path]) -> dict[Path, Stamp | None]:
    return {path: stamp_of_path(path) for path in paths}
