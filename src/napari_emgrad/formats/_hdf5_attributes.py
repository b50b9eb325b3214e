"""What the attributes of an HDF5 dataset say about its axes, its size, its place and its values.

HDF5 has no one convention. These are those of ilastik, Fiji, CREMI, funlib and Velox.
"""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._units import to_nanometres
from ._hdf5_dataset import json_of, text_of
from ._header import AxisSizes, header_details, sizes_from_attributes

VELOX_IMAGE = re.compile(r"/Data/Image/[0-9a-f]{32}/Data")
"""The name of a picture or a series in an EMD file of Thermo Fisher's Velox."""

_COLOUR_AXES = ("rgb", "rgba", "colour", "color", "samples")
_LABEL_ATTRIBUTES = ("maxId", "image-label")
_LABEL_DISPLAY_MODES = ("random-colortable", "binary-mask")
# Attributes that we do not apply, each with the value at which it changes nothing.
_NOT_APPLIED = {
    "scale_factor": 1,
    "add_offset": 0,
    "scaling_factor": 1,
    "slope": 1,
    "intercept": 0,
    "IMAGE_WHITE_IS_ZERO": 0,
}


def axis_letters(dataset: h5py.Dataset) -> str | None:
    """Return a letter for each axis, with "c" for channels or colour, if y and x are named."""
    names = ["c" if name in _COLOUR_AXES else name for name in _axis_names(dataset)]
    return "".join(name[:1] or "?" for name in names) or None


def _axis_names(dataset: h5py.Dataset) -> list[str]:
    attributes = dataset.attrs
    by_convention: list[Any] = [
        [tag.get("key") for tag in _axistags(dataset)],
        np.ravel(attributes.get("DIMENSION_LABELS", ())),
        np.ravel(attributes.get("axis_names", ())),
        "yxz" if VELOX_IMAGE.fullmatch(dataset.name) else "",
        {
            "INTERLACE_PIXEL": ["y", "x", "rgb"],
            "INTERLACE_PLANE": ["rgb", "y", "x"],
        }.get(text_of(attributes.get("INTERLACE_MODE")), []),
    ]
    for listed in by_convention:
        names = [text_of(name).lower() for name in listed]
        if len(names) == dataset.ndim and {"y", "x"} <= {name[:1] for name in names}:
            return names
    return []


def _axistags(dataset: h5py.Dataset) -> list[dict[str, Any]]:
    tags = json_of(dataset.attrs.get("axistags")).get("axes")
    return [tag for tag in tags if isinstance(tag, dict)] if isinstance(tags, list) else []


def channel_names(dataset: h5py.Dataset, axes: str | None) -> list[str] | None:
    """Return the names that the channels are given, or None if there is only grey or colour."""
    count = dataset.shape[axes.index("c")] if axes and "c" in axes else 1
    is_called_colour = set(_axis_names(dataset)) & set(_COLOUR_AXES)
    is_shown_as_colour = text_of(dataset.attrs.get("display_mode")) == "rgba"
    if count <= 1 or (count in (3, 4) and (is_called_colour or is_shown_as_colour)):
        return None
    names = [text_of(name) for name in np.ravel(dataset.attrs.get("channel_names", ()))]
    return names if len(names) == count else []


def dataset_details(dataset: h5py.Dataset, axes: str | None) -> dict[str, Any]:
    """Return what is known of the fields of a `VolumeData`, as `header_details` does."""
    attributes = dataset.attrs
    # Lists of sizes and offsets follow the dataset's own axes. Only Fiji's is always z, y, x.
    spatial = [axis for axis in axes or "zyx" if axis in "zyx"]
    sizes = sizes_from_attributes(attributes)
    if sizes and len(spatial) == 3 and "element_size_um" not in attributes:
        sizes = dict(zip(spatial, sizes.values(), strict=False))
    sizes = sizes or _flat_sizes(dataset) or _ilastik_sizes(dataset) or _velox_sizes(dataset)
    details = header_details(sizes, translation=_translation(dataset, spatial, sizes))
    details["notes"] += _notes(dataset, has_size="voxel_size" in details)
    if _is_marked_as_labels(dataset):
        details["labels"] = True
    elif VELOX_IMAGE.fullmatch(dataset.name):
        details["labels"] = False
    return details


