"""The conventions by which programs say where the voxels of an N5 dataset lie.

N5 itself has none. Its lists run x, y, z, and so do those here, unless they are a `Grid`.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

from .._errors import reading
from ._ngff import Metadata, cosem_grid, dataset_grid, left_out_notes
from ._store_folder import StoreFolder
from ._stored_levels import Axis, Grid, axis_letter, numbers

_VIEW = re.compile(r"setup(\d+)/timepoint(\d+)(/s\d+)?$")


def stated_grid(dataset: Metadata, group: Metadata, path: str, notes: list[str]) -> Grid | None:
    """Return the grid of a level if it has its own, as COSEM, render and NGFF give it."""
    count = len(dataset["dimensions"])
    grid = cosem_grid(dataset.get("transform"))
    for multiscale in group.get("multiscales") or ():
        for listed in multiscale.get("datasets", ()):
            is_described = "transform" in listed or "coordinateTransformations" in listed
            if not grid and listed.get("path") == path and is_described:
                grid, left_out = dataset_grid(multiscale, listed, count)
                notes += left_out_notes(left_out)
    if not grid or len(grid) != count:
        return None
    # Writers disagree on the order of these lists, but all store x first.
    return grid[::-1] if grid[0].letter == "x" else grid


def finest_grid(attributes: Metadata, notes: list[str]) -> Grid:
    """Return the grid of full resolution, from a dataset's attributes and those it inherits."""
    letters = _letters(attributes, notes)
    steps, units = _resolution(attributes, letters)
    offsets = _for_each_axis(attributes.get("offset"), letters, 0) or [0.0] * len(letters)
    return list(map(Axis, letters, steps, offsets, units))[::-1]


def moved_as_render_says(grid: Grid, finest: Grid, attributes: Metadata) -> Grid:
    """Add ``translate``, which is the corner of render's stack in voxels of full resolution."""
    corner = numbers(attributes.get("translate"), len(grid)) or [0.0] * len(grid)
    return [
        axis._replace(start=axis.start + place * fine.step)
        for axis, fine, place in zip(grid, finest, corner[::-1], strict=True)
    ]


def stated_factors(dataset: Metadata, inherited: Metadata, level: int) -> list[float] | None:
    """Return how far a level says that it is reduced, in the order of a `Grid`."""
    count = len(dataset["dimensions"])
    candidates = [dataset.get("downsamplingFactors")]
    for key in ("downsamplingFactors", "scales"):
        if isinstance(inherited.get(key), list):
            candidates += inherited[key][level : level + 1]
    factors = next(filter(None, (numbers(candidate, count) for candidate in candidates)), None)
    return factors[::-1] if factors and min(factors) > 0 else None


def _letters(attributes: Metadata, notes: list[str]) -> str:
    count = len(attributes["dimensions"])
    names = attributes.get("axes")
    if isinstance(names, list) and len(names) == count:
        letters = "".join(map(axis_letter, names))
        if "y" in letters and "x" in letters:
            return letters
    if "numChannels" in attributes:  # ImageJ leaves out the axes of size 1.
        keys = {"c": "numChannels", "z": "numSlices", "t": "numFrames"}
        letters = "xy" + "".join(axis for axis, key in keys.items() if attributes.get(key, 1) > 1)
        if len(letters) == count:
            return letters
    if count > 3 and attributes["dimensions"][3] > 1:
        notes.append("Its axes have no names, so the fourth is taken for channels.")
    return "xyzct".ljust(count, "?")[:count]


def _resolution(attributes: Metadata, letters: str) -> tuple[list[float], list[Any]]:
    viewer = attributes.get("pixelResolution")
    if isinstance(viewer, Mapping):
        sizes, unit = viewer.get("dimensions"), viewer.get("unit")
    elif viewer is not None:
        sizes, unit = viewer, attributes.get("units", attributes.get("unit"))
    elif "pixelWidth" in attributes:
        by_letter = {"x": "pixelWidth", "y": "pixelHeight", "z": "pixelDepth"}
        sizes = [attributes.get(by_letter.get(letter, ""), 1) for letter in letters]
        unit = attributes.get("xUnit", attributes.get("unit"))
    else:
        sizes, unit = attributes.get("resolution"), attributes.get("units", attributes.get("unit"))
    steps = _for_each_axis(sizes, letters, 1)
    if not steps:
        return [1.0] * len(letters), [None] * len(letters)
    units = _spread(unit, letters, None) if isinstance(unit, list) else [unit] * len(letters)
    return steps, units


def _for_each_axis(values: Any, letters: str, default: float) -> list[float] | None:
    if not isinstance(values, list) or not values:
        return None
    return numbers(_spread(values, letters, default), len(letters))


def _spread(values: Sequence[Any], letters: str, default: Any) -> list[Any]:
    """Return a value for each axis, from a list that may have them only for the axes of space."""
    if len(values) == len(letters):
        return list(values)
    remaining = iter(values)
    return [next(remaining, default) if letter in "xyz" else default for letter in letters]


def bigdataviewer_attributes(image: StoreFolder, notes: list[str]) -> dict[str, Any]:
    """Return the voxel size and place of a view, from the XML file beside its container."""
    view = _VIEW.search(str(image).replace("\\", "/"))
    ancestors = [folder for folder, _ in image.ancestors(view[0].count("/") + 2)] if view else []
    if not view or len(ancestors) < 3:
        return {}
    container, home = ancestors[-2:]
    name = f"{container.name.rpartition('.')[0]}.xml"
    text = home.probe(name)
    if text is None:
        return {}
    with reading(home.child(name)):
        return _read_view(ElementTree.fromstring(text), int(view[1]), int(view[2]), notes)


def _read_view(
    root: ElementTree.Element, setup: int, timepoint: int, notes: list[str]
) -> dict[str, Any]:
    size = root.find(f".//ViewSetup[id='{setup}']/voxelSize")
    steps = numbers(size.findtext("size", "").split(), 3) if size is not None else None
    if size is None or not steps:
        return {}
    view = f".//ViewRegistration[@setup='{setup}'][@timepoint='{timepoint}']"
    for affine in root.iterfind(f"{view}/ViewTransform/affine"):
        values = numbers((affine.text or "").split(), 12) or []
        # One that only scales repeats the voxel size.
        if any(value for index, value in enumerate(values) if index not in (0, 5, 10)):
            notes += left_out_notes(["BigDataViewer's registration"])
    return {"pixelResolution": {"dimensions": steps, "unit": size.findtext("unit")}}
