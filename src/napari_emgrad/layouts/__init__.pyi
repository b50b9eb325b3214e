from ._corrections import (
    StoredDistortion,
    flat_field_levels,
    read_distortion,
    save_distortion,
    save_flat_field,
)
from ._find import find_tiles
from ._replaced_scans import PIN_HOLE_STATE_NAME
from ._tile_list import LayoutOptions, NeedsOptions, TileKey, TileList, TileRows
from ._tile_source import (
    COMPUTED_MASK,
    Stamp,
    channels_of_tile,
    file_of,
    is_url,
    open_tile,
    split_plane,
    stamp_of,
)
from ._tiles_csv import FILE_NAME, TiledSource, write_tiles_csv
from ._trim import NO_TRIM, TRIM_LESS, Trim

__all__ = [
    "COMPUTED_MASK",
    "FILE_NAME",
    "NO_TRIM",
    "PIN_HOLE_STATE_NAME",
    "TRIM_LESS",
    "LayoutOptions",
    "NeedsOptions",
    "Stamp",
    "StoredDistortion",
    "TileKey",
    "TileList",
    "TileRows",
    "TiledSource",
    "Trim",
    "channels_of_tile",
    "file_of",
    "find_tiles",
    "flat_field_levels",
    "is_url",
    "open_tile",
    "read_distortion",
    "save_distortion",
    "save_flat_field",
    "split_plane",
    "stamp_of",
    "write_tiles_csv",
]
