"""A picture of each section's residual and status."""

import io
from collections import Counter

from PIL import Image, ImageDraw, ImageFont

from ._alignment import NEEDS_ATTENTION, Alignment

# Okabe and Ito's colours, which stay distinct with any colour blindness.
STATUS_COLOURS = {
    "aligned": "#009e73",
    "accepted": "#56b4e9",
    "partial": "#f0e442",
    "doubtful": "#cc79a7",
    "proposed": "#e69f00",
    "failed": "#d55e00",
    "excluded": "#666666",
    "waiting": "#cccccc",
}
_WIDTH, _HEIGHT = 1500, 480
_LEFT, _RIGHT, _TOP, _BOTTOM, _STRIP = 70, 1470, 50, 350, 30


def draw_report(alignment: Alignment) -> bytes:
    image = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    pen, count = ImageDraw.Draw(image), len(alignment.sections)
    pen.font = ImageFont.load_default(16)
    residuals = list(map(alignment.residual, range(count)))
    statuses = list(map(alignment.status, range(count)))
    top, width = 1.05 * max([1.0, *filter(None, residuals)]), (_RIGHT - _LEFT) / count
    pen.text((_LEFT, 14), "Distance of the aligned holes from their seeds (RMS, pixels)", "black")
    for share in (0, 0.25, 0.5, 0.75, 1):
        y = _BOTTOM - share * (_BOTTOM - _TOP)
        pen.line((_LEFT, y, _RIGHT, y), "#dddddd")
        pen.text((_LEFT - 8, y), f"{share * top:.2f}", "black", anchor="rm")
    # Flagged sections last, so that they show when there are more sections than pixels.
    for z in sorted(range(count), key=lambda z: statuses[z] in NEEDS_ATTENTION):
        left, colour = _LEFT + z * width, STATUS_COLOURS[statuses[z]]
        pen.rectangle((left, _BOTTOM + 10, left + max(width - 2, 1), _BOTTOM + 10 + _STRIP), colour)
        if (residual := residuals[z]) is not None:
            x, y = left + width / 2, _BOTTOM - residual / top * (_BOTTOM - _TOP)
            pen.ellipse((x - 3, y - 3, x + 3, y + 3), colour)
    for z in range(0, count, max(1, count // 10)):
        pen.text((_LEFT + (z + 0.5) * width, _BOTTOM + 16 + _STRIP), str(z), "black", anchor="mt")
    counts = Counter(statuses)
    for place, status in enumerate(status for status in STATUS_COLOURS if counts[status]):
        left = _LEFT + 170 * place
        pen.rectangle((left, _HEIGHT - 42, left + 16, _HEIGHT - 26), STATUS_COLOURS[status])
        pen.text((left + 24, _HEIGHT - 34), f"{counts[status]} {status}", "black", anchor="lm")
    image.save(data := io.BytesIO(), "PNG")
    return data.getvalue()
