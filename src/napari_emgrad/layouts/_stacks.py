"""Tiles whose files hold several planes, each of which goes into a section of its own."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path

from .._errors import EmgradError
from ..formats import TIFF_SUFFIXES, OmeImage, read_ome_images
from ..volume import channel_index
from ._tile_list import NeedsOptions
from ._tile_source import PAGES, Stamp, count_planes, stamp_of_path

_HEADERS_KEPT = 2**15  # so that following an acquisition reads only the new ones


def ome_images(files: Iterable[Path]) -> list[OmeImage]:
    """Return the images in these files. One header for many files is read just once."""
    wanted = dict.fromkeys(path for path in files if path.suffix.lower() in TIFF_SUFFIXES)
    described: set[Path] = set()
    images: list[OmeImage] = []
    for path in wanted:
        if path not in described:
            found = _images_in_header(path, stamp_of_path(path))
            new = (image for image in found if image.file not in described)
            images += [image for image in new if not wanted.keys().isdisjoint(image.files)]
            described.update(*(image.files for image in found))
    return images


@lru_cache(_HEADERS_KEPT)
def _images_in_header(path: Path, stamp: Stamp | None) -> list[OmeImage]:
    try:
        return read_ome_images(path)
    except EmgradError:  # The pixels may still be readable, and otherwise their reader says why.
        return []


def choose_channel(names: Sequence[str], wanted: str | None, where: object) -> str:
    """Return the channel that the user wants, or else the first."""
    index = 0 if wanted is None else channel_index(names, wanted)
    if index is None:
        raise NeedsOptions(f"{where}: has no channel {wanted}. Choose from {', '.join(names)}.")
    return names[index]


def channels_of_image(image: OmeImage) -> list[str]:
    """Return the names of an image's channels, or none if they are really its slices."""
    _, times, depths = (max(indices) + 1 for indices in zip(*image.pages, strict=True))
    # Files written from a 3D array often call its first axis "channel".
    if times == depths == 1 and not any(image.channels):
        return []
    return _numbered(image.channels)


def _numbered(names: Sequence[str]) -> list[str]:
    return [name or str(number) for number, name in enumerate(names)]


def planes_of_image(image: OmeImage, channel: str | None) -> dict[int, str]:
    """Return the name, as `open_tile` takes it, of each plane of one channel, by its depth."""
    _, times, depths = (max(indices) + 1 for indices in zip(*image.pages, strict=True))
    if times > 1 and depths > 1:
        raise EmgradError(
            f"{image.file}: has both times and depths. Save one time point by itself."
        )
    if not channels_of_image(image) and channel is None:
        pages = {index: page for (index, _, _), page in image.pages.items()}
    else:
        names = _numbered(image.channels)
        chosen = names.index(choose_channel(names, channel, image.file))
        pages = {t + z: page for (c, t, z), page in image.pages.items() if c == chosen}
    return {depth: f"{file / PAGES}#{page}" for depth, (file, page) in pages.items()}


def planes_of_files(files: Sequence[Path], channel: str | None) -> dict[Path, dict[int, str]]:
    """Return the planes of each file. One that continues another file's image has none."""
    planes: dict[Path, dict[int, str]] = {}
    for image in ome_images(files):
        if planes.get(image.file):
            raise EmgradError(
                f"{image.file}: holds several images, but its name places only one tile. "
                "Save each image by itself."
            )
        planes |= {file: {} for file in image.files if file not in planes}
        planes[image.file] = planes_of_image(image, channel)
    return {path: planes[path] if path in planes else _plain_planes(path) for path in files}


def _plain_planes(path: Path) -> dict[int, str]:
    try:
        depth = count_planes(path.parent, path.name)
    except EmgradError:
        return {0: str(path)}  # the archive reports the file as a hole
    return {plane: f"{path}#{plane}" for plane in range(depth)}


def first_sections(layers: Iterable[tuple[int, dict[int, str]]]) -> dict[int, int]:
    """Given each stack's layer and planes, return the section at which each layer starts."""
    depths: dict[int, int] = {}
    for layer, planes in layers:
        depths[layer] = max(depths.get(layer, 0), max(planes, default=-1) + 1)
    starts = {}
    section = 0
    for layer in sorted(depths):
        starts[layer] = section
        section += depths[layer]
    return starts
