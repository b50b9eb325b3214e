from ._compare import overlay_data, partner_data
from ._folder import check_alignment_folder, holds_alignment, save_alignment, state_path
from ._reopen import reopen_alignment
from ._series import Series
from ._stored import SavedAlignment
from ._warped import warped_data

__all__ = [
    "SavedAlignment",
    "Series",
    "check_alignment_folder",
    "holds_alignment",
    "overlay_data",
    "partner_data",
    "reopen_alignment",
    "save_alignment",
    "state_path",
    "warped_data",
]
