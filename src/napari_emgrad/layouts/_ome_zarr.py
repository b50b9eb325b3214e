"""Folders of OME-Zarr tiles, each placed by its translation; and the scenes of version 0.6."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import log2
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import EmgradError
from .._units import to_nanometres
from ..formats import compose, dataset_grid, naturally, ome_attributes
from ._layout import Layout, Listing, ParsedLayout, ReadRequest, TileSpec, matrix_at, ranks
from ._parse import expecting, load_json, read_start

Transforms = Sequence[Mapping[str, Any]]
"""A list of ``coordinateTransformations``."""


@dataclass(frozen=True)
class _Image:
    """One OME-Zarr image. Its `shape`, `scale` and `translation` are along z, y and x."""

    store: Path
    levels: dict[int, str]
    """The paths to open, by the number of times that they have been halved."""
    shape: tuple[int, ...]
    scale: np.ndarray
    translation: np.ndarray
    in_nanometres: bool


def _select(listing: Listing) -> list[Path]:
    """Return the stores if there are several. One by itself is a volume, not a tile."""
    stores = [
        store
        for store in listing.zarr_stores
        if (store / "zarr.json").is_file() or (store / ".zattrs").is_file()
    ]
    return stores if len(stores) > 1 else []


def _locate_scene(path: Path) -> Path | None:
    mentions_scene = path.is_dir() and '"scene"' in read_start(path / "zarr.json")
    return path if mentions_scene and "scene" in _attributes(path) else None


def _read(request: ReadRequest) -> ParsedLayout:
    if len(request.files) == 1:
        images = _read_scene(request.files[0])
    else:
        images = [_read_image(store, []) for store in sorted(request.files, key=naturally)]
    _require_different_places(images)

    in_nanometres = all(image.in_nanometres for image in images)
    finest = min(image.scale[2] for image in images)
    units_per_pixel = finest
    if in_nanometres and request.options.pixel_size:
        units_per_pixel = request.options.pixel_size
    sections, thickness = _first_sections_and_thickness(images)

    tiles: list[TileSpec] = []
    for image, first_section in zip(images, sections, strict=True):
        y, x = (image.translation[1:] / units_per_pixel).round(6)
        scale_y, scale_x = (image.scale[1:] / finest).round(9)
        matrix = matrix_at(y, x) * [scale_y, scale_x, 1]
        tiles += _planes_as_tiles(image, first_section, matrix)
    return ParsedLayout(
        tiles,
        pixel_size=float(f"{finest:.6g}") if in_nanometres else None,
        thickness=float(f"{thickness:.6g}") if in_nanometres and thickness else None,
        watched=[image.store for image in images],
    )


LAYOUT: Layout = Layout(name="OME-Zarr tiles", select=_select, locate=_locate_scene, read=_read)


def _require_different_places(images: Sequence[_Image]) -> None:
    places = set()
    for image in images:
        # Only flat tiles can be told apart by their folders.
        folder = image.store.parent if image.shape[0] == 1 else None
        places.add((*image.translation, folder))
    if len(places) < len(images):
        raise EmgradError(
            f"{images[0].store.parent}: holds several Zarr stores in one place, so they are not "
            "the tiles of a mosaic. Open one of them."
        )


def _first_sections_and_thickness(images: Sequence[_Image]) -> tuple[list[int], float | None]:
    """Return the section at which each image starts, and the distance between sections."""
    heights = [round(float(image.translation[0]), 6) for image in images]
    if max(image.shape[0] for image in images) > 1:
        thickness = images[0].scale[0]
        return [round(z / thickness) for z in heights], float(thickness)
    if len(set(heights)) == 1:  # then each folder is a section
        folder_order = ranks((image.store.parent for image in images), naturally)
        return [folder_order[image.store.parent] for image in images], None
    height_order = ranks(heights)
    spacing = np.median(np.diff(list(height_order)))  # a flat tile's own z scale is not this
    return [height_order[z] for z in heights], float(spacing)


def _planes_as_tiles(image: _Image, first_section: int, matrix: np.ndarray) -> Iterator[TileSpec]:
    depth, height, width = image.shape
    for plane in range(depth):
        suffix = f"#{plane}" if depth > 1 else ""
        yield TileSpec(
            image.levels[0] + suffix,
            first_section + plane,
            matrix,
            where=str(image.store),
            size=(height, width),
            mipmaps={level: path + suffix for level, path in image.levels.items() if level > 0},
        )


def _attributes(store: Path) -> Any:
    """Return the OME attributes of a group in either version of Zarr."""
    with expecting(store, "an OME-Zarr image"):
        if not (store / "zarr.json").is_file():
            return load_json(store / ".zattrs")
        return ome_attributes(load_json(store / "zarr.json").get("attributes", {}))


def _read_scene(store: Path) -> list[_Image]:
    images = []
    with expecting(store, "an OME-Zarr scene"):
        for transform in _attributes(store)["scene"]["coordinateTransformations"]:
            target = transform["input"]
            name = target if isinstance(target, str) else target["path"]
            images.append(_read_image(store / name, [transform]))
    if not images:
        raise EmgradError(f"{store}: its scene places no tile. Open one of its images.")
    return images


def _read_image(store: Path, scene_transforms: Transforms) -> _Image:
    with expecting(store, "an OME-Zarr image"):
        attributes = _attributes(store)
        multiscale = attributes["multiscales"][0]
        datasets = multiscale["datasets"]
        shape = _array_shape(store / datasets[0]["path"])
        grids = [dataset_grid(multiscale, dataset, len(shape)) for dataset in datasets]
        axes, left_out = grids[0]
        names = [axis.letter for axis in axes]
        scene = compose(scene_transforms, len(axes))
        for kind in (*left_out, *scene.left_out):
            raise EmgradError(
                f"{store}: has a transform of the type {kind}, which cannot be applied. "
                "Place the tiles by scale and translation only."
            )

        unit_lengths = [to_nanometres(1, axis.unit) for axis in axes]
        factors = [length or 1 for length in unit_lengths]
        scale = scene.scale * [axis.step for axis in axes] * factors
        translation = (scene.scale * [axis.start for axis in axes] + scene.translation) * factors
        y_axis = names.index("y")
        x_axis = names.index("x")
        if not (scale[y_axis] > 0 and scale[x_axis] > 0):
            raise EmgradError(f"{store}: its scale is not above 0. Correct it.")

        steps = np.array([[axis.step for axis in grid] for grid, _ in grids])
        return _Image(
            store,
            _halved_levels(store, datasets, steps, x_axis),
            shape=tuple(map(int, _along_zyx(shape, names, default=1))),
            scale=np.array(_along_zyx(scale, names, default=1)),
            translation=np.array(_along_zyx(translation, names, default=0)),
            in_nanometres=bool(unit_lengths[x_axis]),
        )


def _array_shape(array: Path) -> Any:
    metadata = "zarr.json" if (array / "zarr.json").is_file() else ".zarray"
    return load_json(array / metadata)["shape"]


def _halved_levels(
    store: Path, datasets: Sequence[Any], steps: np.ndarray, x_axis: int
) -> dict[int, str]:
    """Return the finest array, and those that are it halved along y and x alone."""
    levels = {0: str(store / datasets[0]["path"])}
    for dataset, ratios in zip(datasets[1:], (steps[1:] / steps[0]).round(3), strict=True):
        halvings = log2(ratios[x_axis])
        is_halved = halvings > 0 and halvings % 1 == 0
        if is_halved and ratios.prod() == ratios[x_axis] ** 2:
            levels[int(halvings)] = str(store / dataset["path"])
    return levels


def _along_zyx(values: Any, names: list[str], default: float) -> list[Any]:
    return [values[names.index(axis)] if axis in names else default for axis in "zyx"]
