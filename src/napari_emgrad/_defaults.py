"""Each default and limit, stated once for the functions, the command and the widgets."""

from typing import Any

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

FILTERS = {
    "suppress": {"gain": 1.25, "sigma": 5.0, "alpha": 0.001, "beta_z": 0.1},
    "amplify": {"gain": 1.5, "alpha": 0.02, "beta_z": 0.1},
    "compress": {"ratio": 0.4, "sigma": 20.0, "alpha": 0.001, "beta_z": 0.1},
    "diffuse": {"sigma": 4.0, "smoothing": 1.0, "alpha": 0.05, "beta_z": 0.1},
}
FILTER = "suppress"
FILTER_HELP = {
    "suppress": "remove noise by suppressing small gradients",
    "amplify": "sharpen by amplifying gradients",
    "compress": "compress the dynamic range and keep faint detail",
    "diffuse": "smooth, but not across edges",
    "gain": "factor on the gradients",
    "ratio": "share of their contrast that strong and wide structures keep",
    "sigma": "what counts as a large gradient, in grey levels per pixel",
    "smoothing": "blur before edges are found, in pixels",
    "alpha": "structures wider than 1/sqrt(alpha) pixels follow the image",
    "beta_z": "weight along z, against 1 within a slice",
}
LARGEST_SMOOTHING = 10

BLENDINGS = ("nearest", "feather")
BLENDING = "nearest"
INTERPOLATIONS = ("nearest", "linear", "cubic")
INTERPOLATION = "linear"
CACHE_LIMIT = "50GB"
WATCH_SECONDS = 0.4
SIMULATION: dict[str, Any] = {
    "sections": 8,
    "grid": (3, 3),
    "tile_size": 1024,
    "overlap": (0.06, 0.15),
    "rotation": 1.0,
    "flicker": 1.0,
}

OUTPUT_FORMATS = ("ome-zarr", "ome-zarr-0.4", "tiff-folder", "bigtiff", "mrc")

MAX_SECTIONS = 1_000_000
MAX_SIDE = 2**24
