"""Pictures and plots for the report, as text that can stand in the page itself."""

import base64
import io
from collections.abc import Mapping
from html import escape

import numpy as np
from PIL import Image

_JPEG_QUALITY = 80
_PLOT_WIDTH = 900
_PLOT_HEIGHT = 150
_PLOT_LEFT = 56
_PLOT_TOP = 8
_PLOT_BOTTOM = 22
_MOST_DOTS = 150
_LINE_COLOURS = ("#1f5fa8", "#9a9a9a")

Limits = tuple[float, float]


def limits_of(pixels: np.ndarray) -> Limits:
    """Choose the values that are shown as black and as white."""
    if pixels.dtype == np.uint8:
        return 0, 255
    values = pixels[np.isfinite(pixels) & (pixels != 0)]
    low, high = np.percentile(values, (0.5, 99.5)) if values.size else (0, 1)
    return float(low), float(max(high, low + 1e-30))


def image_tag(
    pixels: np.ndarray, limits: Limits, description: str, longest_side: int | None = None
) -> str:
    """Return an ``img`` element that holds a grey or colour picture."""
    low, high = limits
    scaled = np.nan_to_num((np.atleast_3d(pixels)[..., :3] - np.float64(low)) / (high - low))
    values = np.rint(255 * scaled.clip(0, 1)).astype(np.uint8)
    picture = Image.fromarray(values if values.shape[2] == 3 else values[..., 0])
    if longest_side:
        picture.thumbnail((longest_side, longest_side))
    file = io.BytesIO()
    picture.save(file, "JPEG", quality=_JPEG_QUALITY)
    encoded = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/jpeg;base64,{encoded}">'


def plot_tag(
    title: str, sections: np.ndarray, lines: Mapping[str, np.ndarray], flagged: np.ndarray
) -> str:
    """Return a figure with a line for each of up to two columns. `flagged` sections are marked."""
    values = np.concatenate(list(lines.values()))
    values = values[np.isfinite(values)]
    if not values.size:
        return ""
    low = min(values.min(), 0)
    high = max(values.max(), low + 1e-3)
    bottom = _PLOT_HEIGHT - _PLOT_BOTTOM
    xs = np.interp(
        sections, (sections[0] - 0.5, sections[-1] + 0.5), (_PLOT_LEFT, _PLOT_WIDTH - 16)
    )

    parts = [
        f'<path class="flag" d="M{x} {_PLOT_TOP}V{bottom}"/>'
        for x in np.unique(xs[flagged].round().astype(int))
    ]
    for value in (low, (low + high) / 2, high):
        y = np.interp(value, (low, high), (bottom, _PLOT_TOP))
        parts.append(f'<path class="grid" d="M{_PLOT_LEFT} {y:.0f}H{_PLOT_WIDTH}"/>')
        parts.append(f'<text x="{_PLOT_LEFT - 6}" y="{y + 4:.0f}" class="y">{value:.3g}</text>')
    for index in np.unique(np.linspace(0, len(xs) - 1, 8).round().astype(int)):
        parts.append(f'<text x="{xs[index]:.0f}" y="{_PLOT_HEIGHT - 5}">{sections[index]}</text>')
    key = []
    for (name, line), colour in zip(lines.items(), _LINE_COLOURS, strict=False):
        parts.append(_line(xs, np.interp(line, (low, high), (bottom, _PLOT_TOP)), colour))
        key.append(f'<span style="color:{colour}">● {escape(name)}</span>')
    return (
        f"<figure><figcaption><b>{escape(title)}</b> {' '.join(key) if len(key) > 1 else ''}"
        f'</figcaption><svg viewBox="0 0 {_PLOT_WIDTH} {_PLOT_HEIGHT}" role="img" '
        f'aria-label="{escape(title)}">{"".join(parts)}</svg></figure>'
    )


def _line(xs: np.ndarray, ys: np.ndarray, colour: str) -> str:
    """Draw a line. Of the points on one column of pixels, only the extremes can be seen."""
    is_known = np.isfinite(ys)
    xs = xs[is_known]
    ys = ys[is_known]
    if not len(xs):
        return ""
    columns, starts = np.unique(xs.round(), return_index=True)
    extremes = zip(
        columns, np.minimum.reduceat(ys, starts), np.maximum.reduceat(ys, starts), strict=True
    )
    points = " ".join(f"{x:.0f},{top:.1f} {x:.0f},{low:.1f}" for x, top, low in extremes)
    dots = zip(xs, ys, strict=True) if len(xs) <= _MOST_DOTS else ()
    circles = "".join(f'<circle cx="{x:.0f}" cy="{y:.1f}" r="2.5"/>' for x, y in dots)
    return f'<g fill="{colour}"><polyline stroke="{colour}" points="{points}"/>{circles}</g>'
