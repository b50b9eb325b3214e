from ._correction import (
    CorrectedVolume,
    Correction,
    corrected_channels,
    corrected_data,
    count_clipped,
    describe_clipping,
)
from ._difference import difference_data
from ._filtering import Filtered, filter_data, preview_filter
from ._filters import amplify_gradients, compress_range, diffuse_edge_aware, suppress_gradients
from ._grid import (
    BlockFootprint,
    Grid,
    GridAxis,
    Shrinker,
    cell_width,
    choose_grid,
    shrunk,
    working_dtype,
)
from ._margins import MarginFinder
from ._missing import (
    NOTHING_MISSING,
    Missing,
    Nodata,
    checked_nodata,
    describe_nodata,
    missing_mask_data,
)

__all__ = [
    "NOTHING_MISSING",
    "BlockFootprint",
    "CorrectedVolume",
    "Correction",
    "Filtered",
    "Grid",
    "GridAxis",
    "MarginFinder",
    "Missing",
    "Nodata",
    "Shrinker",
    "amplify_gradients",
    "cell_width",
    "checked_nodata",
    "choose_grid",
    "compress_range",
    "corrected_channels",
    "corrected_data",
    "count_clipped",
    "describe_clipping",
    "describe_nodata",
    "difference_data",
    "diffuse_edge_aware",
    "filter_data",
    "missing_mask_data",
    "preview_filter",
    "shrunk",
    "suppress_gradients",
    "working_dtype",
]
