"""Tile specs of render, and of Rhoana: JSON with the files and transforms of each tile."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from .._errors import EmgradError
from ..formats import naturally
from ..geometry import Blend, Chain, Transform, affine, parse_transform, split_affine
from ._layout import Layout, ParsedLayout, ReadRequest, TileSpec, matrix_at, ranks
from ._parse import expecting, load_json, parse_number, parse_tile_size, read_start
from ._paths import FileLocator
from ._stacks import choose_channel
from ._tile_list import LayoutOptions
from ._tile_source import COMPUTED_MASK, file_of, is_url, open_tile, stamp_of

Json = Mapping[str, Any]

_SIGNATURES = ('"mipmapLevels"', '"tileIdToSpecMap"', '"transformIdToSpecMap"', '"tileSpecs"')
_MOST_TRANSFORMS = 200
_MOST_LEVELS = 20
_LOADERS = (None, "IMAGEJ_DEFAULT", "IMAGEJ_DEFAULT_W_TIMEOUT", "IMAGEJ_TIFF_STACK", "H5_SLICE")
_LEVEL_IN_DATASET = re.compile(r"(?<=mipmap\.)\d+")


def _claims(path: Path) -> bool:
    start = read_start(path)
    return any(signature in start for signature in _SIGNATURES)


def _read(request: ReadRequest) -> ParsedLayout:
    files = request.files
    reader = _SpecReader(request.options)
    tiles: list[tuple[Path, Json]] = []
    for path in sorted(files, key=naturally):
        with expecting(path, "render's tile specs"):
            tiles += [(path, tile) for tile in reader.load_file(path)]
    with expecting(files[0], "render's tile specs"):
        sections = _number_sections(tiles, ranks(files, naturally))
    for count, ((path, tile), section) in enumerate(zip(tiles, sections, strict=True), 1):
        where = f"{path}, tile {tile.get('tileId', count)}"
        with expecting(where, "a tile spec"):
            reader.add_tile(tile, section, path, where)
    return reader.result()


LAYOUT: Layout = Layout(name="render tile specs", endings=(".json",), claims=_claims, read=_read)


def _number_sections(tiles: list[tuple[Path, Json]], file_order: dict[Path, int]) -> list[int]:
    """Return each tile's z as its section, or the rank of its z if any z is fractional."""
    heights = [
        parse_number(tile.get("z", tile.get("layer", file_order[path])), str(path))
        for path, tile in tiles
    ]
    if any(z % 1 for z in heights):
        order = ranks(heights)
        return [order[z] for z in heights]
    return [int(z) for z in heights]


