"""What the samples of a TIFF page mean, and how they become grey or colour pictures."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from .._errors import SeveralPicturesError, UnknownFormatError, damaged
from ..geometry import Box
from ..volume import Source
from ._colour_models import (
    FULL_RANGE,
    LUMA_WEIGHTS,
    from_cmyk,
    from_grey_with_alpha,
    from_premultiplied,
    from_ycbcr,
)
from ._imagej import has_value_function, holds_shifted_int16
from ._orientation import ORIENTATION_TAG, UPRIGHT, Orientation, Turned, orientation_of
from ._tiff_page import Page, decodes_to_rgb, stored_samples

Conversion = Callable[[np.ndarray], np.ndarray]

_PHOTOMETRIC_TAG = 262
_INK_SET_TAG = 332
_LUMA_WEIGHTS_TAG = 529
_RANGE_TAG = 532
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_WORK_BYTES_PER_SAMPLE = 16  # Colours are converted through a few arrays of float32.

_SHARE_OF_GREY_RAMP = 0.75
_LARGEST_SMOOTH_STEP = 16
_LEAST_VIVID = 32

_TABLE_NOTE = (
    "The colour table (palette) is taken for a way of showing the values, and is left out. "
    "If its colours are the picture, save it as RGB."
)
_INVERTED_NOTE = (
    "The header says to show the values inverted, with 0 as white. They are read as stored."
)
_FUNCTION_NOTE = "ImageJ's calibration of the grey values is not applied. They are read as stored."


class Meaning(NamedTuple):
    """How the stored samples of a page lead to its pictures."""

    conversions: tuple[Conversion, ...] = ()
    picture_count: int = 1
    """More than one if each sample of a pixel belongs to a grey picture of its own."""
    orientation: Orientation = UPRIGHT
    notes: tuple[str, ...] = ()

    def picture(self, samples: Source, index: int = 0) -> Source:
        """Return one of the pictures in the `stored_samples` of a page."""
        source = samples.one_channel(index) if self.picture_count > 1 else samples
        for conversion in self.conversions:
            source = _Converted(source, conversion)
        return source if self.orientation == UPRIGHT else Turned(source, self.orientation)


def page_source(page: Page, name: str | None = None) -> Source:
    """Open a page that is one picture, which messages call `name` or else by its file."""
    assert page.keyframe is not None
    samples = stored_samples(page, name)
    meaning = meaning_of(page.keyframe)
    if meaning.picture_count > 1:
        raise SeveralPicturesError(
            f"{samples.name}: holds {meaning.picture_count} grey planes or channels, where one "
            "picture is needed. Open this file by itself, or save each of them separately."
        )
    return meaning.picture(samples)


def meaning_of(page: tifffile.TiffPage) -> Meaning:
    """Interpret the tags of a page, while its file is open."""
    # tifffile takes an absent tag for "0 is white", which no writer means by leaving it out.
    is_stated = _PHOTOMETRIC_TAG in page.tags or page.photometric != PHOTOMETRIC.MINISWHITE
    model = page.photometric if is_stated else PHOTOMETRIC.MINISBLACK
    count = page.samplesperpixel
    if page.parent.is_lsm:  # Zeiss calls its fluorescence channels RGB.
        meaning = Meaning(picture_count=count)
    elif model in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE):
        meaning = _grey(page, white_is_zero=model == PHOTOMETRIC.MINISWHITE)
    elif model == PHOTOMETRIC.PALETTE:
        meaning = _palette(page)
    elif model == PHOTOMETRIC.RGB:
        meaning = _rgb(page) if count >= 3 else Meaning(picture_count=count)
    elif model == PHOTOMETRIC.YCBCR:
        meaning = _ycbcr(page) if count >= 3 else Meaning(picture_count=count)
    elif model == PHOTOMETRIC.SEPARATED and count >= 4 and page.tags.valueof(_INK_SET_TAG, 1) == 1:
        meaning = Meaning((from_cmyk,), notes=_left_out(count - 4))
    else:
        meaning = _other_model(page)

    imagej = page.parent.imagej_metadata
    if imagej and holds_shifted_int16(imagej, page.dtype):
        meaning = meaning._replace(conversions=(_shift_to_int16, *meaning.conversions))
    elif imagej and has_value_function(imagej):
        meaning = meaning._replace(notes=(*meaning.notes, _FUNCTION_NOTE))
    orientation = orientation_of(page.tags.valueof(ORIENTATION_TAG))
    return meaning._replace(orientation=orientation)


def _grey(page: tifffile.TiffPage, white_is_zero: bool) -> Meaning:
    count = page.samplesperpixel
    has_alpha = count == 2 and any(extra in _ALPHAS for extra in page.extrasamples)
    meaning = Meaning(_with_alpha(page)) if has_alpha else Meaning(picture_count=count)
    # tifffile marks each array of booleans like this, and True must stay 1.
    if not white_is_zero or (page.bitspersample == 1 and page.software == "tifffile.py"):
        return meaning
    assert page.dtype is not None
    # In ImageJ this is an "inverting LUT", as on masks whose objects are 255.
    if page.parent.is_imagej or page.dtype.kind not in "biu" or has_alpha:
        return meaning._replace(notes=(_INVERTED_NOTE,))
    white = -1 if page.dtype.kind == "i" else 2**page.bitspersample - 1
    return meaning._replace(conversions=(partial(np.subtract, white),))


def _with_alpha(page: tifffile.TiffPage) -> tuple[Conversion, ...]:
    """Return the steps that give RGBA, for a page whose last sample is alpha."""
    steps: list[Conversion] = [from_grey_with_alpha] if page.samplesperpixel == 2 else []
    if EXTRASAMPLE.ASSOCALPHA in page.extrasamples[:1]:
        steps.append(from_premultiplied)
    return tuple(steps)


def _rgb(page: tifffile.TiffPage) -> Meaning:
    count = page.samplesperpixel
    has_alpha = count > 3 and EXTRASAMPLE.UNSPECIFIED not in page.extrasamples[:1]
    kept = 4 if has_alpha else 3
    steps: list[Conversion] = [partial(_first_samples, kept)] if count > kept else []
    return Meaning((*steps, *_with_alpha(page)), notes=_left_out(count - kept))


def _left_out(count: int) -> tuple[str, ...]:
    note = f"Each pixel has {count} extra sample(s) besides its colour, which are left out."
    return (note,) if count else ()


def _ycbcr(page: tifffile.TiffPage) -> Meaning:
    rgb = _rgb(page)
    if decodes_to_rgb(page):
        return rgb
    if page.is_subsampled or page.dtype != np.uint8:
        raise _unreadable(page, "YCbCr that is subsampled or not of 8 bits")
    weights = _fractions(page, _LUMA_WEIGHTS_TAG, LUMA_WEIGHTS)
    codes = _fractions(page, _RANGE_TAG, FULL_RANGE)
    if not weights[1] or 0 in np.diff(codes)[::2]:
        raise damaged(page.parent.filehandle.path, "has impossible YCbCr coefficients")
    convert = partial(from_ycbcr, weights=weights, codes=codes)
    return rgb._replace(conversions=(convert, *rgb.conversions))


def _fractions(page: tifffile.TiffPage, code: int, usual: tuple[float, ...]) -> tuple[float, ...]:
    numbers = page.tags.valueof(code, ())
    if len(numbers) != 2 * len(usual):
        return usual
    return tuple(top / bottom for top, bottom in zip(numbers[::2], numbers[1::2], strict=True))


def _palette(page: tifffile.TiffPage) -> Meaning:
    """Apply a colour table if it is the picture, and keep the values if it only shows them."""
    if page.colormap is None or page.samplesperpixel > 1:
        return Meaning(picture_count=page.samplesperpixel, notes=(_TABLE_NOTE,))
    table = page.colormap.T[: 2**page.bitspersample].astype(int)
    if table.max() > 255:  # The entries should have 16 bits, but some writers give them 8.
        table >>= 8
    ramp = np.linspace(0, 255, len(table))[:, np.newaxis]
    on_ramp = (np.abs(table - ramp) <= 1).all(axis=1)
    if on_ramp.all():
        return Meaning()
    # These programs measure the values, whatever table they show them through.
    is_measured = page.parent.is_imagej or page.parent.pages.first.is_ome or page.is_sem
    is_grey = not np.ptp(table, axis=1).any()
    is_display = on_ramp.mean() >= _SHARE_OF_GREY_RAMP or _is_smooth(table) or _is_for_labels(table)
    if is_measured or (is_display and not is_grey):
        return Meaning(notes=(_TABLE_NOTE,))
    colours = (table[:, 0] if is_grey else table).astype(np.uint8)
    return Meaning((partial(np.take, colours, axis=0, mode="clip"),))


def _is_smooth(table: np.ndarray) -> bool:
    """Tell a false-colour scale from the colours that were picked for a photograph."""
    return bool(np.abs(np.diff(table, axis=0)).max() <= _LARGEST_SMOOTH_STEP)


def _is_for_labels(table: np.ndarray) -> bool:
    """Such a table has a black background, and a vivid colour for the first object."""
    return not table[0].any() and np.ptp(table[1]) >= _LEAST_VIVID


def _other_model(page: tifffile.TiffPage) -> Meaning:
    model = getattr(page.photometric, "name", f"number {page.photometric}")
    if page.samplesperpixel > 1:
        raise _unreadable(page, f"in the colour model {model}")
    return Meaning(notes=(f"The pixels have the colour model {model}, and are read as grey.",))


def _unreadable(page: tifffile.TiffPage, kind: str) -> UnknownFormatError:
    path = page.parent.filehandle.path
    return UnknownFormatError(f"{path}: its pixels are {kind}. Save the picture as RGB or grey.")


def _first_samples(count: int, pixels: np.ndarray) -> np.ndarray:
    return pixels[..., :count]


def _shift_to_int16(pixels: np.ndarray) -> np.ndarray:
    return (pixels - np.uint16(2**15)).view(np.int16)


class _Converted(Source):
    """A source whose pixels each pass through a function."""

    def __init__(self, source: Source, convert: Conversion) -> None:
        pixel = convert(np.zeros((1, 1, 1, *source.channel_shape), source.dtype))
        super().__init__(source.name, (*source.shape[:3], *pixel.shape[3:]), pixel.dtype)
        self.chunks = source.chunks
        self.compressed = source.compressed
        work = _WORK_BYTES_PER_SAMPLE * source.channels + source.read_cost * source.voxel_bytes
        self.read_cost = 1 + work / self.voxel_bytes
        self._source = source
        self._convert = convert

    def read(self, box: Box) -> np.ndarray:
        return np.ascontiguousarray(self._convert(self._source.read(box)))
