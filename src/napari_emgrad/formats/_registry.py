"""The registry of file formats, and the ways to look one up.

The command's help lists the formats, so this module must import no library. A format's own module
is named by a string, and imported when one of its functions is first called.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from ..jobs import Job
    from ..volume import Source, VolumeData

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
MRC_SUFFIXES = (".mrc", ".mrcs", ".rec", ".st", ".ali")
_SLIDE_SUFFIXES = (".svs", ".ndpi")
_DM_SUFFIXES = (".dm3", ".dm4")
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".ims", ".emd")

ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
"""A folder that holds one of these files is a Zarr store."""
PARTIAL_SUFFIX = ".emgrad-partial"
"""Ends the name of an output that is still being written."""

_DETECTED_BYTES = 512
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class OpenRequest(NamedTuple):
    """What a format is asked to open."""

    path: Path
    inner: str = ""
    """The rest of a path that goes on inside the file, such as ``volumes/raw``."""
    keep_colour: bool = False
    """Whether to read RGB as colour even if its channels are equal."""
    by_itself: bool = False
    """Whether it is one file of a folder, so that others which its header names stay closed."""
    imod_rows: bool = False
    """Whether to turn the rows of an MRC file over, as IMOD does when it shows them."""


@dataclass(frozen=True, kw_only=True)
class Format:
    """How one file format is recognised, read and written. What it cannot do is None."""

    name: str
    """Identifies it. For a format that is written, this is the value of ``--format``."""
    label: str
    """What messages call it."""
    endings: tuple[str, ...]
    """In lower case, the usual one first. ``napari.yaml`` must claim those that are read.

    They also pick the format of an output, where "" stands for a name without an ending.
    """
    is_folder: bool = False
    """Whether a volume in this format is a folder instead of a file."""

    detect: Callable[[Path, bytes], bool] | None = None
    """Recognises it by its path and its first bytes, of which a folder has none."""
    read: "Callable[[OpenRequest], VolumeData] | None" = None
    """Opens it as a volume, and reads only its headers."""
    has_inner_paths: bool = False
    """Whether a path may go on inside the file, to choose one of several images."""
    read_slice: "Callable[[Path], Source] | None" = None
    """Opens a file of one picture, as a slice of a folder or as a tile."""
    read_label_slice: "Callable[[Path], Source] | None" = None
    """Takes its place for labels, if the format may show those through a palette."""
    read_slice_details: Callable[[Path], dict[str, Any]] | None = None
    """Gives what a slice's header says about its stack, as `header_details` does."""
    is_always_colour: bool = False
    """Whether RGB is never taken for grey. The bare glass of a slide would look it."""
    joins_in_folders: bool = False
    """Whether several such files make one stack, although it has no `read_slice`."""

    write: "Callable[[VolumeData, Path, Job], None] | None" = None
    """Writes a volume to a path. In a resumed job, part of it may be there already."""
    largest_size: "Callable[[VolumeData], int] | None" = None
    """Bounds the bytes written, or raises if the volume cannot be. None means the voxels' bytes."""
    output_label: str = ""
    """What the Export dialog calls it. A format with `write` needs one."""
    output_ending: str = ""
    """The ending that help suggests for an output, and that the Export dialog adds."""


@dataclass(frozen=True)
class _Lazy:
    """Stands for a function or class in a module of this package, without importing that yet."""

    module: str
    name: str

    @cached_property
    def target(self) -> Callable[..., Any]:
        return getattr(import_module(f".{self.module}", __package__), self.name)

    def __call__(self, *arguments: Any) -> Any:
        return self.target(*arguments)


def is_zarr_store(folder: Path) -> bool:
    """Tell whether a folder has the metadata of a Zarr group or array."""
    return any((folder / marker).exists() for marker in ZARR_MARKERS)


TILE_LIST = Format(name="tiles-csv", label="tiles.csv", endings=(".csv",))
"""The one output without pixels. The package `layouts` reads and writes it."""

