"""Reads a Zarr array that is no part of an OME-Zarr image, as funlib, CREMI or xarray store one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._units import to_nanometres
from ..volume import COLOUR_SIZES, VolumeData
from ._header import sizes_from_attributes
from ._ngff import cosem_grid
from ._stored_levels import Axis, Grid, StoredLevel, axis_letter, numbers, open_levels
from ._zarr_node import Node, read_node

_MOST_COORDINATES = 2**22
_SIZE_KEYS = ("element_size_um", "voxel_size", "resolution")


def open_plain_array(node: Node) -> VolumeData:
    attributes = node.attributes
    names = _axis_names(node)
    notes: list[str] = []
    grid = cosem_grid(attributes.get("transform"))
    if not grid or len(grid) != len(node.shape):
        letters = "".join(map(axis_letter, names)) if names else _usual_letters(node)
        grid = _grid_of_attributes(attributes, letters)
        if names and not any(axis.unit for axis in grid):
            pairs = zip(names, grid, node.shape, strict=True)
            grid = [_with_coordinates(node, *described, notes) for described in pairs]
    if attributes.get("scale_factor", 1) != 1 or attributes.get("add_offset", 0) != 0:
        notes.append("Its values are read as they are stored, without scale_factor and add_offset.")
    level = StoredLevel(node.open_array(), node.folder, grid)
    is_rgb = level.letters.endswith("c") and level.channel_count in COLOUR_SIZES
    return open_levels([level], "Zarr", is_rgb=is_rgb, notes=notes)


def _axis_names(node: Node) -> list[str]:
    """Return the names of the axes, if they tell which are y and x."""
    for names in (
        node.metadata.get("dimension_names"),
        node.attributes.get("_ARRAY_DIMENSIONS"),
        node.attributes.get("axis_names"),
    ):
        fits = isinstance(names, list) and len(names) == len(node.shape)
        if fits and {"y", "x"} <= set(map(axis_letter, names or ())):
            return list(map(str, names or ()))
    return []


def _usual_letters(node: Node) -> str:
    shape = node.shape
    if len(shape) > 3 and shape[-1] in (1, *COLOUR_SIZES):
        usual = "zyxc"
    elif len(shape) == 4 and shape[1] > 1 and sizes_from_attributes(node.attributes):
        usual = "czyx"  # funlib puts channels first, and gives them no size.
    else:
        usual = "zyx"
    return usual[len(usual) - min(len(shape), len(usual)) :].rjust(len(shape), "?")


def _grid_of_attributes(attributes: Mapping[str, Any], letters: str) -> Grid:
    """Read the voxel size and ``offset``, which list the axes of space in the array's order."""
    in_space = [letter for letter in letters if letter in "zyx"]
    if len(in_space) < 3:
        in_space.insert(0, "z")
        attributes = {key: _with_depth(key, value) for key, value in attributes.items()}
    sizes = list(sizes_from_attributes(attributes).values()) or [None] * 3
    offsets = numbers(attributes.get("offset"), 3) or [0.0] * 3
    units = attributes.get("units", attributes.get("unit", "nm"))
    units = units if isinstance(units, list) else [units] * 3

    axes = {}
    for letter, size, offset, unit in zip(in_space, sizes, offsets, [*units, *"???"], strict=False):
        if size:
            axes[letter] = Axis(letter, size, offset * (to_nanometres(1, unit) or 1), "nm")
        else:
            axes[letter] = Axis(letter, 1, offset)
    grid = [axes.pop(letter, Axis(letter)) for letter in letters]
    if "?" in letters and "z" in axes:  # An axis such as "section" stands for z.
        grid[letters.rindex("?")] = axes["z"]
    return grid


def _with_depth(key: str, value: Any) -> Any:
    """Fill a list for y and x up with a z that says nothing."""
    is_pair = isinstance(value, list) and len(value) == 2
    return [0, *value] if is_pair and key in (*_SIZE_KEYS, "offset", "units") else value


def _with_coordinates(node: Node, name: str, axis: Axis, size: int, notes: list[str]) -> Axis:
    """Take an axis from xarray's coordinates, which are an array of its name beside the image."""
    group = node.folder.parent()
    if axis.letter not in "zyx" or group is None or not 1 < size <= _MOST_COORDINATES:
        return axis
    beside = read_node(group.child(name), node.metadata.get("zarr_format"))
    if beside is None or not beside.is_array or beside.shape != (size,):
        return axis
    places = np.asarray(beside.open_array()[:])
    if places.dtype.kind not in "iuf" or not np.isfinite(places).all():
        return axis
    steps = np.diff(places.astype(float))
    step = float(steps.mean())
    if not np.allclose(steps, step, rtol=0.01, atol=0):
        notes.append(f"Its coordinates along {name} are uneven, so their mean step is taken.")
    unit = beside.attributes.get("units", beside.attributes.get("unit"))
    return Axis(axis.letter, step, float(places[0]), unit)