class _SpecReader:
    """Collects tiles. Throughout, `path` is the JSON file that a tile is described in."""

    def __init__(self, options: LayoutOptions) -> None:
        self._options = options
        self._locator = FileLocator(options)
        self._transforms = _TransformParser()
        self._tiles: list[TileSpec] = []
        self._notes: list[str] = []
        self._pixel_size: float | None = None
        self._has_looked_into_hdf5 = False

    def result(self) -> ParsedLayout:
        notes = list(dict.fromkeys(self._notes))
        watched = self._transforms.files_read
        return ParsedLayout(self._tiles, self._pixel_size, notes=notes, watched=watched)

    def load_file(self, path: Path) -> list[Json]:
        """Return the tiles in any of render's four containers, and keep its shared transforms."""
        content = load_json(path)
        if isinstance(content, list):
            return content
        self._transforms.add_shared(content.get("transformIdToSpecMap") or {})
        if "tileIdToSpecMap" in content:
            return list(content["tileIdToSpecMap"].values())
        return list(content.get("tileSpecs", [content]))

    def add_tile(self, tile: Json, section: int, path: Path, where: str) -> None:
        channel = self._choose_channel(tile, where)
        levels = _mipmap_levels(tile, channel, where)
        images = {level: self._file(urls, "image", path, where) for level, urls in levels.items()}
        present = (level for level, name in images.items() if self._is_available(name))
        finest = next(present, min(images))
        if finest > 0:
            self._notes.append("Where a tile's level 0 is absent, a coarser one is enlarged.")
        if levels[finest].get("imageLoaderType") == "H5_SLICE":
            self._note_signed_hdf5(images[finest])
        mask = self._choose_mask(levels, finest, path, where)

        factor = 2**finest
        pixel_centre = (factor - 1) / 2
        to_level_0 = affine(matrix_at(pixel_centre, pixel_centre, factor))
        placement = self._transforms.parse(tile["transforms"], path, where)
        distortion, matrix = split_affine(Chain((to_level_0, placement)))

        pixel_size = (tile.get("layout") or {}).get("pixelsize")
        if pixel_size and parse_number(pixel_size, where) > 0:
            self._pixel_size = self._pixel_size or float(pixel_size)
        if tile.get("filterSpec") or channel.get("filterSpec"):
            self._notes.append("The tiles' intensity filters (filterSpec) are not applied.")
        size = (0, 0)
        if finest == 0:
            size = parse_tile_size(tile.get("height"), tile.get("width"), where)
        mipmaps = {level - finest: name for level, name in images.items() if level > finest}
        self._tiles.append(
            TileSpec(images[finest], section, matrix, where, size, mask, distortion, mipmaps)
        )

    def _note_signed_hdf5(self, name: str) -> None:
        """render takes int16 in HDF5 for raw FIB-SEM signal. The first tile speaks for all."""
        if self._has_looked_into_hdf5 or is_url(name):
            return
        self._has_looked_into_hdf5 = True
        with suppress(EmgradError):  # A tile that cannot be read is reported with the others.
            if open_tile(Path(), name, stamp_of(Path(), name)).dtype == "int16":
                self._notes.append("The int16 tiles are as stored. render inverts them.")

    def _choose_channel(self, tile: Json, where: str) -> Json:
        """Return the part of a tile spec that names its files."""
        channels = {str(channel.get("name")): channel for channel in tile.get("channels") or ()}
        if not channels:
            return tile
        note = f"Shows the first channel of {', '.join(channels)}. Choose with --channel."
        if self._options.channel is None and len(channels) > 1 and note not in self._notes:
            self._notes.append(note)
        return channels[choose_channel(list(channels), self._options.channel, where)]

    def _choose_mask(self, levels: dict[int, Json], finest: int, path: Path, where: str) -> str:
        """Prefer a mask that is available, and among those the one of the level that is shown."""
        preferred_first = sorted(levels, key=lambda level: level != finest)
        masks = [
            self._file(levels[level], "mask", path, where)
            for level in preferred_first
            if levels[level].get("maskUrl")
        ]
        if not masks:
            return ""
        return next(filter(self._is_available, masks), masks[0])

    def _is_available(self, name: str) -> bool:
        if is_url(name):
            return self._options.fetch or name.startswith(COMPUTED_MASK)
        return os.path.exists(file_of(Path(), name))

    def _file(self, urls: Json, kind: str, path: Path, where: str) -> str:
        """Return the name, as `open_tile` takes it, of a level's "image" or "mask"."""
        url = urls[f"{kind}Url"]
        if url.startswith(COMPUTED_MASK):
            return url
        loader = urls.get(f"{kind}LoaderType")
        if loader not in _LOADERS:
            raise EmgradError(f"{where}: needs the loader {loader}, which is not supported.")
        if loader == "H5_SLICE":
            url, _, query_text = url.partition("?")
            query = dict(parse_qsl(query_text))
            file = self._locator.find(url, path.parent)
            dataset = query["dataSet"].strip("/")
            return f"{file}/{dataset}{_window(query, where)}#{int(query.get('z', 0))}"
        file = self._locator.find(url, path.parent)
        if loader == "IMAGEJ_TIFF_STACK":
            plane = int(urls[f"{kind}SliceNumber"]) - 1  # ImageJ counts from 1
            return f"{file}#{plane}"
        return file


def _window(query: Mapping[str, str], where: str) -> str:
    """Return the end of a path inside an HDF5 file that crops it as the query does, if it does."""
    given = {name: int(query[name]) for name in "xywh" if name in query}
    if not given:
        return ""
    if min(given.values()) < 0:
        raise EmgradError(f"{where}: its window has a negative x, y, w or h. Correct it.")
    window = {"x": 0, "y": 0} | given
    return "/" + "_".join(f"{name}{value}" for name, value in window.items())


def _mipmap_levels(tile: Json, channel: Json, where: str) -> dict[int, Json]:
    """Return the URLs of each level, the finest first."""
    listed = {int(level): urls for level, urls in channel["mipmapLevels"].items()}
    if not listed or min(listed) < 0 or max(listed) > _MOST_LEVELS:
        raise EmgradError(f"{where}: needs mipmap levels from 0 to {_MOST_LEVELS}. Correct it.")
    builder = channel.get("mipmapPathBuilder") or tile.get("mipmapPathBuilder")
    if builder and 0 in listed:
        listed = _levels_from_builder(builder, listed[0]) | listed
    return dict(sorted(listed.items()))


