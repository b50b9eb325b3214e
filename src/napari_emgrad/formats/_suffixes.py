"""How files are recognised. Endings are in lower case; the plugin manifest lists the same ones."""

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
MRC_SUFFIXES = (".mrc", ".mrcs", ".rec", ".st", ".ali")
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
SLICE_SUFFIXES = dict.fromkeys(TIFF_SUFFIXES, ".tif") | {
    ".png": ".png",
    ".bmp": ".bmp",
    ".jpg": ".jpg",
    ".jpeg": ".jpg",
}
"""Each ending of a slice file, with the usual one for its format."""

PARTIAL_SUFFIX = ".emgrad-partial"
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")

TIFF_MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
