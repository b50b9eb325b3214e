from ._loose import LooseSections, damaged_sections
from ._microscope import simulate_archive
from ._neuropil import neuropil_data
from ._segmentation import imaged_tubes, tubes
from ._slides import Slides

__all__ = [
    "LooseSections",
    "Slides",
    "damaged_sections",
    "imaged_tubes",
    "neuropil_data",
    "simulate_archive",
    "tubes",
]