def _levels_from_builder(builder: Json, level_0: Json) -> dict[int, Json]:
    """Return the levels whose paths a ``mipmapPathBuilder`` derives from that of level 0."""
    url = level_0["imageUrl"]
    levels = range(1, min(int(builder["numberOfLevels"]), _MOST_LEVELS) + 1)
    if pattern := builder.get("imageMipmapPatternString"):
        return _levels_from_pattern(pattern, level_0, levels)
    root = builder["rootPath"].rstrip("/")
    without_scheme = (url.partition(":")[2] or url).lstrip("/")
    return {
        level: {"imageUrl": f"{root}/{level}/{without_scheme}.{builder['extension']}"}
        for level in levels
    }


def _levels_from_pattern(pattern: str, level_0: Json, levels: range) -> dict[int, Json]:
    """Return the levels of an ``imageMipmapPatternString``, which says where a URL has its level.

    Running a stranger's regular expression can take for ever, so we know only the usual one, which
    ends a dataset's name with ``mipmap.0``. Otherwise the levels are computed from level 0.
    """
    *before, after = _LEVEL_IN_DATASET.split(level_0["imageUrl"])
    if r"mipmap\.)\d+(" not in pattern or len(before) != 1:
        return {}
    return {
        level: {
            "imageUrl": f"{before[0]}{level}{after}",
            "imageLoaderType": level_0.get("imageLoaderType"),
        }
        for level in levels
    }


class _TransformParser:
    """Parses transform specs, which may refer to shared ones by their id."""

    def __init__(self) -> None:
        self.files_read: list[Path] = []
        """The files of shared transforms that had to be looked for."""
        self._shared: dict[str, Any] = {}
        self._searched_folders: set[Path] = set()
        self._leaves: dict[tuple[str, str], Transform] = {}
        self._specs_in_tile = 0

    def add_shared(self, specs_by_id: Json) -> None:
        self._shared |= specs_by_id

    def parse(self, spec: Any, path: Path, where: str) -> Transform:
        """Return the whole transform of one tile."""
        self._specs_in_tile = 0
        return self._parse(spec, path, where)

    def _parse(self, spec: Any, path: Path, where: str) -> Transform:
        self._specs_in_tile += 1
        if self._specs_in_tile > _MOST_TRANSFORMS:
            raise EmgradError(
                f"{where}: has over {_MOST_TRANSFORMS} transforms, or one that refers to itself. "
                "Correct it."
            )
        if isinstance(spec, list):
            spec = {"type": "list", "specList": spec}
        kind = spec.get("type") or "leaf"
        if kind == "list":
            return Chain(tuple([self._parse(part, path, where) for part in spec["specList"]]))
        if kind == "ref":
            return self._parse(self._look_up(spec["refId"], path, where), path, where)
        if kind == "interpolated":
            first = self._parse(spec["a"], path, where)
            second = self._parse(spec["b"], path, where)
            return Blend(first, second, parse_number(spec["lambda"], where))
        if kind != "leaf":
            raise EmgradError(f"{where}: has a transform of the unknown type {kind}. Correct it.")
        key = (spec["className"], spec["dataString"])
        if key not in self._leaves:
            self._leaves[key] = parse_transform(where, *key)
        return self._leaves[key]

    def _look_up(self, name: str, path: Path, where: str) -> Any:
        if name not in self._shared and path.parent not in self._searched_folders:
            self._load_shared_from(path.parent)
        if name not in self._shared:
            raise EmgradError(
                f"{where}: refers to the transform {name}, which no JSON file beside it defines. "
                "Put the list of shared transforms there."
            )
        return self._shared[name]

    def _load_shared_from(self, folder: Path) -> None:
        """Shared transforms may be in any JSON file of the folder that holds no tiles."""
        self._searched_folders.add(folder)
        for path in sorted(folder.glob("*.[jJ][sS][oO][nN]")):
            start = read_start(path)
            if '"id"' in start and '"className"' in start and not _claims(path):
                content = load_json(path)
                specs = content if isinstance(content, list) else [content]
                self._shared = {spec.get("id"): spec for spec in specs} | self._shared
                self.files_read.append(path)
