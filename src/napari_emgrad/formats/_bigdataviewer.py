"""Reads BigDataViewer's HDF5 files, with what the XML file of the same name says about them.

A *setup* is one channel, tile or angle. Its level 1 at time 0 is ``t00000/s00/1/cells``.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import h5py
import numpy as np

from .._errors import EmgradError, UnknownFormatError, damaged, reading
from .._units import format_bytes, to_nanometres
from ..volume import Channel, Level, VolumeData, check_channel_count, join_channels
from ._hdf5_dataset import numbered, open_dataset, text_of
from ._header import AxisSizes, header_details

_INNER_PATH = re.compile(r"(t(?P<time>\d+)(/s(?P<setup>\d+)(/(?P<level>\d+)(/cells)?)?)?)?")
_LARGEST_XML_BYTES = 200_000_000
_NO_XML = ElementTree.Element("SpimData")


class _View(NamedTuple):
    """What the XML says about one setup at one time."""

    channel: str
    sizes: AxisSizes
    matrix: np.ndarray
    """From voxels to the common frame: 4 x 4, in the order x, y, z."""
    tile_and_angle: tuple[str | None, ...]

    def lies_as(self, other: "_View") -> bool:
        is_same_tile = self.tile_and_angle == other.tile_and_angle
        return is_same_tile and np.allclose(self.matrix, other.matrix)


def is_bigdataviewer(file: h5py.File, inner: str) -> bool:
    """Tell whether a file is laid out so, and the inner path leads to its images."""
    is_setup = (re.fullmatch(r"s\d+", name) and f"{name}/resolutions" in file for name in file)
    return bool(_INNER_PATH.fullmatch(inner)) and any(is_setup)


def read_bigdataviewer(path: Path, file: h5py.File, inner: str) -> VolumeData:
    """Open one time point. Several setups are its channels, if they lie in the same place."""
    chosen = _INNER_PATH.fullmatch(inner)
    assert chosen is not None
    times = _keep(numbered(file, "t"), chosen["time"], path / inner)
    if len(times) > 1:
        raise UnknownFormatError(
            f"{path}: holds {len(times)} time points. Add one to the path, such as "
            f"{path}/t{min(times):05d}."
        )
    ((time, group),) = times.items()
    setups = _keep(numbered(group, "s"), chosen["setup"], path / inner)
    xml_path = path.with_suffix(".xml")
    xml = _read_xml(xml_path)
    inputs = () if xml is _NO_XML else (xml_path,)

    parts: list[VolumeData] = []
    views: list[_View] = []
    for number, setup in setups.items():
        with reading(xml_path):
            view = _view(xml, time, number)
        levels = _levels(path, setup, file[f"s{number:02d}"], chosen["level"])
        finest = levels[0].factor
        levels = [Level(at.source, tuple(np.divide(at.factor, finest).tolist())) for at in levels]
        details = _details(view, finest)
        parts.append(VolumeData.of(levels, format="BigDataViewer", inputs=inputs, **details))
        views.append(view)
        if not (_are_alike(parts[0], parts[-1]) and view.lies_as(views[0])):
            raise EmgradError(
                f"{path}: holds {len(setups)} setups that differ in size, type or place. Add one "
                f"to the path, such as {path}/t{time:05d}/s{min(setups):02d}."
            )
        check_channel_count(path, len(parts))
    return join_channels(parts, [Channel(view.channel) for view in views])


def _keep(members: dict[int, Any], chosen: str | None, name: Path) -> dict[int, Any]:
    """Keep the member that the inner path has chosen, or all if it has chosen none."""
    kept = {key: item for key, item in members.items() if chosen is None or key == int(chosen)}
    if not kept:
        raise EmgradError(
            f"{name}: holds no image array. Check the path inside the file, and that any files "
            "which it links to are beside it."
        )
    return kept


def _are_alike(first: VolumeData, other: VolumeData) -> bool:
    def outline(data: VolumeData) -> list[Any]:
        return [(level.source.shape, level.source.dtype, level.factor) for level in data.levels]

    return outline(first) == outline(other)


def _levels(path: Path, images: h5py.Group, about: h5py.Group, chosen: str | None) -> list[Level]:
    resolutions = about["resolutions"]
    levels = []
    for number, level in _keep(numbered(images, ""), chosen, path / images.name[1:]).items():
        factor = tuple(map(float, resolutions[number][::-1]))
        if len(factor) != 3 or not all(0 < step < np.inf for step in factor):
            raise damaged(path, f"has no valid resolution for its level {number}")
        cells = level["cells"]
        # Java has no unsigned numbers, so BigDataViewer has stored them as signed ones.
        is_unsigned = (
            cells.dtype.str[1:] == "i2" and text_of(about.attrs.get("dataType")) != "int16"
        )
        source = open_dataset(path, cells, "zyx", dtype="u2" if is_unsigned else None)
        levels.append(Level(source, factor))
    return levels


def _read_xml(path: Path) -> ElementTree.Element:
    if not path.is_file():
        return _NO_XML
    if path.stat().st_size > _LARGEST_XML_BYTES:
        raise EmgradError(f"{path}: is past the limit of {format_bytes(_LARGEST_XML_BYTES)}.")
    with reading(path):
        return ElementTree.parse(path).getroot()


def _view(xml: ElementTree.Element, time: int, number: int) -> _View:
    setup = f".//ViewSetup[id='{number}']"
    unit = xml.findtext(f"{setup}/voxelSize/unit")
    lengths = xml.findtext(f"{setup}/voxelSize/size", "").split()
    sizes = {
        axis: to_nanometres(length, unit) for axis, length in zip("xyz", lengths, strict=False)
    }

    names = {item.findtext("id"): item.findtext("name") for item in xml.iter("Channel")}
    channel = xml.findtext(f"{setup}/attributes/channel")
    name = names.get(channel) or xml.findtext(f"{setup}/name", "")

    matrix = np.eye(4)
    steps = f".//ViewRegistration[@timepoint='{time}'][@setup='{number}']/ViewTransform/affine"
    for step in xml.iterfind(steps):  # The last one is applied first.
        rows = np.array((step.text or "").split(), float).reshape(3, 4)
        matrix = matrix @ np.vstack([rows, (0, 0, 0, 1)])
    tile_and_angle = tuple(xml.findtext(f"{setup}/attributes/{key}") for key in ("tile", "angle"))
    return _View(name, sizes, matrix, tile_and_angle)


def _details(view: _View, factor: tuple[float, ...]) -> dict[str, Any]:
    """Return the size and place of the voxels of a level that is coarser by `factor`."""
    steps = dict(zip("zyx", factor, strict=True))
    details = header_details(
        {axis: size and size * steps[axis] for axis, size in view.sizes.items()}
    )
    linear, shift = view.matrix[:3, :3], view.matrix[:3, 3]
    scales = np.diag(linear)
    if not (np.allclose(linear, np.diag(scales)) and (scales > 0).all()):
        details["notes"] += ("The XML turns, mirrors or shears it. That is not applied.",)
        return details
    centre_of_first_voxel = (shift / scales)[::-1] + np.subtract(factor, 1) / 2
    if np.isfinite(centre_of_first_voxel).all():
        details["offset"] = tuple((centre_of_first_voxel / factor).tolist())
    return details
