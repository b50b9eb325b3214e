"""The metadata of an OME-Zarr image, in the versions 0.1 to 0.6. Its specification is NGFF."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..volume import COLOUR_SIZES, Channel
from ._header import RECORD_KEY, hex_colour, recorded_channels
from ._stored_levels import Axis, Grid, axis_letter, numbers

Metadata = Mapping[str, Any]

RGB_CHANNELS = (
    Channel("red", "FF0000"),
    Channel("green", "00FF00"),
    Channel("blue", "0000FF"),
    Channel("alpha", "FFFFFF"),
)
"""How ``omero`` says that channels are colour."""

_LETTER_OF_TYPE = {"channel": "c", "time": "t"}


class Placement(NamedTuple):
    """A scale and then a translation, with one number for each axis."""

    scale: np.ndarray
    translation: np.ndarray
    left_out: tuple[str, ...] = ()
    """The kinds of the transforms that these cannot express."""

    def then(self, later: "Placement") -> "Placement":
        translation = self.translation * later.scale + later.translation
        return Placement(self.scale * later.scale, translation, self.left_out + later.left_out)


def ome_attributes(attributes: Metadata) -> Metadata:
    """Return the part of a group's attributes that is NGFF's. Some writers leave a part outside."""
    inner = attributes.get("ome")
    return {**attributes, **inner} if isinstance(inner, Mapping) else attributes


def dataset_grid(
    multiscale: Metadata, dataset: Metadata, axis_count: int
) -> tuple[Grid, tuple[str, ...]]:
    """Return the axes of one level, and the kinds of the transforms that they leave out."""
    transforms = dataset.get("coordinateTransformations") or []
    if not transforms and (grid := cosem_grid(dataset.get("transform"))):
        return grid, ()
    axes: Sequence[Any]
    if "coordinateSystems" in multiscale:
        axes, shared = _system_and_placement(multiscale, transforms)
    else:
        axes = multiscale.get("axes") or "tczyx"[-axis_count:]
        shared = compose(multiscale.get("coordinateTransformations") or [], len(axes))
    axes = [axis if isinstance(axis, Mapping) else {"name": axis} for axis in axes]
    placement = compose(transforms, len(axes)).then(shared)
    described = zip(_letters(axes), placement.scale, placement.translation, axes, strict=True)
    grid = [
        Axis(letter, float(step), float(start), axis.get("unit"))
        for letter, step, start, axis in described
    ]
    return grid, placement.left_out


def _system_and_placement(
    multiscale: Metadata, transforms: Sequence[Metadata]
) -> tuple[Sequence[Metadata], Placement]:
    """Return the axes in which a level of version 0.6 is shown, and what follows its transforms.

    A level leads into the image's own coordinate system. The image's transforms are no series, but
    lead from there into others. So one is followed only if there is no choice.
    """
    systems = {system["name"]: system["axes"] for system in multiscale["coordinateSystems"]}
    own = _system_name(transforms[-1].get("output")) if transforms else None
    own = own if own in systems else next(iter(systems))
    axes = systems[own]
    ways = multiscale.get("coordinateTransformations") or []
    ways = [way for way in ways if way.get("type") != "identity"]
    if len(ways) == 1 and _system_name(ways[0].get("input")) in (own, None):
        target = systems.get(_system_name(ways[0].get("output")) or own, [])
        placement = compose(ways, len(axes))
        if _letters(target) == _letters(axes) and not placement.left_out:
            return target, placement
    kinds = [
        kind for way in ways for kind in compose([way], len(axes)).left_out or [str(way["type"])]
    ]
    return axes, compose([], len(axes))._replace(left_out=tuple(kinds))


def _system_name(reference: Any) -> Any:
    if isinstance(reference, Mapping):  # With a path, it is a system of another group.
        return reference.get("path") or reference.get("name")
    return reference


def _letters(axes: Sequence[Metadata]) -> list[str]:
    letters = [
        _LETTER_OF_TYPE.get(axis.get("type", "")) or axis_letter(axis.get("name")) for axis in axes
    ]
    in_space = [index for index, axis in enumerate(axes) if axis.get("type") == "space"]
    if not {"y", "x"} <= set(letters):  # Names are free, and then the order counts.
        for index, letter in zip(reversed(in_space), "xyz", strict=False):
            letters[index] = letter
    return letters


def compose(transforms: Sequence[Metadata], axis_count: int) -> Placement:
    """Reduce transforms, applied in their order, to one scale and one translation."""
    placement = Placement(np.ones(axis_count), np.zeros(axis_count))
    for transform in transforms:
        placement = placement.then(_as_placement(transform, axis_count))
    return placement


def _as_placement(transform: Metadata, axis_count: int) -> Placement:
    ones, zeros = np.ones(axis_count), np.zeros(axis_count)
    kind = str(transform.get("type") or next(iter(transform), "identity"))
    if kind == "identity":
        return Placement(ones, zeros)
    if kind == "sequence":
        return compose(transform["transformations"], axis_count)
    values = numbers(transform.get(kind), axis_count)
    if kind == "scale" and values:
        return Placement(np.array([value or 1 for value in values]), zeros)
    if kind == "translation" and values:
        return Placement(ones, np.array(values))
    if kind == "affine" and isinstance(transform.get(kind), list):
        rows = [numbers(row, axis_count + 1) for row in transform[kind]]
        if len(rows) == axis_count and all(rows):
            matrix = np.array(rows)
            scale = matrix.diagonal()
            if np.array_equal(matrix[:, :-1], np.diag(scale)):
                return Placement(scale, matrix[:, -1])
    return Placement(ones, zeros, (kind,))


def cosem_grid(transform: Any) -> Grid | None:
    """Read the attribute ``transform``, which COSEM used before NGFF had its own."""
    if not isinstance(transform, Mapping) or not isinstance(transform.get("axes"), list):
        return None
    count = len(transform["axes"])
    steps = numbers(transform.get("scale"), count)
    starts = numbers(transform.get("translate"), count) or [0.0] * count
    units = transform.get("units")
    if not isinstance(units, list) or len(units) != count:
        units = [None] * count
    if not steps:
        return None
    grid = list(map(Axis, map(axis_letter, transform["axes"]), steps, starts, units))
    lists_x_first = "F" in (transform.get("ordering"), transform.get("order"))
    return grid[::-1] if lists_x_first else grid


def left_out_notes(kinds: Sequence[str]) -> list[str]:
    """Return the note for transforms that are not applied, if there are any."""
    listed = ", ".join(dict.fromkeys(kinds))
    note = f"Its metadata has transforms that are not applied ({listed}), so it is shown as stored."
    return [note] if kinds else []


def omero_channels(attributes: Metadata) -> list[Channel]:
    """Return the names and colours that a group gives its channels."""
    omero = ome_attributes(attributes).get("omero")
    listed = omero.get("channels") if isinstance(omero, Mapping) else None
    if not isinstance(listed, list) or not all(isinstance(item, Mapping) for item in listed):
        return []
    channels = [
        Channel(str(item.get("label") or ""), hex_colour(item.get("color"))) for item in listed
    ]
    # NGFF demands a colour, so our record tells which channels had none.
    recorded = recorded_channels(attributes.get(RECORD_KEY))
    return [
        Channel(name) if colour == "FFFFFF" and Channel(name) in recorded else Channel(name, colour)
        for name, colour in channels
    ]


def says_rgb(attributes: Metadata, channel_count: int) -> bool:
    """Tell whether a group calls its channels red, green, blue and perhaps alpha."""
    names = [channel.name.lower() for channel in omero_channels(attributes)]
    return (
        channel_count in COLOUR_SIZES
        and names == [channel.name for channel in RGB_CHANNELS[:channel_count]]
        and not recorded_channels(attributes.get(RECORD_KEY))
    )
