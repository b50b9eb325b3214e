"""`render_view`, which draws one picture without a display, and saving such a picture."""

import warnings
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from .._defaults import BLOCK_CACHE, OPACITY, PICTURE_SIZE, RENDER_MODE
from .._errors import EmgradError, EmgradWarning, warn, writing
from .._units import format_shape, parse_bytes
from ..formats import (
    TIFF_SUFFIXES,
    PathLike,
    absolute,
    check_destination,
    encode_record,
    make_record,
    staged,
)
from ..jobs import Job, Progress
from ..kernels.raycast import INSIDE
from ..volume import COLOUR_SIZES, Volume, VolumeData, as_volume_data, require_no_channels
from ._arguments import checked_style, checked_view
from ._renderer import Renderer, Status
from ._style import LARGEST_FLOAT, RenderStyle, flags_of, hatching, value_range
from ._view import parse_numbers

_PATIENCE_SECONDS = 0.2
_WORK_BYTES_PER_PIXEL = 80
_MOST_PROBLEMS_REPORTED = 10
# Gaps are filled with the largest float, so a value beyond this was interpolated from a gap.
_LARGEST_REAL_VALUE = LARGEST_FLOAT * 1e-8


def render_view(
    volume: Any,
    *,
    direction: Sequence[float] = (1, 0, 0),
    up: Sequence[float] | None = None,
    size: Sequence[int] = PICTURE_SIZE,
    mode: str = RENDER_MODE,
    center: Sequence[float] | None = None,
    pixel_size: float | None = None,
    perspective: float = 0,
    box: Sequence[Sequence[float]] | None = None,
    normal: Sequence[float] | None = None,
    thickness: float | None = None,
    contrast_limits: Sequence[float] | None = None,
    opacity: Sequence[Sequence[float]] = OPACITY,
    opacity_depth: float | None = None,
    memory: int | str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Draw a 3D view of a volume of any size, reading only the blocks that the rays reach.

    No display is needed. The default view is that of napari in 2D: along z, with y down and x to
    the right. Gaps between tiles, and NaN, are left out.

    Vectors are ``(z, y, x)`` in physical space, so they take the voxel size into account. Lengths
    are in *x pixels*: multiples of the width of a full-resolution voxel.

    Parameters
    ----------
    volume : Volume or array_like
        The volume, with axes ``(z, y, x)`` and then any colour.
    direction : sequence of 3 float, default (1, 0, 0)
        The direction in which the camera looks.
    up : sequence of 3 float, optional
        The direction of the picture's top. By default -y, or -z when the camera looks along y.
    size : sequence of 2 int, default (512, 512)
        The height and width of the picture, from 1 to 8192 pixels.
    mode : {"max", "min", "translucent", "slice"}, default "max"
        What a pixel shows: the brightest or the darkest value along its ray, the light that the
        ray gathers in translucent tissue, or the value on one plane.
    center : sequence of 3 float, optional
        The point in the middle of the picture, in voxels. By default the middle of the volume, or
        of `box`.
    pixel_size : float, optional
        The side of a pixel of the picture, in x pixels. By default everything just shows.
    perspective : float, default 0
        The vertical field of view, up to 120 degrees, or 0 for parallel rays.
    box : sequence of 2 sequences of 3 float, optional
        Show only the voxels from the first ``(z, y, x)`` up to, but not including, the second.
    normal : sequence of 3 float, optional
        The normal of the plane through `center`, which ``"slice"`` shows. By default the plane
        faces the camera.
    thickness : float, optional
        In the other modes, show only a slab of this many x pixels about that plane.
    contrast_limits : sequence of 2 float, optional
        A low and a high value, to which the volume's values are clipped. By default nothing is
        clipped, except that ``"translucent"`` takes limits from a sample of the volume, or 0 and
        255 for 8 bits.
    opacity : sequence of pairs of float, default ((0, 0), (1, 1))
        For ``"translucent"``, the points of a curve. Each is a share of the way between the
        contrast limits, and the opacity of that value. Both run from 0 to 1.
    opacity_depth : float, optional
        The thickness that has that opacity, in x pixels. By default a tenth of the volume's
        shortest side.
    memory : int or str, optional
        The memory limit in bytes, or as text like ``"2GB"``. The block cache gets a third of it.
        By default the cache has 512 MB.
    workers : int, optional
        The number of threads. By default one for each core.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the job.

    Returns
    -------
    numpy.ndarray
        The picture, with the volume's own values and type, and 0 where rays miss the volume. For
        ``"translucent"`` it is 8-bit RGB on black.

    Raises
    ------
    EmgradError
        If an argument is out of range, or the picture does not fit in memory.

    Warns
    -----
    EmgradWarning
        If the view is drawn coarser in order to fit in the cache, or if blocks cannot be read.
        Those are hatched.

    References
    ----------
    M. Hadwiger, J. Beyer, W.-K. Jeong and H. Pfister, "Interactive Volume Exploration of Petascale
    Microscopy Data Streams Using a Visualization-Driven Virtual Memory Approach", IEEE TVCG 18(12),
    2012.

    Examples
    --------
    A maximum projection along z finds a bright voxel in any section. A slice shows only its own.

    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> volume = np.zeros((5, 2, 3), np.uint8)
    >>> volume[0, 0, 0] = 70
    >>> volume[4, 1, 2] = 200
    >>> eg.render_view(volume, size=(2, 3)).tolist()
    [[70, 0, 0], [0, 0, 200]]
    >>> eg.render_view(volume, size=(2, 3), mode="slice", center=(4, 0.5, 1)).tolist()
    [[0, 0, 0], [0, 0, 200]]
    """
    data = as_volume_data(volume)
    if data.source.channels not in COLOUR_SIZES:  # Three or four are drawn as red, green and blue.
        require_no_channels(data, "to draw")
    elif data.channels:
        names = ", ".join(channel.name for channel in data.channels[:3])
        warn(f"Only {names} are drawn, as red, green and blue. Choose one with --channel.")
    job = Job(memory, workers, progress)
    view = checked_view(
        data,
        direction=direction,
        up=up,
        size=size,
        center=center,
        pixel_size=pixel_size,
        perspective=perspective,
        box=box,
        normal=normal,
        thickness=thickness,
    )
    style = checked_style(data, mode, contrast_limits, opacity, opacity_depth)
    height, width = view.size
    job.require(data.source.name, _WORK_BYTES_PER_PIXEL * height * width, "a picture")
    cache_bytes = parse_bytes(BLOCK_CACHE) if memory is None else job.free_bytes // 3

    with closing(Renderer(data, cache_bytes, cache_bytes // 2, job.workers)) as renderer:
        renderer.show(view, style)
        pixels = final_pixels(renderer, job)
        status = renderer.status
    for message in _warnings(data, status):
        warnings.warn(message, EmgradWarning, stacklevel=2)

    source = data.source
    if mode == "translucent":
        return style.shade(pixels, source.is_colour)
    return _in_volume_type(pixels, style, source.dtype, source.is_colour)


def final_pixels(renderer: Renderer, job: Job) -> np.ndarray:
    """Load and draw until the view that the renderer shows is complete."""
    while True:
        is_loaded = renderer.load(_PATIENCE_SECONDS)
        status = renderer.status
        job.report("Rendering", status.used, max(status.used + status.pending, 1))
        if is_loaded:
            pixels = renderer.finish(renderer.cpu)
            if pixels is not None:
                return pixels


def _warnings(data: VolumeData, status: Status) -> list[str]:
    messages = list(status.problems[:_MOST_PROBLEMS_REPORTED])
    if status.bias:
        messages.append(
            f"{data.source.name}: this view does not fit in the cache, and is drawn from voxels "
            f"of {format_shape(status.factor)}. Raise --memory, or give a box or a thickness."
        )
    return messages


def _in_volume_type(
    pixels: np.ndarray, style: RenderStyle, dtype: np.dtype, is_colour: bool
) -> np.ndarray:
    """Turn what the rays found into the volume's own type, with holes hatched in white."""
    flags = flags_of(pixels)
    values = pixels[..., :3] if is_colour else pixels[..., 0]
    values = values.clip(*style.limits)
    values[(flags & INSIDE) == 0] = 0
    if dtype.kind == "f":
        values[abs(values) > _LARGEST_REAL_VALUE] = 0
    else:
        # As a float, the largest 64-bit integer is rounded up to one that the type cannot hold.
        _, largest = value_range(dtype)
        values = np.rint(values).clip(max=np.nextafter(largest + 1, 0))
    picture = values.astype(dtype)
    rows, columns = hatching(flags)
    if len(rows):
        picture[rows, columns] = picture.max() + 1 if dtype.kind == "f" else np.iinfo(dtype).max
    return picture


def render_to_file(data: VolumeData, where: PathLike, overwrite: bool, **options: Any) -> None:
    """Save the picture that `render_view` draws with these options.

    A PNG is stretched to 8 bits if contrast limits are given, or if it cannot hold the values.
    """
    path = picture_path(data, where, overwrite)
    picture = render_view(Volume(data), **options)
    # A translucent picture has had its limits applied.
    limits = None if options.get("mode") == "translucent" else options.get("contrast_limits")
    fits_png = picture.dtype == np.uint8 or (picture.dtype == np.uint16 and picture.ndim == 2)
    if path.suffix.lower() == ".png" and (limits or not fits_png):
        ends = parse_numbers("contrast_limits", limits or (picture.min(), picture.max()), 2)
        picture = np.rint(np.interp(picture, ends, (0, 255))).astype(np.uint8)
    write_picture(path, picture, data)


def picture_path(data: VolumeData, where: PathLike, overwrite: bool) -> Path:
    """Return the absolute path for a picture of a volume, or raise if it may not be written."""
    (path,) = absolute(where)
    if path.suffix.lower() not in (".png", *TIFF_SUFFIXES):
        raise EmgradError(f"{path}: its ending names no picture format. Use .png or .tif.")
    check_destination(path, list(data.input_paths()), 0, folder=False, overwrite=overwrite)
    return path


def write_picture(path: Path, picture: np.ndarray, data: VolumeData) -> None:
    """Save a picture of a volume as PNG or TIFF, according to the ending of `path`."""
    import tifffile
    from PIL import Image, PngImagePlugin

    # The record marks the picture as ours. One that is not is moved aside, and never deleted.
    record = encode_record(make_record(data) | {"voxel_size": None})
    with staged(path, last_check=lambda: None) as new, writing(path):
        if path.suffix.lower() == ".png":
            text = PngImagePlugin.PngInfo()
            text.add_text("Description", record)
            Image.fromarray(picture).save(new, "png", pnginfo=text)
        else:
            photometric = "rgb" if picture.ndim == 3 else "minisblack"
            tifffile.imwrite(
                new, picture, photometric=photometric, description=record, metadata=None
            )
