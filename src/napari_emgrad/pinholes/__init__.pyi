from ._align import AlignedSeries, align_sections
from ._alignment import Alignment
from ._editor import Editor
from ._hole import Fill
from ._order import ORDER_NAME, PICTURES_NAME, Cut, propose_order, read_order, write_order
from ._outputs import STATUS_COLOURS
from ._records import SEVERAL_SECTIONS
from ._split import SECTIONS_NAME, split_slides
from ._store import STATE_NAME, open_alignment, saved_scans

__all__ = [
    "ORDER_NAME",
    "PICTURES_NAME",
    "SECTIONS_NAME",
    "SEVERAL_SECTIONS",
    "STATE_NAME",
    "STATUS_COLOURS",
    "AlignedSeries",
    "Alignment",
    "Cut",
    "Editor",
    "Fill",
    "align_sections",
    "open_alignment",
    "propose_order",
    "read_order",
    "saved_scans",
    "split_slides",
    "write_order",
]