def _flat_sizes(dataset: h5py.Dataset) -> AxisSizes:
    """Fiji gives a single picture only two sizes."""
    lengths = np.ravel(dataset.attrs.get("element_size_um", ()))
    if len(lengths) != 2:
        return {}
    return {"y": to_nanometres(lengths[0], "um"), "x": to_nanometres(lengths[1], "um")}


def _ilastik_sizes(dataset: h5py.Dataset) -> AxisSizes:
    units = json_of(dataset.attrs.get("axis_units"))
    lengths = {str(tag.get("key")): tag.get("resolution") for tag in _axistags(dataset)}
    return {axis: to_nanometres(lengths.get(axis), units[axis]) for axis in "zyx" if axis in units}


def _velox_sizes(dataset: h5py.Dataset) -> AxisSizes:
    """Beside the frames is a column of JSON for each."""
    if not (VELOX_IMAGE.fullmatch(dataset.name) and "Metadata" in dataset.parent):
        return {}
    about = json_of(dataset.parent["Metadata"][:, 0]).get("BinaryResult", {})
    size = about.get("PixelSize", {})
    return {
        "y": to_nanometres(size.get("height"), about.get("PixelUnitY")),
        "x": to_nanometres(size.get("width"), about.get("PixelUnitX")),
    }


def _translation(dataset: h5py.Dataset, axes: list[str], sizes: AxisSizes) -> dict[str, float]:
    """CREMI's and funlib's offset is in the unit of their resolution."""
    attributes = dataset.attrs
    offset = np.ravel(attributes.get("offset", ()))
    if len(offset) != len(axes) or offset.dtype.kind not in "iuf":
        return {}
    factors = [1.0] * len(axes)
    if sizes:
        units = np.ravel(attributes.get("units", attributes.get("unit", "nm")))
        each = np.resize(units, len(axes))
        factors = [to_nanometres(1, text_of(unit)) or 1.0 for unit in each]
    return dict(zip(axes, (offset * factors).tolist(), strict=True))


def _is_marked_as_labels(dataset: h5py.Dataset) -> bool:
    attributes = dataset.attrs
    is_marked = (
        "/labels/" in dataset.name  # as CREMI has it
        or any(name in attributes for name in _LABEL_ATTRIBUTES)
        or text_of(attributes.get("display_mode")) in _LABEL_DISPLAY_MODES
    )
    return is_marked and dataset.dtype.kind in "biu"


def _notes(dataset: h5py.Dataset, has_size: bool) -> tuple[str, ...]:
    attributes = dataset.attrs
    notes = []
    ignored = [
        name
        for name, neutral in _NOT_APPLIED.items()
        if np.ravel(attributes.get(name, neutral)).tolist() != [neutral]
    ]
    if "PALETTE" in attributes:
        ignored.append("PALETTE")
    if ignored:
        notes.append(f"The values are as stored. Not applied: {', '.join(ignored)}.")
    if not has_size and any(
        tag.get("resolution") not in (None, 0, 1) for tag in _axistags(dataset)
    ):
        notes.append("The resolution in its axistags has no unit, so it gives no voxel size.")
    if "MATLAB_class" in attributes:
        notes.append("MATLAB stores axes in reverse, so its rows are columns here.")
    if absent := _absent_parts(dataset):
        notes.append(f"{len(absent)} of its files are missing and left blank, such as {absent[0]}.")
    return tuple(notes)


def _absent_parts(dataset: h5py.Dataset) -> list[str]:
    """A virtual dataset is made of other files. HDF5 fills in for one that it cannot find."""
    if not dataset.is_virtual:
        return []
    folder = Path(dataset.file.filename).parent
    names = sorted({part.file_name for part in dataset.virtual_sources()})
    return [
        name
        for name in names
        if "%" not in name  # a pattern
        and not any(place.exists() for place in (folder / name, folder / Path(name).name))
    ]