FORMATS = (
    Format(
        name="ome-zarr",
        label="Zarr",
        endings=(".zarr",),
        is_folder=True,
        detect=lambda path, start: is_zarr_store(path),
        read=_Lazy("_zarr", "read_zarr"),
        write=_Lazy("_zarr_writer", "write_ome_zarr"),
        largest_size=_Lazy("_zarr_writer", "largest_size"),
        output_label="OME-Zarr",
        output_ending=".ome.zarr",
    ),
    Format(
        name="ome-zarr-0.4",  # It is read by the entry above.
        label="Zarr",
        endings=(),
        is_folder=True,
        write=_Lazy("_zarr_writer", "write_ome_zarr_0_4"),
        largest_size=_Lazy("_zarr_writer", "largest_size"),
        output_label="OME-Zarr 0.4, for older readers",
        output_ending=".ome.zarr",
    ),
    Format(
        name="n5",
        label="N5",
        endings=(".n5",),
        is_folder=True,
        detect=_Lazy("_store_kinds", "is_n5"),
        read=_Lazy("_n5", "read_n5"),
        write=_Lazy("_n5", "write_n5"),
        largest_size=_Lazy("_n5", "largest_size"),
        output_label="N5",
        output_ending=".n5",
    ),
    Format(
        name="precomputed",
        label="Neuroglancer precomputed",
        endings=(".precomputed",),
        is_folder=True,
        detect=_Lazy("_store_kinds", "is_precomputed"),
        read=_Lazy("_precomputed", "read_precomputed"),
        write=_Lazy("_precomputed", "write_precomputed"),
        largest_size=_Lazy("_precomputed", "largest_size"),
        output_label="Neuroglancer precomputed",
        output_ending=".precomputed",
    ),
    Format(
        name="hdf5",
        label="HDF5",
        endings=_HDF5_SUFFIXES,
        detect=lambda path, start: (
            start.startswith(b"\x89HDF") or path.suffix.lower() in _HDF5_SUFFIXES
        ),
        read=_Lazy("_hdf5", "read_hdf5"),
        has_inner_paths=True,
    ),
    Format(
        name="slide",
        label="SVS/NDPI",
        endings=_SLIDE_SUFFIXES,
        detect=lambda path, start: (
            start.startswith(_TIFF_STARTS) and path.suffix.lower() in _SLIDE_SUFFIXES
        ),
        read=_Lazy("_slide", "read_slide"),
        is_always_colour=True,
        has_inner_paths=True,
        read_slice=_Lazy("_slide", "read_slide_slice"),
        read_slice_details=_Lazy("_slide", "slide_details"),
    ),
    Format(
        name="tiff",
        label="TIFF",
        endings=TIFF_SUFFIXES,
        detect=lambda path, start: start.startswith(_TIFF_STARTS),
        read=_Lazy("_tiff", "read_tiff"),
        has_inner_paths=True,
        read_slice=_Lazy("_tiff", "read_tiff_slice"),
        read_slice_details=_Lazy("_tiff", "tiff_details"),
        write=_Lazy("_tiff_writer", "write_tiff"),
        output_label="TIFF",
        output_ending=".tif",
    ),
    Format(
        name="bigtiff",  # It is read by the entry above.
        label="TIFF",
        endings=(),
        write=_Lazy("_tiff_writer", "write_bigtiff"),
        output_label="BigTIFF with OME-XML, whatever its size",
        output_ending=".tif",
    ),
    Format(
        name="tiff-folder",  # It is read as any other folder of slices is.
        label="TIFF slices",
        endings=("",),
        is_folder=True,
        write=_Lazy("_tiff_writer", "write_tiff_folder"),
        output_label="Folder of TIFF slices",
    ),
    Format(
        name="npy",
        label="NumPy",
        endings=(".npy",),
        detect=lambda path, start: start.startswith(b"\x93NUMPY"),
        read=_Lazy("_npy", "read_npy"),
    ),
    Format(
        name="mrc",
        label="MRC",
        endings=MRC_SUFFIXES,
        detect=lambda path, start: start[208:211] == b"MAP" or path.suffix.lower() in MRC_SUFFIXES,
        read=_Lazy("_mrc", "read_mrc"),
        joins_in_folders=True,
        write=_Lazy("_mrc", "write_mrc"),
        largest_size=_Lazy("_mrc", "largest_size"),
        output_label="MRC",
        output_ending=".mrc",
    ),
    Format(
        name="mrc-imod",  # It is read by the entry above.
        label="MRC",
        endings=(),
        write=_Lazy("_mrc", "write_mrc_for_imod"),
        largest_size=_Lazy("_mrc", "largest_size"),
        output_label="MRC, the right way up in IMOD",
        output_ending=".mrc",
    ),
    Format(
        name="dm",
        label="DigitalMicrograph",
        endings=_DM_SUFFIXES,
        detect=lambda path, start: path.suffix.lower() in _DM_SUFFIXES,
        read=_Lazy("_dm", "read_dm"),
        joins_in_folders=True,
        has_inner_paths=True,
    ),
    Format(
        name="png",
        label="PNG",
        endings=(".png",),
        detect=lambda path, start: start.startswith(b"\x89PNG\r\n\x1a\n"),
        read_slice=_Lazy("_picture", "Png"),
        read_label_slice=_Lazy("_picture", "LabelPng"),
        read_slice_details=_Lazy("_picture", "picture_details"),
    ),
    Format(
        name="jpeg",
        label="JPEG",
        endings=(".jpg", ".jpeg"),
        detect=lambda path, start: start.startswith(b"\xff\xd8\xff"),
        read_slice=_Lazy("_picture", "Jpeg"),
        read_slice_details=_Lazy("_picture", "picture_details"),
    ),
    Format(
        name="bmp",
        label="BMP",
        endings=(".bmp",),
        detect=lambda path, start: start.startswith(b"BM"),
        read_slice=_Lazy("_picture", "Bmp"),
        read_slice_details=_Lazy("_picture", "picture_details"),
    ),
    TILE_LIST,
)
"""A file is read by the first format that detects it."""

