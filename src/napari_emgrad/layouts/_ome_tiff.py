"""OME-TIFF files whose headers give the stage position of each tile."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import EmgradError
from .._units import count_and_list
from ..formats import TIFF_SUFFIXES, OmeImage, is_slice, naturally, sample_indices
from ._layout import (
    Layout,
    Listing,
    ParsedLayout,
    ReadRequest,
    TileSpec,
    matrix_at,
    ranks,
    start_sections_at_zero,
)
from ._micro_manager import grid_of
from ._mosaic import SAME_PLACE, find_layers
from ._stacks import channels_of_image, first_sections, ome_images, planes_of_image
from ._tile_list import LayoutOptions

_PROBED_FILES = 3
_SAMPLED_FILES = 32
_NANOMETRES_PER_MICROMETRE = 1000
_FARTHEST = 1e15  # in any unit
_USUAL_STEP = 0.8  # of a tile


@dataclass(frozen=True)
class _Mosaic:
    """The images that are tiles."""

    images: list[OmeImage]
    corners: np.ndarray
    """In pixels, from the first tile."""
    layers: list[int]
    assumption: str
    """What had to be assumed about the unit of the positions, if anything."""


def _select(listing: Listing) -> list[Path]:
    """Return the TIFF files if they are tiles. Most stacks are told from a few of their headers."""
    files = [
        path for path in listing.files if path.suffix.lower() in TIFF_SUFFIXES and is_slice(path)
    ]
    if not files or not _positioned(_sample(files, _PROBED_FILES)):
        return []
    if len(files) > _SAMPLED_FILES:
        sample = _positioned([*files[:2], *_sample(files, _SAMPLED_FILES)])
        readings = _in_pixels(sample, listing.options)
        if all(
            (np.ptp(corners, axis=0) / sample[0].size).max() < SAME_PLACE for corners, _ in readings
        ):
            return []
    return files if _find_mosaic(files, listing.options) else []


def _read(request: ReadRequest) -> ParsedLayout:
    mosaic = _find_mosaic(request.files, request.options)
    if mosaic is None:
        raise EmgradError(
            f"{request.path}: its stage positions do not put the pictures side by side. "
            "Check --pixel-size, or give --overlap."
        )
    notes = [mosaic.assumption] if mosaic.assumption else []
    first = mosaic.images[0]
    stacks = [planes_of_image(image, request.options.channel) for image in mosaic.images]
    starts = first_sections(zip(mosaic.layers, stacks, strict=True))
    tiles: list[TileSpec] = []
    for image, corner, layer, planes in zip(
        mosaic.images, mosaic.corners, mosaic.layers, stacks, strict=True
    ):
        matrix = matrix_at(*corner.round(6)) * [[_aspect(first)], [1]]
        tiles += [
            TileSpec(name, starts[layer] + depth, matrix, str(image.file), image.size)
            for depth, name in planes.items()
        ]

    if _layers_lie_apart(mosaic):
        tiles = start_sections_at_zero(tiles)
        notes.append("The mosaics lie apart on the stage, so each is moved to start at zero.")
    if _stacks_start_unevenly(mosaic, stacks):
        notes.append("The z-stacks start at different heights, but their first planes are joined.")
    used = {file for image in mosaic.images for file in image.files}
    left_out = [path for path in request.files if path not in used]
    if left_out:
        description = "file(s) are left out, having no stage position or another pixel size"
        notes.append(count_and_list([path.name for path in left_out], description))
    pixel_size = first.pixel_size[1] if first.pixel_size else None
    # A file that is left out may still be being written.
    return ParsedLayout(
        tiles,
        pixel_size,
        first.thickness,
        notes,
        watched=left_out,
        channels=channels_of_image(first),
    )


LAYOUT: Layout = Layout(name="OME-TIFF tiles", select=_select, read=_read)


def _sample(files: Sequence[Path], count: int) -> list[Path]:
    return [files[index] for index in sample_indices(len(files), count)]


def _positioned(files: Sequence[Path]) -> list[OmeImage]:
    """Return the images that have a position and the usual pixel size, unlike an overview."""
    images = [image for image in ome_images(files) if image.position and min(image.size) > 0]
    scales = [f"{image.pixel_size[1]:.3g}" if image.pixel_size else "" for image in images]
    usual = [scale for scale, _ in Counter(scales).most_common(1)]
    return [image for image, scale in zip(images, scales, strict=True) if scale in usual]


def _find_mosaic(files: Sequence[Path], options: LayoutOptions) -> _Mosaic | None:
    images = sorted(_positioned(files), key=lambda image: naturally(image.file))
    used = {file for image in images for file in image.files}
    if len(images) < 2 or 2 * len(used) <= len(files):
        return None
    grids = [grid_of(image.file) for image in images]
    order = ranks(grids, naturally)
    has_a_folder_each = len(order) == len(images)
    groups = [0 if has_a_folder_each else order[grid] for grid in grids]
    for corners, assumption in _in_pixels(images, options):
        places = corners / np.median([image.size for image in images], axis=0)
        if layers := find_layers(places, groups, _labellings(images)):
            return _Mosaic(images, corners, layers, assumption)
    return None


def _in_pixels(
    images: Sequence[OmeImage], options: LayoutOptions
) -> Iterator[tuple[np.ndarray, str]]:
    """Yield the ways to read the positions, the likeliest first, and what each assumes."""
    stage = [image.position for image in images if image.position]
    with np.errstate(all="ignore"):
        positions = np.array([(item.y - stage[0].y, item.x - stage[0].x) for item in stage])
    if not stage or not (abs(positions) < _FARTHEST).all():
        return
    has_unit = all(item.has_unit for item in stage)
    pixel_size = images[0].pixel_size
    if options.pixel_size:
        pixel_size = (options.pixel_size * _aspect(images[0]), options.pixel_size)
    assumption = "The stage positions have no unit, and are taken to be in {}."
    if pixel_size and has_unit:
        yield positions / pixel_size, ""
    elif pixel_size:
        yield positions * _NANOMETRES_PER_MICROMETRE / pixel_size, assumption.format("micrometres")
    if not has_unit:
        yield positions, assumption.format("pixels")
    steps = abs(np.diff(positions / images[0].size, axis=0)).max(axis=1)
    if options.overlap is not None and steps.any():
        # Any scale will do at which the tiles lie side by side, since the archive stretches them.
        yield positions * _USUAL_STEP / np.median(steps[steps > 0]), ""


def _aspect(image: OmeImage) -> float:
    """Return the height of a pixel over its width. Nearly square ones are not worth resampling."""
    height, width = image.pixel_size or (1, 1)
    return round(height / width, 2) or height / width


def _labellings(images: Sequence[OmeImage]) -> Iterator[Sequence[Any]]:
    """Yield what may tell sections apart: each number in the files' names, and the stage's z."""
    numbers = [map(int, re.findall(r"\d+", image.file.name)) for image in images]
    yield from zip(*numbers, strict=False)
    heights = [image.position.z for image in images if image.position]
    if None not in heights:
        yield heights


def _layers_lie_apart(mosaic: _Mosaic) -> bool:
    """Tell whether any mosaic misses the one before, as sections on a slide do."""
    layers = np.array(mosaic.layers)
    lows = np.full((layers.max() + 1, 2), np.inf)
    highs = -lows
    np.minimum.at(lows, layers, mosaic.corners)
    np.maximum.at(highs, layers, mosaic.corners + [image.size for image in mosaic.images])
    return bool(((lows[1:] >= highs[:-1]) | (lows[:-1] >= highs[1:])).any())


def _stacks_start_unevenly(mosaic: _Mosaic, stacks: Sequence[dict[int, str]]) -> bool:
    thickness = mosaic.images[0].thickness
    first_heights: dict[int, float] = {}
    for image, layer, planes in zip(mosaic.images, mosaic.layers, stacks, strict=True):
        at = image.position
        if not (thickness and len(planes) > 1 and at and at.has_unit and at.z is not None):
            continue
        if abs(at.z - first_heights.setdefault(layer, at.z)) > thickness / 2:
            return True
    return False
