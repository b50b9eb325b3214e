"""Each default and limit, stated once for the functions, the command and the widgets."""

ALPHA = 0.001
ALPHA_PRESETS = {"default": ALPHA, "paper": 0.01}
BETA_Z = 0.1
METHODS = ("fast", "exact", "multigrid")
METHOD = METHODS[0]

NODATA = "auto"

DISCRETIZATIONS = ("constant", "hybrid", "linear")
DISCRETIZATION = "hybrid"
PRECISIONS = ("float16", "float32", "float64")
PRECISION = "float32"
CYCLES = 2
MOST_CYCLES = 100
"""When a tolerance is given instead of a number of cycles."""
CONVERGED_RESIDUAL = 0.01
"""Above this, a solution is reported as unconverged even if no tolerance was given."""

OUTPUT_FORMATS = ("ome-zarr", "ome-zarr-0.4", "tiff-folder", "bigtiff", "mrc")

MAX_SECTIONS = 1_000_000
MAX_SIDE = 2**24
