"""What the header of an OME-TIFF says about its images: their sizes, channels, places and pages.

One header may describe the images of many files, or merely name the file that does.
"""

from dataclasses import dataclass
from math import isfinite, prod
from pathlib import Path, PureWindowsPath
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np
import tifffile

from .._defaults import MAX_SECTIONS
from .._errors import reading
from .._units import to_nanometres
from ..volume import Channel
from ._header import AxisSizes
from ._registry import TIFF_SUFFIXES

_LARGEST_COMPANION_BYTES = 10**9


class StagePosition(NamedTuple):
    """In nanometres if `has_unit`, and otherwise as the header gives it."""

    z: float | None
    y: float
    x: float
    has_unit: bool


@dataclass(frozen=True)
class OmeImage:
    """One image, which may have several depths, times and channels."""

    size: tuple[int, int]
    pixel_size: tuple[float, float] | None
    """Along y and x in nanometres, as is `thickness`."""
    thickness: float | None
    position: StagePosition | None
    channels: tuple[str, ...]
    """Their names, which may be empty."""
    pages: dict[tuple[int, int, int], tuple[Path, int]]
    """By channel, time and depth: the file and the number of the page in it."""

    @property
    def file(self) -> Path:
        """The one that it starts in."""
        return self.pages[min(self.pages)][0]

    @property
    def files(self) -> set[Path]:
        return {file for file, _ in self.pages.values()}

    def channels_in(self, path: Path) -> list[int]:
        """Return the numbers of the channels that have pages in one file."""
        return sorted({place[0] for place, (file, _) in self.pages.items() if file == path})


def read_ome_images(path: Path) -> list[OmeImage]:
    """Return the images that a TIFF file's header describes. A plain TIFF has none."""
    with reading(path):
        root = _header(path)
        pointer = None if root is None else root.find("{*}BinaryOnly")
        if pointer is not None:
            path = _beside(path, pointer.attrib["MetadataFile"])
            root = _header(path)
        images = [] if root is None else images_of(root, path, is_companion=pointer is not None)
    return [image for image in images if image.pages]


def images_of(root: Element, path: Path, is_companion: bool = False) -> list[OmeImage]:
    """Return the images in the header of `path`. No file is opened."""
    names = {uuid.get("FileName") for uuid in root.iterfind(".//{*}TiffData/{*}UUID")}
    is_alone = not is_companion and len(names) < 2
    return [_image(image, path, is_alone, root.get("UUID")) for image in root.iterfind("{*}Image")]


def open_plain_tiff(path: Path) -> tifffile.TiffFile:
    """Open a file without the others that its header names."""
    return tifffile.TiffFile(path, is_ome=False, is_mmstack=False, is_ndtiff=False)


def parse_xml(text: str) -> Element | None:
    """Parse the XML in a header, or return None if that is not possible."""
    if "<!ENTITY" in text:  # Expanding entities can take any amount of memory.
        return None
    try:
        return fromstring(text)
    except (ParseError, ValueError):
        return None


def ome_root(description: str) -> Element | None:
    """Parse a description if it is an OME header."""
    return parse_xml(description) if description.rstrip().endswith("OME>") else None


def ome_sizes(image: Element) -> AxisSizes:
    """Return the voxel size of an ``Image`` element."""
    pixels = image.find("{*}Pixels")
    attributes = {} if pixels is None else pixels.attrib
    sizes = {}
    for axis in "zyx":
        key = f"PhysicalSize{axis.upper()}"
        sizes[axis] = to_nanometres(attributes.get(key), attributes.get(f"{key}Unit", "µm"))
    return sizes


def ome_channels(image: Element) -> list[Channel]:
    """Return the names and colours that an ``Image`` element gives."""
    channels = []
    for element in image.iterfind("{*}Pixels/{*}Channel"):
        rgba = _number(element.get("Color", ""))  # four bytes, as a signed integer
        colour = None if rgba is None else f"{int(rgba) % 2**32 >> 8:06X}"
        channels.append(Channel(element.get("Name") or element.get("Fluor", ""), colour))
    return channels


def ome_translation(image: Element) -> dict[str, float]:
    """Return where an ``Image`` element lies in nanometres, if it says so with a unit."""
    position = _position(image)
    if position is None or not position.has_unit:
        return {}
    return {"z": position.z or 0, "y": position.y, "x": position.x}


