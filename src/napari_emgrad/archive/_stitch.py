"""Drawing a box of one level, from those of the tiles that touch it and can be read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, floor
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from .._defaults import BLENDING, BLENDINGS, INTERPOLATION, INTERPOLATIONS
from .._errors import EmgradError
from .._units import format_shape
from ..geometry import Box, Warp, apply_matrix, rectangle_corners
from ..volume import holds_labels
from ._archive import Archive, Snapshot
from ._files import Unreadable
from ._footprint import Footprint
from ._placement import Placement
from ._trace import Trace

if TYPE_CHECKING:
    from ._canvas import Canvas

Drawing = TypeVar("Drawing")
_ADVICE_TO_REFRESH = "Refresh the volume, or follow the acquisition, to take it up."


@dataclass(frozen=True)
class Style:
    """How tiles are put together: what happens where they overlap, and how they are sampled."""

    blending: str = BLENDING
    interpolation: str = INTERPOLATION

    def __post_init__(self) -> None:
        _require_choice("blending", self.blending, BLENDINGS)
        _require_choice("interpolation", self.interpolation, INTERPOLATIONS)


def _require_choice(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise EmgradError(f"Unknown {name} {value!r}. Choose from {', '.join(choices)}.")


class GreyPicture(NamedTuple):
    """Some tiles drawn in grey, to be compared with others."""

    brightness: np.ndarray
    covered: np.ndarray
    """True where one of the tiles lies."""


class Stitcher:
    """Draws boxes, each of one section, on the level of a snapshot that is reduced by `factor`.

    `on_hole` is told of each tile that is left out or cut, and why. With `lossless`, no mipmap is
    used that has lost anything. With `afresh` none is, and tiles are halved as they are read.
    """

    def __init__(
        self,
        archive: Archive,
        snapshot: Snapshot,
        factor: int,
        style: Style,
        on_hole: Callable[[Placement, str], None],
        *,
        lossless: bool = False,
        afresh: bool = False,
    ) -> None:
        self._archive = archive
        self._snapshot = snapshot
        self._factor = factor
        # A mean of two labels would be a third.
        self._style = Style("nearest", "nearest") if holds_labels(snapshot.dtype) else style
        self._on_hole = on_hole
        self._lossless = lossless
        self._afresh = afresh

    def tiles_touching(self, box: Box) -> list[Placement]:
        """Return the tiles that may have a part in a box, in the order of the list."""
        snapshot = self._snapshot
        factor = self._factor
        sections, rows, columns = box
        z, y, x = snapshot.origin
        spare = factor // 4  # for the margins of turned tiles
        low = (y + rows.start * factor - spare, x + columns.start * factor - spare)
        high = (y + rows.stop * factor - 1 + spare, x + columns.stop * factor - 1 + spare)
        found = snapshot.index.touching(snapshot.moment, z + sections.start, low, high)
        return list(map(snapshot.index.placement, found))

    def draw(self, box: Box, out: np.ndarray, warp: Warp | None = None) -> None:
        """Fill `out` with the voxels of a box.

        With a `warp`, the box may be one of any grid. The warp takes its pixels to those of the
        volume at full resolution.
        """
        tiles, warped = self._locate(box, warp)
        self._draw_readable(
            box, tiles, lambda canvas, tiles: canvas.draw_into(tiles, out[0]), warped
        )

    def draw_gaps(self, box: Box, out: np.ndarray, warp: Warp | None = None) -> None:
        """Set `out` to 1 where no tile lies, and to 0 elsewhere. Only masks are read."""
        if warp is not None and self._is_surely_covered(box, warp):
            out[...] = 0
            return
        tiles, warped = self._locate(box, warp)
        self._draw_readable(
            box, tiles, lambda canvas, tiles: canvas.mark_gaps(tiles, out[0]), warped
        )

    def _is_surely_covered(self, box: Box, warp: Warp) -> bool:
        """Tell, without following its pixels, whether a warp takes all of a box to tiles."""
        first, last = ([side.start for side in box[1:]], [side.stop for side in box[1:]])
        corners = apply_matrix(warp.matrix, rectangle_corners(np.array([first, last])))
        low = np.floor((corners.min(axis=0) - warp.reach) / self._factor).astype(int) - 1
        high = np.ceil((corners.max(axis=0) + warp.reach) / self._factor).astype(int) + 1
        if (low < 0).any() or (high * self._factor > self._snapshot.shape[1:3]).any():
            return False
        around = (box[0], *map(slice, low.tolist(), high.tolist()))
        return self._draw_readable(
            around, self.tiles_touching(around), lambda canvas, tiles: canvas.is_covered_by(tiles)
        )

    def _locate(self, box: Box, warp: Warp | None) -> tuple[list[Placement], Trace | None]:
        """Return the tiles that a box may show, and where a warp takes its pixels on the level."""
        if warp is None:
            return self.tiles_touching(box), None
        warped = Trace.of_box(box, warp).scaled(1 / self._factor)
        if self._snapshot.crop:
            size = np.divide(self._snapshot.shape[1:3], self._factor)
            warped = warped.inside(np.eye(2, 3), tuple(np.ceil(size).tolist()))
        if not len(warped.runs):
            return [], warped
        reached = (slice(floor(least), ceil(most) + 1) for least, most in warped.ends())
        return self.tiles_touching((box[0], *reached)), warped

    def draw_only(self, box: Box, chosen: Sequence[Placement]) -> GreyPicture:
        """Draw just these placements, which need not be those of the snapshot."""

        def draw(canvas: "Canvas", tiles: list[Footprint]) -> GreyPicture:
            owners = canvas.owners(tiles)
            without_alpha = canvas.draw(tiles, owners)[:3]
            return GreyPicture(without_alpha.mean(axis=0, dtype=np.float32), owners >= 0)

        return self._draw_readable(box, chosen, draw)

    def footprint(self, tile: Placement) -> Footprint | None:
        """Check a tile's header, and return its footprint unless it has to be left out."""
        try:
            header = self._archive.header(tile)
        except Unreadable as error:
            self._on_hole(tile, str(error))
            return None
        size = tuple(map(min, header.size, tile.size))
        if size != header.size:
            self._ask_for_refresh(
                tile,
                f"is {format_shape(header.size)} pixels, "
                f"and is cut to the {format_shape(tile.size)} expected",
            )
        dtype = self._snapshot.dtype
        if not np.can_cast(header.dtype, dtype):
            self._ask_for_refresh(
                tile, f"holds {header.dtype} values, but the tiles seen before hold {dtype}"
            )
            return None
        return Footprint.of(tile, size, self._snapshot.origin, self._factor)

    def _ask_for_refresh(self, tile: Placement, cause: str) -> None:
        path = self._archive.files.folder / tile.path
        self._on_hole(tile, f"{path}: {cause}. {_ADVICE_TO_REFRESH}")

    def _draw_readable(
        self,
        box: Box,
        placements: Sequence[Placement],
        draw: Callable[["Canvas", list[Footprint]], Drawing],
        warped: Trace | None = None,
    ) -> Drawing:
        """Call `draw`, and again without each tile that proves unreadable.

        Its neighbours then fill as much of its place as they can.
        """
        from ._canvas import Canvas

        canvas = Canvas(
            self._archive,
            self._snapshot,
            box,
            blending=self._style.blending,
            interpolation=self._style.interpolation,
            lossless=self._lossless,
            afresh=self._afresh,
            warped=warped,
        )
        tiles = [tile for tile in map(self.footprint, placements) if tile is not None]
        while True:
            try:
                return draw(canvas, tiles)
            except Unreadable as error:
                tiles = self._leave_out(tiles, error)

    def _leave_out(self, tiles: list[Footprint], error: Unreadable) -> list[Footprint]:
        kept = []
        for tile in tiles:
            if error.path in (tile.placement.path, tile.placement.mask):
                self._on_hole(tile.placement, str(error))
            else:
                kept.append(tile)
        return kept
