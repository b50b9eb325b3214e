from ._align_stack import AlignedStack, align_stack, open_alignment
from ._bend import trace_tissue
from ._edit import with_link_accepted, with_link_set, with_section_excluded
from ._find import find_alignment
from ._outcome import Edit, Outcome
from ._pair import BlockMatches, Blocks, Part
from ._record import Alignment
from ._report import HIGH_STRAIN, MEANINGS, Row, describe_section, report_rows

__all__ = [
    "HIGH_STRAIN",
    "MEANINGS",
    "AlignedStack",
    "Alignment",
    "BlockMatches",
    "Blocks",
    "Edit",
    "Outcome",
    "Part",
    "Row",
    "align_stack",
    "describe_section",
    "find_alignment",
    "open_alignment",
    "report_rows",
    "trace_tissue",
    "with_link_accepted",
    "with_link_set",
    "with_section_excluded",
]
