from ._archive import Archive, Snapshot
from ._levels import (
    ArchiveLevel,
    archive_behind,
    archive_data,
    contrast_limits_of,
    is_drawn_plainly,
    is_worth_reducing,
    listed_channels,
    log_hole,
)
from ._placement import Placement
from ._stitch import GreyPicture, Stitcher, Style
from ._trace import Patch, Trace
from ._watch import MipmapQueue, watch, watch_archive

__all__ = [
    "Archive",
    "ArchiveLevel",
    "GreyPicture",
    "MipmapQueue",
    "Patch",
    "Placement",
    "Snapshot",
    "Stitcher",
    "Style",
    "Trace",
    "archive_behind",
    "archive_data",
    "contrast_limits_of",
    "is_drawn_plainly",
    "is_worth_reducing",
    "listed_channels",
    "log_hole",
    "watch",
    "watch_archive",
]
