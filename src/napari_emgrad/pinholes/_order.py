"""Finds the sections on each slide, and proposes an order for a person to confirm."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from .._errors import EmgradError, warn, writing
from .._units import count_and_list
from ..formats import (
    PathLike,
    absolute,
    encode_table,
    keep_copy,
    list_scans,
    open_scan,
    read_table,
    spellings,
    write_atomically,
)
from ..jobs import Job, Progress
from ._marks_csv import ScanNames
from ._overview import Overview
from ._scans import read_reduced
from ._store import check_folder

ORDER_NAME = "order.csv"
PICTURES_NAME = "order"
_COLUMNS = ("order", "file", "top", "left", "height", "width")
_SMALLEST_SECTION = 0.3  # of the largest on its slide. Less is a piece of the nearest section.
_MARGIN = 0.06  # of a section's size
_MOST_IN_COMMON = 0.7
_INK = "#0072b2"


@dataclass(frozen=True)
class Cut:
    """The box round one section on a slide, in pixels."""

    slide: Path
    top: int
    left: int
    height: int
    width: int

    def holds(self, y: float, x: float) -> bool:
        """Tell whether a point of the slide is in the box."""
        return 0 <= y - self.top < self.height and 0 <= x - self.left < self.width


def overview_of(slide: Path) -> tuple[Overview, np.ndarray, int]:
    """Return the tissue of a slide whose holes are unknown, its reduced picture and its factor."""
    pixels, factor = read_reduced(slide, np.inf)
    return Overview(pixels, factor, 2 * factor, open_scan(slide).dtype == np.uint8), pixels, factor


def propose_order(
    slides: PathLike | Sequence[PathLike], path: PathLike, progress: Progress | None = None
) -> list[Cut]:
    """Number the sections of some slides as one reads a page, and return them in that order.

    The folder `path` gets the table ``order.csv``, and a numbered picture of each slide. If it has
    another such table, a copy of that is kept.
    """
    paths, _ = list_scans(slides)
    folder = absolute(path)[0]
    check_folder(folder, paths)
    check_folder(folder / PICTURES_NAME, paths)
    job = Job(progress=progress)
    cuts: list[Cut] = []
    for done, slide in enumerate(paths):
        job.report("Finding sections", done, len(paths))
        view, pixels, factor = overview_of(slide)
        found = _in_reading_order(_cuts_of(slide, view))
        picture = _numbered(pixels, factor, found, len(cuts) + 1)
        write_atomically(folder / PICTURES_NAME / f"{slide.name}.png", picture)
        cuts += found
    if not cuts:
        raise EmgradError(f"{paths[0].parent}: no slide shows tissue. Check the folder.")
    write_order(cuts, folder / ORDER_NAME)
    return cuts


def _cuts_of(slide: Path, view: Overview) -> list[Cut]:
    areas = np.bincount(view.labels.ravel())[1:]
    if not len(areas):
        return []
    boxes = view.cell_size * np.array(
        [[(side.start, side.stop) for side in box] for box in ndimage.find_objects(view.labels)]
    )
    middles = boxes.mean(axis=2)
    count = int((areas >= _SMALLEST_SECTION * areas[0]).sum())
    distances = np.linalg.norm(middles[:, None] - middles[:count], axis=2)
    is_near = distances.min(axis=1) < np.ptp(boxes[0], axis=1).max()
    cuts = []
    for section in range(count):
        own = boxes[is_near & (distances.argmin(axis=1) == section)]
        start, stop = own[..., 0].min(axis=0), own[..., 1].max(axis=0)
        margin = round(_MARGIN * (stop - start).max())
        start = np.maximum(start - margin, 0)
        stop = np.minimum(stop + margin, open_scan(slide).shape[1:3])
        cuts.append(Cut(slide, *start.tolist(), *(stop - start).tolist()))
    return cuts


def _in_reading_order(cuts: list[Cut]) -> list[Cut]:
    rows: list[list[Cut]] = []
    for cut in sorted(cuts, key=lambda cut: cut.top + cut.height / 2):
        if not rows or cut.top + cut.height / 2 > rows[-1][0].top + rows[-1][0].height:
            rows.append([])
        rows[-1].append(cut)
    return [cut for row in rows for cut in sorted(row, key=lambda cut: cut.left)]


def _numbered(pixels: np.ndarray, factor: int, cuts: list[Cut], first: int) -> bytes:
    """Draw the boxes and their numbers on a reduced slide, as a PNG."""
    scaled = (pixels * (255 / max(float(pixels.max()), 1e-30))).clip(0, 255).astype(np.uint8)
    image = Image.fromarray(np.broadcast_to(scaled, (*scaled.shape[:2], 3)).copy())
    image = image.resize((2 * image.width, 2 * image.height))
    pen = ImageDraw.Draw(image)
    pen.font = ImageFont.load_default(28)
    for number, cut in enumerate(cuts, first):
        x, y, width, height = 2 * np.array([cut.left, cut.top, cut.width, cut.height]) / factor
        pen.rectangle((x, y, x + width, y + height), outline=_INK, width=2)
        pen.text((x + 6, y + 2), str(number), _INK, stroke_width=2, stroke_fill="white")
    data = io.BytesIO()
    image.save(data, "PNG")
    return data.getvalue()


def write_order(cuts: Sequence[Cut], path: Path) -> None:
    """Write the table of some sections in this order. A copy is kept of a different one."""
    rows = [
        (number, cut.slide.name, cut.top, cut.left, cut.height, cut.width)
        for number, cut in enumerate(cuts, 1)
    ]
    data = encode_table(_COLUMNS, rows)
    with writing(path):
        if path.is_file() and path.read_bytes() != data:
            keep_copy(path)
    write_atomically(path, data)


def read_order(path: Path, slides: Sequence[Path]) -> list[Cut]:
    """Return the sections of a table in its order. A row without a number is left out."""
    numbers = [name for name in _COLUMNS if name != "file"]
    names = ScanNames(slides)
    cuts: dict[float, Cut] = {}
    numbers_on: dict[Path, list[float]] = {slide: [] for slide in slides}
    for line, row in read_table(path, _COLUMNS, numbers, skip=lambda row: not row.get("order")):
        where = f"{path}, line {line}"
        index = names.find(row["file"])
        if index is None:
            name = spellings(row["file"])[0]
            raise EmgradError(f"{where}: {name!r} is not one of the slides. Correct the name.")
        if row["order"] in cuts:
            raise EmgradError(f"{where}: the number {row['order']:g} is given twice. Change one.")
        if any(row[name] % 1 for name in _COLUMNS[2:]):
            raise EmgradError(
                f"{where}: give the box in whole pixels, with no separator of thousands."
            )
        cut = Cut(slides[index], *(round(row[name]) for name in _COLUMNS[2:]))
        height, width = open_scan(cut.slide).shape[1:3]
        fits = cut.top + cut.height <= height and cut.left + cut.width <= width
        if not fits or min(cut.top, cut.left) < 0 or min(cut.height, cut.width) < 16:
            raise EmgradError(
                f"{where}: the box must be at least 16 pixels a side, and within the slide of "
                f"{height} x {width}. Correct it."
            )
        for number in numbers_on[cut.slide]:
            if _share_in_common(cut, cuts[number]) > _MOST_IN_COMMON:
                raise EmgradError(f"{where}: has nearly the box of number {number:g}. Correct one.")
        numbers_on[cut.slide].append(row["order"])
        cuts[row["order"]] = cut
    if len(cuts) < 2:
        raise EmgradError(f"{path}: numbers {len(cuts)} section(s). Number at least two.")
    if unused := [slide.name for slide in slides if not numbers_on[slide]]:
        description = "slide(s) have no numbered section, and are left out"
        warn(f"{path}: {count_and_list(unused, description)}.")
    return [cuts[number] for number in sorted(cuts)]


def _share_in_common(first: Cut, second: Cut) -> float:
    """Return the share of the larger of two boxes that the other covers."""
    corners = np.array([(cut.top, cut.left) for cut in (first, second)])
    sizes = np.array([(cut.height, cut.width) for cut in (first, second)])
    shared = ((corners + sizes).min(axis=0) - corners.max(axis=0)).clip(0)
    return float(shared.prod() / sizes.prod(axis=1).max())
