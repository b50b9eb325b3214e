from ._register import register_archive
from ._registration import Registration
from ._tally import SeamRow

__all__ = ["Registration", "SeamRow", "register_archive"]