def _header(path: Path) -> Element | None:
    if path.suffix.lower() in TIFF_SUFFIXES:
        with open_plain_tiff(path) as tiff:
            text = tiff.pages.first.description
    else:
        with path.open("rb") as file:
            text = file.read(_LARGEST_COMPANION_BYTES).decode(errors="replace")
    return ome_root(text)


def _beside(path: Path, recorded: str) -> Path:
    return path.with_name(PureWindowsPath(recorded).name)


def _image(element: Element, path: Path, is_alone: bool, own_uuid: str | None) -> OmeImage:
    (pixels,) = element.findall("{*}Pixels")
    channels = pixels.findall("{*}Channel")
    # The red, green and blue of one page count as three channels in SizeC.
    samples = int(channels[0].get("SamplesPerPixel", 1)) if channels else 1
    counts = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in "CTZ"}
    counts["C"] = max(counts["C"] // samples, 1)
    if prod(counts.values()) > MAX_SECTIONS:
        raise ValueError(f"it claims over {MAX_SECTIONS} planes")
    order = pixels.get("DimensionOrder", "XYZCT")[:1:-1]  # the slowest axis first

    pages: dict[tuple[int, int, int], tuple[Path, int]] = {}
    for data in pixels.iterfind("{*}TiffData"):
        uuid = data.find("{*}UUID")
        file = path
        # A file that has been renamed still knows itself by its UUID.
        if uuid is not None and not is_alone and (uuid.text or "").strip() != own_uuid:
            file = _beside(path, uuid.get("FileName", path.name))
        pages |= {plane: (file, page) for plane, page in _planes(data, counts, order).items()}

    sizes = ome_sizes(element)
    height, width = sizes["y"] or sizes["x"], sizes["x"]
    names = [channel.get("Name", "") for channel in channels]
    return OmeImage(
        size=(int(pixels.attrib["SizeY"]), int(pixels.attrib["SizeX"])),
        pixel_size=(height, width) if height and width else None,
        thickness=sizes["z"],
        position=_position(element),
        channels=tuple(names + [""] * counts["C"])[: counts["C"]],
        pages=pages,
    )


def _planes(data: Element, counts: dict[str, int], order: str) -> dict[tuple[int, int, int], int]:
    """Return the page of each channel, time and depth in one ``TiffData``."""
    shape = [counts[axis] for axis in order]
    first = int(np.ravel_multi_index([int(data.get(f"First{axis}", 0)) for axis in order], shape))
    count = int(data.get("PlaneCount", 1 if "IFD" in data.attrib else prod(shape)))
    indices = np.unravel_index(np.arange(first, min(first + count, prod(shape))), shape)
    planes = zip(*(indices[order.index(axis)].tolist() for axis in "CTZ"), strict=True)
    return {plane: page for page, plane in enumerate(planes, int(data.get("IFD", 0)))}


def _position(image: Element) -> StagePosition | None:
    """Take it from the first plane that has one, or else from the label of the stage."""
    places = [(plane, "Position") for plane in image.iterfind("{*}Pixels/{*}Plane")]
    places += [(label, "") for label in image.iterfind("{*}StageLabel")]
    for element, prefix in places:
        z, y, x = (_number(element.get(prefix + axis, "")) for axis in "ZYX")
        if y is None or x is None:
            continue
        z_unit, y_unit, x_unit = (
            to_nanometres(1, element.get(f"{prefix}{axis}Unit")) for axis in "ZYX"
        )
        if y_unit and x_unit:
            return StagePosition(z and z * (z_unit or x_unit), y * y_unit, x * x_unit, True)
        return StagePosition(z, y, x, False)
    return None


def _number(text: str) -> float | None:
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return None
    return number if isfinite(number) else None


def ome_runs_downwards(image: Element) -> bool:
    """Tell whether the stage's z falls from the first plane to the last."""
    heights = [
        _number(plane.get("PositionZ", "")) for plane in image.iterfind("{*}Pixels/{*}Plane")
    ]
    known = [height for height in heights if height is not None]
    return len(known) > 1 and known[-1] < known[0]
