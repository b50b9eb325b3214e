"""Where the pixels of a box fall on a picture, and reading just what they need of it.

`kernels.owners` explains runs, and `kernels.trace` their lines. The kernels are imported where they
are used, since opening an archive should not wait for numba.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import floor, prod

import numpy as np

from .._errors import EmgradError
from ..geometry import Box, Warp, extent, overlap

# How many pixels each interpolation reaches before and after the point.
_TAPS = {"nearest": (-0.5, 0.5), "linear": (0, 1), "cubic": (1, 2)}
_ROUNDING_SLACK = 1e-3  # pixels
_LARGEST_PATCH = 2**28  # pixels; well within the kernels' 32-bit offsets


@dataclass(frozen=True)
class Trace:
    """Runs of a box's pixels, and the lines on a picture that they fall on."""

    runs: np.ndarray
    lines: np.ndarray
    left: int
    """The level's column at which the box begins."""

    @classmethod
    def of_runs(cls, runs: np.ndarray, corner: tuple[int, int], warp: Warp) -> "Trace":
        """Follow runs through a warp, for a box that begins at `corner` of the level."""
        from ..kernels.trace import trace

        top, left = corner
        straight = cls(runs, trace(runs, top, np.array(warp.matrix[:2], float, order="C")), left)
        return straight if warp.offsets is None else straight.bent(warp.offsets, warp.grid)

    @classmethod
    def of_box(cls, box: Box, warp: Warp) -> "Trace":
        """Follow all the pixels of a box of one section through a warp."""
        _, height, width = extent(box)
        runs = np.zeros((height, 4), np.int64)
        runs[:, 1] = np.arange(height)
        runs[:, 3] = width
        return cls.of_runs(runs, (int(box[1].start), int(box[2].start)), warp)

    def bent(self, field: np.ndarray, grid: np.ndarray) -> "Trace":
        """Return the trace after a field of displacements has moved it."""
        from ..kernels.trace import bend

        arguments = (np.ascontiguousarray(field, np.float32), np.array(grid, float))
        return Trace(*bend(self.runs, self.lines, self.left, *arguments), self.left)

    def moved(self, matrix: np.ndarray) -> "Trace":
        """Return the trace after a 2 x 3 matrix has moved it."""
        from ..kernels.trace import move

        lines = self.lines.copy()
        move(lines, matrix)
        return Trace(self.runs, lines, self.left)

    def moved_part(self, runs: np.ndarray, matrix: np.ndarray) -> "Trace":
        """Do as `moved` does, for just these runs. They must lie within the trace."""
        from ..kernels.trace import move, select

        parts, lines = select(self.runs, self.lines, runs)
        move(lines, matrix)
        return Trace(parts, lines, self.left)

    def scaled(self, factor: np.ndarray | float) -> "Trace":
        """Return the trace on a picture of the same area, with `factor` times as many pixels."""
        down, across = np.broadcast_to(factor, 2).tolist()
        if down == across == 1:
            return self
        return self.moved(np.array([[down, 0, down / 2 - 0.5], [0, across, across / 2 - 0.5]]))

    def inside(self, mapping: np.ndarray, size: tuple[float, float]) -> "Trace":
        """Return the part that a matrix takes into a rectangle of this height and width."""
        from ..kernels.owners import clip_runs

        return Trace(*clip_runs(self.runs, self.lines, self.left, mapping, size), self.left)

    def ends(self) -> list[list[float]]:
        """Return the least and the greatest position that it falls on, along y and along x."""
        from ..kernels.trace import reach

        return reach(self.runs, self.lines, self.left).tolist()

    def on_whole_pixels(self) -> "Trace | None":
        """Return the trace without rounding errors, if it meets only the centres of pixels."""
        first_line = self.lines[0]
        if abs(first_line - np.rint(first_line)).max() > 1e-12:  # a quick answer for most tiles
            return None
        rounded = np.rint(self.lines)
        if not np.allclose(self.lines, rounded, rtol=0, atol=1e-9):
            return None
        return Trace(self.runs, rounded, self.left)


class Patch:
    """The part of a picture that is needed to interpolate along a trace.

    The picture, which messages call `name`, has the rows and columns `own`. `read` gives some.
    """

    def __init__(
        self,
        name: object,
        read: Callable[[Box], np.ndarray],
        own: Box,
        trace: Trace,
        interpolation: str,
    ) -> None:
        if exact := trace.on_whole_pixels():
            trace = exact
            interpolation = "nearest"
        self._trace = trace
        self._interpolation = interpolation

        wanted = _reach_of_taps(trace, interpolation, own)
        if prod(extent(wanted)) > _LARGEST_PATCH:
            raise EmgradError(f"{name}: is too distorted to draw. Check its matrix.")
        self.corner = (wanted[0].start, wanted[1].start)
        self.pixels = _read_with_edge_repeated(read, own, wanted)
        """Indexed by y, x and any channel. Beyond the picture, its edge is repeated."""

    def sample(self, channel: np.ndarray, out: np.ndarray) -> None:
        """Interpolate a plane of the shape of `pixels`, into the trace's runs of `out`."""
        from ..kernels.resample import resample

        trace = self._trace
        values = channel.astype(out.dtype, copy=False)
        resample(values, self.corner, trace.runs, trace.lines, trace.left, self._interpolation, out)


def _reach_of_taps(trace: Trace, interpolation: str, own: Box) -> Box:
    """Return the rows and columns that interpolation reads, with at least one that is `own`."""
    before, after = _TAPS[interpolation]
    sides = []
    for (least, most), side in zip(trace.ends(), own, strict=True):
        first = min(floor(least - before - _ROUNDING_SLACK), side.stop - 1)
        stop = max(floor(most + after + _ROUNDING_SLACK), side.start) + 1
        sides.append(slice(first, stop))
    return tuple(sides)


def _read_with_edge_repeated(
    read: Callable[[Box], np.ndarray], own: Box, wanted: Box
) -> np.ndarray:
    stored = overlap(wanted, own)
    pixels = read(stored)
    if stored == wanted:
        return pixels
    padding = [
        (inner.start - outer.start, outer.stop - inner.stop)
        for outer, inner in zip(wanted, stored, strict=True)
    ]
    if pixels.ndim == 3:
        padding.append((0, 0))
    return np.pad(pixels, padding, "edge")
