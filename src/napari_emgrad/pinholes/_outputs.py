"""Makes what an alignment gives: ``tiles.csv``, IMOD's transforms and a chart."""

import hashlib
import io
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from .._errors import writing
from .._units import count_and_list
from ..archive import Placement
from ..formats import PlacedPicture, checksum_of, encode_imod, staged, write_atomically
from ..geometry import apply_matrix
from ..jobs import Job
from ..layouts import FILE_NAME, write_tiles_csv
from ._alignment import NEEDS_ATTENTION, Alignment
from ._edited_files import replacing
from ._pieces import mask_path
from ._store import save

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
_BENDS = "bends"  # among the checksums: what the elastic tiles.csv was made from
_CROP_MARGIN = 0.015  # of the tissue's size. An outline's points cut its curves short by less.
_UNIT_CORNERS = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])

# The chart, in pixels: its size, the sides of the plot, and the strip of statuses below it.
_WIDTH, _HEIGHT = 1500, 480
_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 1470, 50, 350
_STRIP_TOP, _STRIP_BOTTOM = 360, 390


@dataclass(frozen=True)
class _PlacedPiece:
    """One piece of one section that goes into the volume."""

    z: int
    piece: int
    matrix: np.ndarray
    scan_size: tuple[int, ...]
    outline: np.ndarray
    """In the common frame."""

    @property
    def scan_centre(self) -> np.ndarray:
        return np.subtract(self.scan_size, 1) / 2


class _Crop(NamedTuple):
    """The part of the common frame that the volume shows."""

    top: int
    left: int
    height: int
    width: int

    @property
    def centre(self) -> np.ndarray:
        return np.array([self.top + (self.height - 1) / 2, self.left + (self.width - 1) / 2])


def write_outputs(alignment: Alignment, job: Job | None = None) -> Path | None:
    """Write the results into the alignment's folder.

    Returns the path of ``tiles.csv``, or None if there is no section to put in it.
    """
    folder = alignment.folder
    placed = _placed_pieces(alignment)
    if not placed:
        with replacing(alignment, FILE_NAME), writing(folder):
            (folder / FILE_NAME).unlink(missing_ok=True)
        return None
    crop = _crop_to_tissue(placed)
    _write_tiles(alignment, placed, crop, job or Job())
    for piece in range(alignment.piece_count):
        name = f"piece{piece + 1}" if alignment.piece_count > 1 else "sections"
        of_piece = {
            item.z: PlacedPicture(item.matrix, item.scan_centre)
            for item in placed
            if item.piece == piece
        }
        for ending, data in encode_imod(of_piece, len(alignment.paths), crop.centre).items():
            with replacing(alignment, f"{name}{ending}"):
                write_atomically(folder / f"{name}{ending}", data)
    write_atomically(folder / "residuals.png", _draw_chart(alignment))
    save(alignment)  # for the checksums of these files
    return folder / FILE_NAME


def _placed_pieces(alignment: Alignment) -> list[_PlacedPiece]:
    placed = []
    for z, section in enumerate(alignment.sections):
        if section.excluded:
            continue
        for piece, record in enumerate(section.pieces):
            matrix = alignment.matrix(z, piece)
            if record is not None and matrix is not None:
                outline = apply_matrix(matrix, record.outline_points)
                placed.append(_PlacedPiece(z, piece, matrix, section.size, outline))
    return placed


def _crop_to_tissue(placed: list[_PlacedPiece]) -> _Crop:
    """Return the box round all the tissue, as far as the scans reach."""
    points = np.concatenate([item.outline for item in placed])
    margin = _CROP_MARGIN * np.ptp(points, axis=0).max()
    corners = np.concatenate(
        [
            apply_matrix(item.matrix, _UNIT_CORNERS * np.subtract(item.scan_size, 1))
            for item in placed
        ]
    )
    start = np.ceil(np.maximum(points.min(axis=0) - margin, corners.min(axis=0)))
    stop = np.floor(np.minimum(points.max(axis=0) + margin, corners.max(axis=0))) + 1
    return _Crop(*map(int, start), *map(int, stop - start))


