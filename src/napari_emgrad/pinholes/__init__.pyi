from ._align import AlignedSeries, align_sections
from ._alignment import Alignment
from ._editor import Editor
from ._hole import Fill
from ._outputs import STATUS_COLOURS
from ._store import STATE_NAME, open_alignment, saved_scans

__all__ = [
    "STATE_NAME",
    "STATUS_COLOURS",
    "AlignedSeries",
    "Alignment",
    "Editor",
    "Fill",
    "align_sections",
    "open_alignment",
    "saved_scans",
]
