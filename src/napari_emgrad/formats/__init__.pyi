from ._authorship import is_all_ours, name_for_replaced, seal
from ._calibration import with_data_bar
from ._destination import check_destination, check_room, is_clutter, protect_inputs
from ._dispatch import PathLike, absolute, can_open, is_store_metadata, open_files, open_url
from ._durable import write_atomically
from ._edits import checksum_of, keep_copy
from ._folder import find_series, natural_key, naturally, numbering_notes
from ._header import THICKNESS_NOTE, encode_record, make_record
from ._imod import IMOD_ENDINGS, MRC_TOP_FIRST, PlacedPicture, encode_imod
from ._ngff import compose, dataset_grid, ome_attributes
from ._ome_xml import OmeImage, read_ome_images
from ._picture import Jpeg
from ._planes import OnePlane, is_grey, looks_grey, opaque, sample_indices
from ._registry import (
    ANY_OUTPUT_ENDING,
    ANY_SLICE_FORMAT,
    ANY_VOLUME_FORMAT,
    FORMATS,
    MRC_SUFFIXES,
    OUTPUT_FORMATS,
    PARTIAL_SUFFIX,
    SLICE_FORMATS,
    TIFF_SUFFIXES,
    TILE_LIST,
    ZARR_MARKERS,
    Format,
    detect_store,
    is_slice,
    is_unfinished,
    is_zarr_store,
)
from ._retry import Retries
from ._scans import SCANS_FORMAT, PaddedScans, list_scans, open_scan, read_scan, scans_data
from ._slices import FileOptions, open_by_itself, open_slice, slice_details
from ._staging import resumable_beside, staged, staged_job
from ._table import (
    FORMULA_STARTS,
    LARGEST_TABLE_BYTES,
    Numbers,
    column_name,
    encode_table,
    escape_cell,
    is_comment,
    read_table,
    split_header,
    unescape_cell,
)
from ._text import GrowingText, decode, spellings
from ._tiff import read_tiff_page
from ._url import without_secrets
from ._versions import Resume, check_unchanged, sample_checksum, staying_unchanged, watched
from ._zarr_writer import write_ome_zarr

__all__ = [
    "ANY_OUTPUT_ENDING",
    "ANY_SLICE_FORMAT",
    "ANY_VOLUME_FORMAT",
    "FORMATS",
    "FORMULA_STARTS",
    "IMOD_ENDINGS",
    "LARGEST_TABLE_BYTES",
    "MRC_SUFFIXES",
    "MRC_TOP_FIRST",
    "OUTPUT_FORMATS",
    "PARTIAL_SUFFIX",
    "SCANS_FORMAT",
    "SLICE_FORMATS",
    "THICKNESS_NOTE",
    "TIFF_SUFFIXES",
    "TILE_LIST",
    "ZARR_MARKERS",
    "FileOptions",
    "Format",
    "GrowingText",
    "Jpeg",
    "Numbers",
    "OmeImage",
    "OnePlane",
    "PaddedScans",
    "PathLike",
    "PlacedPicture",
    "Resume",
    "Retries",
    "absolute",
    "can_open",
    "check_destination",
    "check_room",
    "check_unchanged",
    "checksum_of",
    "column_name",
    "compose",
    "dataset_grid",
    "decode",
    "detect_store",
    "encode_imod",
    "encode_record",
    "encode_table",
    "escape_cell",
    "find_series",
    "is_all_ours",
    "is_clutter",
    "is_comment",
    "is_grey",
    "is_slice",
    "is_store_metadata",
    "is_unfinished",
    "is_zarr_store",
    "keep_copy",
    "list_scans",
    "looks_grey",
    "make_record",
    "name_for_replaced",
    "natural_key",
    "naturally",
    "numbering_notes",
    "ome_attributes",
    "opaque",
    "open_by_itself",
    "open_files",
    "open_scan",
    "open_slice",
    "open_url",
    "protect_inputs",
    "read_ome_images",
    "read_scan",
    "read_table",
    "read_tiff_page",
    "resumable_beside",
    "sample_checksum",
    "sample_indices",
    "scans_data",
    "seal",
    "slice_details",
    "spellings",
    "split_header",
    "staged",
    "staged_job",
    "staying_unchanged",
    "unescape_cell",
    "watched",
    "with_data_bar",
    "without_secrets",
    "write_atomically",
    "write_ome_zarr",
]
