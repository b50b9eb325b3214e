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
FLIPS = ("x", "y", "xy")
LARGEST_OVERLAP = 0.9
LAYOUT_HELP = {
    "pattern": "the tiles' names, such as s{section}/t_{row}_{column}.tif or t{index}.tif",
    "columns": "tiles in a row, for a pattern with {index}",
    "snake": "every other row of a pattern is numbered backwards",
    "overlap": "of neighbours, as a share of a tile",
    "pixel_size": "in nanometres; also moves tiles that are placed in physical units",
    "flip": "the stage's axis runs against the picture's",
    "swap_axes": "the stage's x is the picture's y",
    "root": "the folder that the tiles have moved to",
    "channel": "by name, for render tiles that have several",
    "fetch": "download tiles that are given by a URL",
}
REGISTER_HELP = {
    "match_brightness": "even out brightness and contrast between the tiles of a section",
    "align_sections": "shift each section onto the one before",
}
MAX_SHIFT_SHARE, LEAST_MAX_SHIFT = 0.15, 80
MODELS = ("rigid", "similarity", "affine")
MODEL = MODELS[0]
MOST_MARKS = 8
ALIGN_HELP = {
    "model": "how each section may be moved; affine needs three holes",
    "one_piece": "move each scan as a whole, even if its tissue is in several pieces",
    "search_radius": "how far a hole may be from where the tissue puts it, in pixels",
}
TESTS = ("pieces", "local", "global")
TEST = TESTS[0]
MIN_SIZE = 25
CRITICAL_HELP = {
    "threshold": "the prediction holds probabilities, and is foreground above this value",
    "connectivity": "1 for faces, 2 with edges, 3 with corners; by default the fullest",
    "test": "pieces: repairing it changes the number of objects; local: it parts its "
    "surroundings, so also a cut loop; global: it alone parts the object",
    "touching": "also report splits and merges where labels meet with no background between",
    "min_size": "smaller fragments that touch an object are slivers, in voxels",
}
CRITICAL_WEIGHT = 10.0
SWC_UNITS = ("voxel", "nm", "um")
SKELETON_HELP = {
    "axes": "the order of the SWC columns; by default what the header says, or else xyz",
    "units": "of the SWC coordinates; nm and um need a voxel size",
    "offset": "where the volume's first voxel lies, in the SWC's units",
    "min_nodes": "a label merges two skeletons if it covers this many nodes of each",
    "max_gap": "the most background nodes between parts of one label that are forgiven (any)",
}
RENDER_MODES = ("max", "min", "translucent", "slice")
RENDER_MODE = RENDER_MODES[0]
PICTURE_SIZE, MOST_PICTURE_SIDE = (512, 512), 8192
OPACITY = ((0.0, 0.0), (1.0, 1.0))
BLOCK_CACHE = "512MB"
MOST_FALLBACK = 4
RENDER_HELP = {
    "mode": "the brightest or darkest value along each ray, translucent tissue, or one plane",
    "direction": "where the camera looks, in physical space",
    "up": "the top of the picture",
    "size": "of the picture, in pixels",
    "center": "of the view and the plane, in voxels",
    "pixel_size": "level-0 x pixels per pixel of the picture; by default everything shows",
    "perspective": "the vertical field of view in degrees, or 0 for parallel rays",
    "box": "show only the voxels from the first up to the second",
    "normal": "of the plane; by default it faces the camera",
    "thickness": "show only a slab about the plane, in level-0 x pixels",
    "contrast_limits": "the values that are black and white",
    "opacity": "points of a curve, from a share of the way between the limits to an opacity",
    "opacity_depth": "the thickness that has that opacity, in level-0 x pixels",
}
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

OUTPUT_FORMATS = ("ome-zarr", "ome-zarr-0.4", "tiff-folder", "bigtiff", "mrc", "tiles-csv")

MAX_SECTIONS = 1_000_000
MAX_SIDE = 2**24
