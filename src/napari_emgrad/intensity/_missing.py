"""Which voxels hold no data, and the `nodata` option by which the user says so."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from .._errors import EmgradError
from .._units import format_shape
from ..geometry import Box, Shape
from ..volume import FillingSource, Level, Source, VolumeData, as_volume_data
from ._margins import Margins

Nodata = str | float | VolumeData | None
"""The checked option: "auto", a value, a mask, or None if nothing is to count as missing."""


def checked_nodata(nodata: Any, image: Source) -> Nodata:
    """Check what the user gave as `nodata` against the image."""
    if nodata is None or (isinstance(nodata, str) and nodata == "auto"):
        return nodata
    if isinstance(nodata, Real):
        value = float(nodata)
        if image.dtype.kind != "f":
            limits = np.iinfo(image.dtype)
            if not (value.is_integer() and limits.min <= value <= limits.max):
                raise EmgradError(f"nodata is {nodata}, which {image.dtype} data cannot hold.")
        return value
    if not hasattr(nodata, "shape"):
        raise EmgradError(f'nodata must be "auto", None, a number or a mask; not {nodata!r}.')
    mask = as_volume_data(nodata)
    if mask.source.shape not in (image.shape[:3], (1, *image.shape[1:3])):
        raise EmgradError(
            f"The nodata mask is {format_shape(mask.source.shape)}, but the image is "
            f"{format_shape(image.shape[:3])}. Give one entry per voxel, or per pixel of a slice."
        )
    return mask


def describe_nodata(nodata: Nodata) -> str | float | None:
    """Put the option in a form that JSON can hold, for an output's record."""
    if isinstance(nodata, float) and not np.isfinite(nodata):
        return str(nodata)
    return "mask" if isinstance(nodata, VolumeData) else nodata


def pixel_centres(side: slice, factor: float, size: int) -> np.ndarray:
    """Find the full-resolution pixel in the middle of each pixel of a level, along one axis."""
    return np.minimum((np.arange(side.start, side.stop) + 0.5) * factor, size - 1).astype(np.int32)


@dataclass(frozen=True)
class Missing:
    """The ways in which a voxel of an image can be missing. Any one of them is enough."""

    uncovered: Sequence[Level] = ()
    """The levels of a mask that is 1 where no tile of an archive lies."""
    mask: Sequence[Level] = ()
    """The levels of the user's mask, which is not zero where data is missing."""
    value: float | None = None
    """A colour is missing if all its channels have this value, or for NaN if any has."""
    margins: Margins | None = None

    @classmethod
    def declared(cls, nodata: Nodata, image: VolumeData) -> "Missing":
        """Gather what is known before the image is read. "auto" may then find margins and NaN."""
        if nodata is None:
            return cls()
        if isinstance(nodata, VolumeData):
            return cls(image.uncovered, mask=(Level(nodata.source), *nodata.levels[1:]))
        if isinstance(nodata, float):
            return cls(image.uncovered, value=nodata)
        return cls(image.uncovered)

    def find(self, z: int, ys: np.ndarray, xs: np.ndarray, pixels: np.ndarray) -> np.ndarray | None:
        """Mark the missing ones among `pixels`, or return None if none can be.

        They lie in slice `z`, at the full-resolution positions `ys` by `xs`.
        """
        found = self.find_uncovered(z, ys, xs)
        if self.mask:
            found = _union(found, _sample_mask(self.mask, z, ys, xs) != 0)
        if self.value is not None:
            found = _union(found, _has_value(pixels, self.value))
        if self.margins is not None:
            found = _union(found, self.margins.find(z, ys, xs))
        return found

    def find_uncovered(self, z: int, ys: np.ndarray, xs: np.ndarray) -> np.ndarray | None:
        """Mark the positions that no tile covers, or return None if there are none."""
        if not self.uncovered:
            return None
        found = _sample_mask(self.uncovered, z, ys, xs).view(bool)
        return found if found.any() else None


NOTHING_MISSING = Missing()


def _union(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    if first is None:
        return second
    if second is None:
        return first
    return first | second


def _has_value(pixels: np.ndarray, value: float) -> np.ndarray:
    colours = pixels[..., :3] if pixels.ndim == 3 else pixels[..., None]
    if np.isnan(value):
        return np.isnan(colours).any(axis=2)
    with np.errstate(over="ignore"):
        return (colours == pixels.dtype.type(value)).all(axis=2)


def _sample_mask(levels: Sequence[Level], z: int, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
    """Read a mask at the full-resolution positions `ys` by `xs`, from a level just fine enough."""
    spacing = max((axis[-1] - axis[0]) / max(1, len(axis) - 1) for axis in (ys, xs))
    level = levels[0]
    for coarser in levels[1:]:
        if coarser.factor[0] == 1 and max(coarser.factor) <= spacing:
            level = coarser
    depth, height, width = level.source.shape
    z = min(z, depth - 1)  # a mask of one slice serves for all
    rows = np.minimum(ys // level.factor[1], height - 1).astype(int)
    columns = np.minimum(xs // level.factor[2], width - 1).astype(int)
    box = (
        slice(z, z + 1),
        slice(int(rows[0]), int(rows[-1]) + 1),
        slice(int(columns[0]), int(columns[-1]) + 1),
    )
    mask = level.source.read(box)[0]
    if mask.shape == (len(rows), len(columns)):
        return mask
    return mask[np.ix_(rows - rows[0], columns - columns[0])]


def missing_mask_data(image: VolumeData, missing: Missing) -> VolumeData:
    """Make a lazy volume that is 1 where the image is missing, and 0 elsewhere."""
    shape = image.source.shape
    return replace(
        image,
        source=_MissingMask(missing, Level(image.source), shape),
        levels=tuple(
            Level(_MissingMask(missing, level, shape), level.factor) for level in image.levels
        ),
        name=f"{image.name} missing",
        label_images=(),
        opened_from=None,
        opening=None,
    )


class _MissingMask(FillingSource):
    """1 where one level of an image is missing."""

    def __init__(self, missing: Missing, level: Level, full_shape: Shape) -> None:
        super().__init__(level.source.name, level.source.shape[:3], np.uint8)
        self.chunks = level.source.chunks
        self.read_cost = 3 * level.source.voxel_bytes + 3
        self._missing = missing
        self._level = level
        self._full_shape = full_shape

    def read_into(self, box: Box, out: np.ndarray) -> None:
        zs, ys, xs = map(pixel_centres, box, self._level.factor, self._full_shape)
        for z, pixels, target in zip(zs, self._level.source.read(box), out, strict=True):
            mask = self._missing.find(int(z), ys, xs, pixels)
            target[...] = 0 if mask is None else mask
