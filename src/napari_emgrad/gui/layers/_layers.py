"""Makes the arrays and keywords of a layer from a volume, and finds that volume again."""

from math import prod
from typing import Any

import numpy as np

from ...archive import contrast_limits_of
from ...volume import Channel, LazyArray, VolumeData, as_dask, overview, split_channels
from ._placement import translation_to
from ._progressive import hand_over, progressive

LayerData = tuple[Any, dict[str, Any], str]
"""The arrays, keywords and type of a layer, as napari takes them from a plugin."""

# napari's 3D view loads the whole last level into one texture.
_LONGEST_TEXTURE_SIDE = 2048
_MOST_TEXTURE_VOXELS = 2**25
# The canvas works in float32, which cannot tell pixels apart much further out.
_FARTHEST_ORIGIN = 2**19
_CHANNEL_COLORMAPS = ("magenta", "green", "cyan", "yellow", "red", "blue")


def all_layers(data: VolumeData) -> list[LayerData]:
    """Make a layer of each channel of a volume, and of each label image that is stored with it."""
    layers = []
    for index, part in enumerate(split_channels(data)):
        if part.holds_labels:
            layers.append(_labels_layer(part))
            continue
        levels, options, kind = layer_data(part)
        if data.channels:
            options |= {"blending": "additive", "colormap": _colormap(data.channels[index], index)}
        layers.append((levels, options, kind))
    return layers + [_labels_layer(labels) for labels in data.label_images]


def layer_data(data: VolumeData) -> LayerData:
    """Make an image layer of a volume, or of its first channel.

    Call it off the GUI thread, as it reads a sample.
    """
    data = split_channels(data)[0]
    options: dict[str, Any] = {
        "multiscale": True,
        "rgb": data.source.is_colour,
        "contrast_limits": contrast_limits_of(data),
    }
    return display_levels(data), options | _shared_options(data), "image"


def _labels_layer(data: VolumeData) -> LayerData:
    levels = label_levels(data)
    return levels, {"multiscale": isinstance(levels, list)} | _shared_options(data), "labels"


def _shared_options(data: VolumeData) -> dict[str, Any]:
    channel = data.chosen_channel
    options: dict[str, Any] = {
        "name": f"{data.name} {channel.name}" if channel else data.name,
        "cache": False,  # We keep a bounded one, and napari's would hold half-loaded views.
        "axis_labels": ("z", "y", "x"),
    }
    position = shown_position(data)
    if position.any():
        options["translate"] = tuple(position * (data.voxel_size or 1))
    return options | size_options(data)


def _colormap(channel: Channel, index: int) -> str:
    if channel.colour:
        return f"#{channel.colour.lower()}"  # napari fades from black to it.
    return _CHANNEL_COLORMAPS[index % len(_CHANNEL_COLORMAPS)]


def display_levels(data: VolumeData) -> list[Any]:
    """Return a volume's levels as progressive arrays, the last small enough for a 3D texture."""
    sources = [level.source for level in data.levels]
    coarsest = sources[-1].shape[:3]
    if max(coarsest) > _LONGEST_TEXTURE_SIDE or prod(coarsest) > _MOST_TEXTURE_VOXELS:
        sources.append(overview(sources[-1], data.holds_labels))
    return [as_dask(source, data) for source in progressive(sources)]


def label_levels(data: VolumeData) -> Any:
    """Return the data for a Labels layer: a list of levels, or one array if there is only one.

    In a list of one, napari would take the planes for levels.
    """
    levels = display_levels(data)
    return levels if len(levels) > 1 else as_dask(data.levels[0].source, data)


def size_options(data: VolumeData) -> dict[str, Any]:
    """Return the keywords that give a layer the volume's voxel size, if that is known."""
    return {"scale": data.voxel_size, "units": ("nm",) * 3} if data.voxel_size else {}


def opened_data(layer: Any) -> VolumeData | None:
    """Return the volume behind a layer that this plugin made. Any other layer has none."""
    finest = layer.data[0] if getattr(layer, "multiscale", False) else None
    if not isinstance(finest, LazyArray):
        return None
    data = finest.window.volume_data
    # Whatever a widget reaches through its viewer comes in a proxy, which is no dataclass.
    return getattr(data, "__wrapped__", data)


def replace_levels(viewer: Any, layer: Any, data: VolumeData, levels: list[Any]) -> Any:
    """Show a later state of a volume in its layer, with each voxel where it was on the canvas.

    Returns the layer, which is a new one if the type or the channels of the voxels have changed.
    """
    earlier = layer.data[0].window
    shift = np.subtract(earlier.volume_data.origin, data.origin)
    translate = translation_to(layer, layer.data_to_world(-shift))
    same_channels = earlier.source.channel_shape == data.source.channel_shape
    if earlier.dtype != data.source.dtype or not same_channels:
        return _replace_layer(viewer, layer, levels, translate=translate, rgb=data.source.is_colour)
    hand_over(earlier.source, levels[0].window.source, shift.tolist())
    layer.data = levels
    if shift.any():
        layer.translate = translate
    return layer


def _replace_layer(viewer: Any, layer: Any, levels: list[Any], **options: Any) -> Any:
    from ._safe_removal import make_removal_safe  # It needs Qt, which the reader does not.

    kept = {name: getattr(layer, name) for name in ("name", "scale", "units", "affine")}
    new_layer = viewer.add_image(levels, multiscale=True, cache=False, **kept, **options)
    make_removal_safe(viewer, layer)
    viewer.layers.remove(layer)
    return new_layer


def shown_position(data: VolumeData) -> np.ndarray:
    """Leave a position that the canvas can draw as it is, and wrap any other into that range."""
    position = np.array(data.position)
    return position - 2 * _FARTHEST_ORIGIN * (
        (position + _FARTHEST_ORIGIN) // (2 * _FARTHEST_ORIGIN)
    )
