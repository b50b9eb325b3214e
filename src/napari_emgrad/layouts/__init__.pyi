from ._find import find_tiles
from ._tile_list import LayoutOptions, NeedsOptions, TileKey, TileList, TileRows
from ._tile_source import COMPUTED_MASK, Stamp, file_of, is_url, open_tile, split_plane, stamp_of
from ._tiles_csv import FILE_NAME, TiledSource, require_affine, write_tiles_csv
from ._trim import NO_TRIM, TRIM_LESS, Trim

__all__ = [
    "COMPUTED_MASK",
    "FILE_NAME",
    "NO_TRIM",
    "TRIM_LESS",
    "LayoutOptions",
    "NeedsOptions",
    "Stamp",
    "TileKey",
    "TileList",
    "TileRows",
    "TiledSource",
    "Trim",
    "file_of",
    "find_tiles",
    "is_url",
    "open_tile",
    "require_affine",
    "split_plane",
    "stamp_of",
    "write_tiles_csv",
]