OUTPUT_FORMATS = {format.name: format for format in FORMATS if format.write or format is TILE_LIST}
"""The formats that can be written, by name."""

SLICE_FORMATS = {
    ending: format for format in FORMATS if format.read_slice for ending in format.endings
}
"""The formats of slices, by ending."""

SERIES_FORMATS = SLICE_FORMATS | {
    ending: format for format in FORMATS if format.joins_in_folders for ending in format.endings
}
"""The formats whose files can be stacked, by ending."""


def _one_of(words: Iterable[str]) -> str:
    """Join the distinct words as "a, b or c"."""
    *others, last = dict.fromkeys(words)
    return f"{', '.join(others)} or {last}"


# Help and messages list the formats with these phrases, so that they never fall behind.
ANY_VOLUME_FORMAT = _one_of(format.label for format in FORMATS if format.read)
ANY_SLICE_FORMAT = _one_of(format.label for format in FORMATS if format.read_slice)
ANY_SERIES_FORMAT = _one_of(format.label for format in SERIES_FORMATS.values())
ANY_INPUT_FORMAT = _one_of(format.label for format in FORMATS if format.read or format.read_slice)
ANY_OUTPUT_ENDING = _one_of(format.output_ending for format in FORMATS if format.output_ending)


def is_slice(path: Path) -> bool:
    """Tell whether a file is named like a picture, and is neither hidden nor a temporary copy."""
    return path.suffix.lower() in SLICE_FORMATS and is_series_file(path)


def is_series_file(path: Path) -> bool:
    """Do as `is_slice` does, but also accept the other files that can be stacked."""
    return path.suffix.lower() in SERIES_FORMATS and not path.name.startswith((".", "~"))


def is_unfinished(path: Path) -> bool:
    """Tell whether a path is, or lies in, an output that is still being written."""
    return any(part.endswith(PARTIAL_SUFFIX) for part in path.parts)


def first_bytes(path: Path) -> bytes:
    """Read as much of a file as a format needs to detect it."""
    with path.open("rb") as file:
        return file.read(_DETECTED_BYTES)


def detect_volume_file(path: Path, start: bytes) -> Format | None:
    """Return the format that can `read` a file which begins with the bytes `start`."""
    for format in FORMATS:
        if format.read and not format.is_folder and format.detect and format.detect(path, start):
            return format
    return None


def detect_slice(path: Path, start: bytes) -> Format | None:
    """Return the format that can `read_slice` a file which begins with the bytes `start`."""
    for format in FORMATS:
        if format.read_slice and format.detect and format.detect(path, start):
            return format
    return None


def detect_store(folder: Path) -> Format | None:
    """Return the format of a folder that is one volume as a whole, as a Zarr store is."""
    for format in FORMATS:
        if format.is_folder and format.detect and format.detect(folder, b""):
            return format
    return None
