from ._anything import (
    is_readable,
    open_data,
    open_quietly,
    open_saved_alignment,
    with_all_channels,
    with_checked_tiles,
)
from ._open_volume import open_volume
from ._series import open_series

__all__ = [
    "is_readable",
    "open_data",
    "open_quietly",
    "open_saved_alignment",
    "open_series",
    "open_volume",
    "with_all_channels",
    "with_checked_tiles",
]
