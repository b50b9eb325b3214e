"""Reads the pictures and stacks in Gatan DigitalMicrograph's DM3 and DM4 files."""

from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import EmgradError, UnknownFormatError, damaged
from .._units import format_shape, to_nanometres
from ..volume import RawArray, Source, VolumeData
from ._dm_tags import Group, Span, TagReader, look_up, members
from ._header import choose_array, header_details
from ._registry import OpenRequest
from ._views import Converted

_DTYPES = {
    1: "i2",
    2: "f4",
    6: "u1",
    7: "i4",
    9: "i1",
    10: "u2",
    11: "u4",
    12: "f8",
    14: "u1",  # binary
    39: "i8",
    40: "u8",
}
_RGB_TYPES = (8, 23)
_COMPLEX_TYPES = (3, 5, 13, 27, 28)
_ENERGY_UNITS = ("ev", "kev", "mev")


class _Calibration(NamedTuple):
    """Turns a pixel's index, or its value, into a quantity: ``(index - origin) * scale``."""

    origin: float
    scale: float
    unit: str

    @property
    def nanometres(self) -> float | None:
        """The size of one step, if that is a length."""
        is_time = self.unit == "ms"  # and not the plural of "m"
        return None if is_time else to_nanometres(self.scale, self.unit)


def read_dm(request: OpenRequest) -> VolumeData:
    """Open the image that the inner path numbers from 0, or the only one."""
    path = request.path
    with path.open("rb") as file:
        tags = TagReader(file, path)
        image = _choose_image(tags.read_group(), path, request.inner)
        calibrations = look_up(image, "ImageData", "Calibrations")
        dimensions = [_calibration(axis, tags) for axis in members(calibrations, "Dimension")]
        brightness = _calibration(look_up(calibrations, "Brightness"), tags)
        kind = tags.text(look_up(image, "ImageTags", "Meta Data", "Format"))

    shape = _shape(image, path)
    dimensions = dimensions[: len(shape)]
    has_energies = any(axis.unit.lower() in _ENERGY_UNITS for axis in dimensions)
    if has_energies or kind.lower().startswith("spectrum"):
        raise UnknownFormatError(f"{path}: holds spectra. Open a picture or a stack of pictures.")
    if len(shape) < 2 or prod(shape[:-3]) > 1:
        raise UnknownFormatError(
            f"{path}: holds {len(shape)}D data of the shape {format_shape(shape)}. "
            "Open a picture or a stack of pictures."
        )
    source = _pixels(image, path, (1, *shape)[-3:], tags.byte_order)
    details = _details(dict(zip("xyz", dimensions, strict=False)), image)
    details["notes"] += _brightness_notes(brightness)
    return VolumeData.of(source, format="DigitalMicrograph", labels=False, **details)


def _choose_image(tree: Group, path: Path, inner: str) -> Group:
    thumbnails = [look_up(entry, "ImageIndex") for entry in members(tree, "Thumbnails")]
    listed = enumerate(members(tree, "ImageList"))
    kept = [image for index, image in listed if index not in thumbnails]
    images = {str(number): image for number, image in enumerate(kept)}
    if not images:
        raise UnknownFormatError(f"{path}: holds no image. Open a picture or a stack of pictures.")
    if inner and inner not in images:
        raise EmgradError(f"{path}: has no image {inner}. Choose from 0 to {len(images) - 1}.")
    if inner or len(images) == 1:
        return images[inner or "0"]
    # Give each three axes, or a stack would be chosen over a picture without a word.
    shapes = {name: (1, 1, *_shape(image, path))[-3:] for name, image in images.items()}
    return images[choose_array(path, shapes)]


def _shape(image: Group, path: Path) -> tuple[int, ...]:
    sizes = members(image, "ImageData", "Dimensions")
    if not sizes or not all(isinstance(size, int) and size > 0 for size in sizes):
        raise damaged(path, "does not give the size of its image")
    return tuple(reversed(sizes))


def _pixels(image: Group, path: Path, shape: tuple[int, ...], byte_order: str) -> Source:
    data_type = _number(look_up(image, "ImageData", "DataType"), 0)
    if data_type in _COMPLEX_TYPES:
        raise UnknownFormatError(
            f"{path}: holds complex numbers, as a Fourier transform does. "
            "Transform it back into a picture."
        )
    is_rgb = data_type in _RGB_TYPES
    dtype = "u4" if is_rgb else _DTYPES.get(int(data_type))
    if dtype is None:
        raise UnknownFormatError(
            f"{path}: has pixels of the type {data_type}, which is not supported. "
            "Convert it to integers or real numbers."
        )
    span = look_up(image, "ImageData", "Data")
    if not isinstance(span, Span) or span.length != prod(shape) * np.dtype(dtype).itemsize:
        raise damaged(path, f"does not hold the {format_shape(shape)} pixels that it claims")
    source = RawArray(path, span.offset, shape, byte_order + dtype)
    return Converted(source, _unpack_rgb) if is_rgb else source


def _unpack_rgb(packed: np.ndarray) -> np.ndarray:
    """Split numbers of the form 0xAARRGGBB. DigitalMicrograph makes no use of the alpha."""
    return np.stack([(packed >> shift).astype(np.uint8) for shift in (16, 8, 0)], axis=-1)


def _calibration(group: Any, tags: TagReader) -> _Calibration:
    origin = _number(look_up(group, "Origin"), 0)
    scale = _number(look_up(group, "Scale"), 1)
    return _Calibration(origin, scale, tags.text(look_up(group, "Units")))


def _number(value: Any, default: float) -> float:
    return value if isinstance(value, int | float) and np.isfinite(value) else default


def _details(axes: dict[str, _Calibration], image: Group) -> dict[str, Any]:
    sizes = {name: axis.nanometres for name, axis in axes.items()}
    translation = {name: -axes[name].origin * size for name, size in sizes.items() if size}
    if not (sizes.get("y") and sizes.get("x")):
        details = header_details({})
        if "x" in axes and axes["x"].unit:
            details["notes"] += (
                f"It is calibrated in {axes['x'].unit}, which gives no voxel size.",
            )
        return details
    if not sizes.get("z"):  # Gatan's 3View microtome records what it cuts.
        thickness = look_up(image, "ImageTags", "SBFSEM", "Record", "Slice thickness")
        sizes["z"] = to_nanometres(thickness, "nm")
    return header_details(sizes, translation=translation)


def _brightness_notes(brightness: _Calibration) -> tuple[str, ...]:
    if (brightness.origin, brightness.scale) == (0, 1):
        return ()
    formula = f"(value - {brightness.origin + 0.0:g}) x {brightness.scale:g} {brightness.unit}"
    return (f"The values are as stored, without the brightness calibration {formula.strip()}.",)
