from ._deflicker import Deflickered, apply_correction, deflicker, deflicker_data
from ._fill_gaps import fill_gaps
from ._measure import measure
from ._options import DeflickerOptions
from ._solve import solve
from ._tuner import Trial, Tuner

__all__ = [
    "DeflickerOptions",
    "Deflickered",
    "Trial",
    "Tuner",
    "apply_correction",
    "deflicker",
    "deflicker_data",
    "fill_gaps",
    "measure",
    "solve",
]
