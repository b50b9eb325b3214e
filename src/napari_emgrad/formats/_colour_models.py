"""Turns pixels of other colour models into grey, RGB or RGBA. Samples are on the last axis."""

import numpy as np

from ._planes import opaque

LUMA_WEIGHTS = (0.299, 0.587, 0.114)
FULL_RANGE = (0.0, 255.0, 128.0, 255.0, 128.0, 255.0)
"""The codes of nothing and of the most, for luma, blue chroma and red chroma."""


def from_ycbcr(
    pixels: np.ndarray,
    weights: tuple[float, ...] = LUMA_WEIGHTS,
    codes: tuple[float, ...] = FULL_RANGE,
) -> np.ndarray:
    """Convert bytes of luma and chroma, by section 21 of TIFF 6.0."""
    nothing, most = np.array(codes, np.float32).reshape(3, 2).T
    steps = np.array([255, 127, 127], np.float32) / (most - nothing)
    luma, blue_chroma, red_chroma = np.moveaxis((pixels[..., :3] - nothing) * steps, -1, 0)
    red_weight, green_weight, blue_weight = weights
    red = luma + red_chroma * (2 - 2 * red_weight)
    blue = luma + blue_chroma * (2 - 2 * blue_weight)
    green = (luma - red_weight * red - blue_weight * blue) / green_weight
    result = pixels.copy()
    for index, colour in enumerate((red, green, blue)):
        result[..., index] = np.rint(colour).clip(0, 255)
    return result


def from_cmyk(pixels: np.ndarray) -> np.ndarray:
    """Convert amounts of ink to the light that they leave, without a printer's profile."""
    most = opaque(pixels.dtype)
    light = 1 - pixels[..., :4] / np.float32(most)
    return _as_type(light[..., :3] * light[..., 3:] * most, pixels.dtype)


def from_grey_with_alpha(pixels: np.ndarray) -> np.ndarray:
    return pixels[..., [0, 0, 0, 1]]


def from_premultiplied(pixels: np.ndarray) -> np.ndarray:
    """Undo the darkening of RGBA pixels whose colours were multiplied by their alpha."""
    alpha = pixels[..., 3:] / np.float32(opaque(pixels.dtype))
    result = pixels.copy()
    result[..., :3] = _as_type(pixels[..., :3] / np.where(alpha > 0, alpha, 1), pixels.dtype)
    return result


def _as_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind != "f":
        values = np.rint(values).clip(0, opaque(dtype))
    return values.astype(dtype)
