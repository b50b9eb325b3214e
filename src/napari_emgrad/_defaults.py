"""Each default and limit, stated once for the functions, the command and the widgets."""

ALPHA = 0.001
ALPHA_PRESETS = {"default": ALPHA, "paper": 0.01}
BETA_Z = 0.1
METHODS = ("fast", "exact")
METHOD = METHODS[0]

OUTPUT_FORMATS = ("ome-zarr", "ome-zarr-0.4", "tiff-folder", "bigtiff", "mrc")

MAX_SECTIONS = 1_000_000
MAX_SIDE = 2**24
