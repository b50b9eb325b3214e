from ._loose import LooseSections, damaged_sections
from ._microscope import is_simulation, simulate_archive
from ._neuropil import neuropil_data
from ._raw import simulate_raw_acquisition
from ._segmentation import imaged_tubes, tubes
from ._slides import Slides

__all__ = [
    "LooseSections",
    "Slides",
    "damaged_sections",
    "imaged_tubes",
    "is_simulation",
    "neuropil_data",
    "simulate_archive",
    "simulate_raw_acquisition",
    "tubes",
]