def _write_tiles(alignment: Alignment, placed: list[_PlacedPiece], crop: _Crop, job: Job) -> None:
    """Write the volume as an archive in which each piece is a tile: its scan under a mask."""
    folder = alignment.folder
    tiles = []
    statuses = {}
    for item in placed:
        scan = alignment.paths[item.z]
        mask = str(mask_path(folder, scan, item.piece)) if alignment.piece_count > 1 else ""
        height, width = item.scan_size
        tile = Placement((str(scan), item.z, mask), item.matrix[:2], (height, width), 0)
        tiles.append(tile)
        statuses[tile.key] = alignment.status(item.z)
    made_from = ""
    if alignment.model == "elastic":
        records = [
            (section.marks, section.pieces, section.checksum) for section in alignment.sections
        ]
        made_from = hashlib.sha256(repr((records, statuses)).encode()).hexdigest()
        if alignment.checksums.get(_BENDS) == made_from and _is_as_written(alignment):
            return
        tiles = _bent(alignment, placed, tiles, job)
    with replacing(alignment, FILE_NAME), staged(folder / FILE_NAME) as staging:
        write_tiles_csv(staging, folder, tiles, folder, None, statuses, crop)
    if alignment.checksums.pop(_BENDS, None):
        _remove_unused_bends(folder)
    if made_from:
        alignment.checksums[_BENDS] = made_from


def _is_as_written(alignment: Alignment) -> bool:
    path = alignment.folder / FILE_NAME
    return path.is_file() and checksum_of(path) == alignment.checksums.get(FILE_NAME)


def _bent(
    alignment: Alignment, placed: list[_PlacedPiece], tiles: list[Placement], job: Job
) -> list[Placement]:
    """Bend the tiles of each piece in turn."""
    from ._elastic import Pins, bent_tiles  # The linear models need not import all that it does.

    def pins_of(item: _PlacedPiece) -> Pins:
        holes, seeds = alignment.pins(item.z, item.piece)
        return Pins(apply_matrix(item.matrix, holes), seeds)

    bent = []
    for piece in range(alignment.piece_count):
        items = [item for item in placed if item.piece == piece]
        own = [tile for item, tile in zip(placed, tiles, strict=True) if item.piece == piece]
        if items:
            phase = job.phase(f"Piece {piece + 1}")
            bent += bent_tiles(own, list(map(pins_of, items)), _crop_to_tissue(items), phase)
    if unbent := [Path(tile.path).name for tile in bent if tile.is_affine]:
        alignment.notes.append(f"{count_and_list(unbent, 'scan(s) could not be bent')}.")
    return sorted(bent, key=lambda tile: tile.section)


def _remove_unused_bends(folder: Path) -> None:
    """Remove the lens files of earlier runs, unless a list in the folder still names them."""
    with writing(folder):
        lists = b"".join(path.read_bytes() for path in folder.glob("*.csv"))
        for path in folder.glob("corrections/lens-*.json"):
            if path.name.encode() not in lists:
                path.unlink()


def _draw_chart(alignment: Alignment) -> bytes:
    """Draw each section's residual and status, as a PNG."""
    count = len(alignment.sections)
    residuals = [alignment.residual(z) for z in range(count)]
    statuses = [alignment.status(z) for z in range(count)]
    highest = 1.05 * max([1.0, *filter(None, residuals)])
    column_width = (_RIGHT - _LEFT) / count

    image = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    pen = ImageDraw.Draw(image)
    pen.font = ImageFont.load_default(16)
    pen.text((_LEFT, 14), "Distance of the aligned holes from their seeds (RMS, pixels)", "black")
    for share in (0, 0.25, 0.5, 0.75, 1):
        y = _BOTTOM - share * (_BOTTOM - _TOP)
        pen.line((_LEFT, y, _RIGHT, y), "#dddddd")
        pen.text((_LEFT - 8, y), f"{share * highest:.2f}", "black", anchor="rm")
    # Flagged sections come last, so that they show when there are more sections than pixels.
    for z in sorted(range(count), key=lambda z: statuses[z] in NEEDS_ATTENTION):
        colour = STATUS_COLOURS[statuses[z]]
        left = _LEFT + z * column_width
        pen.rectangle((left, _STRIP_TOP, left + max(column_width - 2, 1), _STRIP_BOTTOM), colour)
        if (residual := residuals[z]) is not None:
            x = left + column_width / 2
            y = _BOTTOM - residual / highest * (_BOTTOM - _TOP)
            pen.ellipse((x - 3, y - 3, x + 3, y + 3), colour)
    for z in range(0, count, max(1, count // 10)):
        x = _LEFT + (z + 0.5) * column_width
        pen.text((x, _STRIP_BOTTOM + 6), str(z), "black", anchor="mt")
    _draw_legend(pen, Counter(statuses))

    data = io.BytesIO()
    image.save(data, "PNG", compress_level=1)
    return data.getvalue()


def _draw_legend(pen: ImageDraw.ImageDraw, counts: Counter[str]) -> None:
    present = [status for status in STATUS_COLOURS if counts[status]]
    for index, status in enumerate(present):
        left = _LEFT + 170 * index
        pen.rectangle((left, _HEIGHT - 42, left + 16, _HEIGHT - 26), STATUS_COLOURS[status])
        pen.text((left + 24, _HEIGHT - 34), f"{counts[status]} {status}", "black", anchor="lm")
