"""Finds what a reduced scan shows: glass, pieces of tissue, and spots that may be holes.

The *density* of a pixel is how far its colour is from that of the bare glass, in grey levels.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..geometry import apply_matrix, enlarging_matrix
from ..kernels.scan import find_spots, first_edge, flood_fill, stain_density
from ._fittings import clear_box, strips_along_sides
from ._scans import reduced

_CELLS_A_SIDE = 240  # at least, along the longer side
_MOST_SPOTS = 120
_GLASS_DENSITY = 0.45  # of the tissue's. What is paler has the colour of the glass.

# The bounding box.
_EDGE_BLUR = 0.04  # of the longer side
_EDGE_DEPTH = 0.025  # of the longer side
_EDGE_THRESHOLD = 0.12  # of the scan's contrast
_LEAST_CONTRAST = 24  # grey levels, so that normalising a blank scan does not find its noise

# The glass.
_GLASS_STEP = 4  # cells between samples
_GLASS_ROUNDS = 4
_GLASS_STIFFNESS = np.diag([1e-9, 0.1, 0.1, 1, 1, 1])  # of the constant, slopes and curvatures
_LOW_NOISE = 3  # grey levels. Below it, glass can be told from tissue inside the box too.

# The pieces.
_LEAST_DENSITY = 5.0  # grey levels
_LEAST_TISSUE = 0.002  # of the scan's area
_SMALLEST_PIECE = 0.01  # of the largest piece's area


class Overview:
    """The tissue of one scan, on a coarse grid of *cells*, and the spots in it.

    `pixels` is the scan, `factor` times reduced. `radius` is that of the holes in pixels of the
    full scan, and `is_bytes` says whether the scan has 8 bits.

    Attributes
    ----------
    cell_size : int
        The side of a cell, in pixels of the scan.
    to_scan : numpy.ndarray
        The matrix from cells to pixels of the scan.
    glass : numpy.ndarray
        The colour that each cell would have without tissue.
    tissue_sign : float
        -1 if the tissue is darker than the glass, and 1 if it is brighter.
    gain : float
        The factor that brings the scan to 8-bit grey levels in which tissue is higher than glass.
    labels : numpy.ndarray
        The pieces of tissue with their holes, numbered from the largest down.
    tissue : numpy.ndarray
        The density that there would be without holes, and 0 outside the pieces.
    smooth, detail : numpy.ndarray
        The pictures by which sections are matched: the blurred density, and its finer part.
    spots : numpy.ndarray
        The places in the scan that may be holes, the clearest first.
    spot_contrasts : numpy.ndarray
        How much paler each is than its surroundings, as a share of the tissue's density.
    """

    def __init__(self, pixels: np.ndarray, factor: int, radius: float, is_bytes: bool) -> None:
        to_bytes = 1.0
        if not is_bytes:
            to_bytes = 255 / max(float(pixels.max()), 1e-30)
            pixels = pixels * np.float32(to_bytes)
        step = max(1, max(pixels.shape[:2]) // _CELLS_A_SIDE)
        cells = reduced(pixels, step) if step > 1 else pixels
        self.cell_size = factor * step
        self.to_scan = enlarging_matrix(self.cell_size)

        grey = cells @ np.full(cells.shape[2], 1 / cells.shape[2], np.float32)
        clear = clear_box(grey)
        bands = [
            (side.start, size - side.stop) for side, size in zip(clear, grey.shape, strict=True)
        ]
        glass = _fit_glass(cells[clear], grey[clear])
        self.glass = np.pad(glass.colours, [*bands, (0, 0)], "edge")
        self.tissue_sign = glass.tissue_sign
        self.gain = self.tissue_sign * to_bytes

        density = stain_density(cells, self.glass, 1, self.tissue_sign)[clear]
        labels, usual_density = _find_pieces(density, max(_LEAST_DENSITY, 4 * glass.noise))
        self.labels = np.pad(labels, bands)
        density = np.pad(density, bands)
        self._stain = cells[::2, ::2] - self.glass[::2, ::2]
        hole_width = 2 * int(1.3 * radius / self.cell_size + 0.5) + 1
        closed = ndimage.grey_closing(np.minimum(density, 2 * usual_density), max(hole_width, 3))
        self.tissue = np.where(self.labels > 0, np.maximum(closed, 0.3 * usual_density), 0)
        self.smooth = ndimage.gaussian_filter(closed / usual_density, 1.5, truncate=3)
        self.detail = self.smooth - ndimage.uniform_filter(self.smooth, 13)

        # A hole may be smaller than a cell, so spots are sought in the reduced scan itself.
        self._factor = factor
        self._fine_density = stain_density(pixels, self.glass, step, self.tissue_sign)
        spots = find_spots(self._fine_density, self.tissue, step, radius / factor)
        clearest = np.argsort(-spots[:, 2])[:_MOST_SPOTS]
        self.spots = apply_matrix(enlarging_matrix(factor), spots[clearest, :2])
        self.spot_contrasts = spots[clearest, 2]

    def hue_of(self, label: int) -> np.ndarray:
        """Return the direction in which a piece's colour differs from that of the glass."""
        change = self._stain[self.labels[::2, ::2] == label].sum(axis=0)
        return change / max(np.linalg.norm(change), 1e-9)

    def cells_at(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the index of the cells that hold some points of the scan, or are nearest."""
        cells = ((np.asarray(points) + 0.5) // self.cell_size).astype(int)
        return tuple(cells.clip(0, np.subtract(self.labels.shape, 1)).T)

    def shows_glass(self, point: np.ndarray, radius: float) -> bool:
        """Tell whether a hole has the colour of the glass, rather than that of pale tissue."""
        tissue = self.tissue[self.cells_at(point)]
        if not tissue:
            return True
        pixel = ((point + 0.5) // self._factor).astype(int)
        y, x = pixel.clip(1, np.subtract(self._fine_density.shape, 2))
        palest = np.sort(self._fine_density[y - 1 : y + 2, x - 1 : x + 2], axis=None)
        covered = 3 if radius > 1.5 * self._factor else 1  # pixels of the reduced scan
        return bool(palest[covered - 1] < _GLASS_DENSITY * tissue)

    def glass_near(self, point: np.ndarray, reach: float) -> np.ndarray | None:
        """Return the nearest place within reach that is about as pale as any there, if on glass."""
        pixel = (point + 0.5) // self._factor
        low = np.maximum(pixel - reach // self._factor - 1, 0).astype(int)
        high = np.maximum(pixel + reach // self._factor + 2, 0).astype(int)
        window = self._fine_density[low[0] : high[0], low[1] : high[1]]
        if not window.size:
            return None
        is_pale = window <= window.min() + 0.2 * np.ptp(window)
        places = apply_matrix(enlarging_matrix(self._factor), np.argwhere(is_pale) + low)
        distances = np.hypot(*(places - point).T)
        nearest = point if distances.min() < 0.5 * self._factor else places[distances.argmin()]
        return nearest if self.shows_glass(nearest, 0) else None


def bounding_box(grey: np.ndarray) -> tuple[slice, slice] | None:
    """Find the box round the tissue in a reduced scan, or None if it shows no edge.

    Each side is found by directional blur, normalisation and accumulated differences. The glass
    may be light or dark.
    """
    rows = _tissue_columns(grey.T)
    columns = _tissue_columns(grey)
    if rows is None or columns is None:
        return None
    return rows, columns


def _tissue_columns(grey: np.ndarray) -> slice | None:
    """Find the columns between the first edge from the left and the first from the right."""
    blur = max(3, round(_EDGE_BLUR * max(grey.shape)))
    depth = max(3, round(_EDGE_DEPTH * max(grey.shape)))
    blurred = ndimage.uniform_filter1d(np.ascontiguousarray(grey), blur, axis=0)
    low, high = np.percentile(blurred[::2, ::2], (1, 99))
    blurred = (blurred - low) / max(high - low, _LEAST_CONTRAST)
    start = first_edge(blurred, _EDGE_THRESHOLD, depth)
    stop = grey.shape[1] - first_edge(blurred[:, ::-1].copy(), _EDGE_THRESHOLD, depth)
    return slice(start, stop) if start < stop else None


class _Glass(NamedTuple):
    colours: np.ndarray
    noise: float
    tissue_sign: float


def _fit_glass(cells: np.ndarray, grey: np.ndarray) -> _Glass:
    """Fit a quadratic surface to the colour of the glass, starting from outside the tissue."""
    channels = cells.shape[2]
    sampled = slice(1, None, _GLASS_STEP)
    samples = cells[sampled, sampled].reshape(-1, channels)
    outside = _outside_tissue(grey)[sampled, sampled].ravel()
    # Scanners fill up with pure white or black. If most of the outside is so, that is the glass.
    padding = abs(grey[sampled, sampled].ravel() - 127.5) > 126.5
    if padding[outside].mean() > 0.75:
        padding[:] = False

    y, x = (np.linspace(-1, 1, size, dtype=np.float32) for size in grey.shape)
    terms = _quadratic_terms(y[sampled], x[sampled])
    is_glass = outside & ~padding
    residuals = samples - np.median(samples[is_glass], axis=0)
    for _ in range(_GLASS_ROUNDS):
        misfit = abs(residuals) @ np.ones(channels) / channels
        noise = 1.5 * float(np.median(misfit[is_glass]))
        fits = misfit <= max(2.5 * noise, 1.5)
        is_glass = fits & ~padding & (outside | (noise < _LOW_NOISE))
        used = terms[is_glass]
        weights = np.linalg.solve(used.T @ used + _GLASS_STIFFNESS, used.T @ samples[is_glass])
        residuals = samples - terms @ weights
    tissue_sign = 1.0 if residuals[~padding].sum() > 0 else -1.0
    return _Glass(_quadratic_surface(weights, y, x), noise, tissue_sign)


def _outside_tissue(grey: np.ndarray) -> np.ndarray:
    """Mark the cells outside the bounding box, and always those along the scan's border."""
    outside = np.ones(grey.shape, bool)
    outside[bounding_box(grey) or ...] = False
    outside[:_GLASS_STEP] = outside[-_GLASS_STEP:] = True
    outside[:, :_GLASS_STEP] = outside[:, -_GLASS_STEP:] = True
    return outside


def _quadratic_terms(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    y, x = (axis.ravel() for axis in np.meshgrid(rows, columns, indexing="ij"))
    return np.stack([np.ones_like(y), y, x, y * y, y * x, x * x], axis=1).astype(float)


def _quadratic_surface(weights: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Evaluate the weights of `_quadratic_terms` on a grid, as ``(y, x, colour)``."""
    constant, by_y, by_x, by_yy, by_yx, by_xx = weights.astype(np.float32)
    y, x = rows[:, None], columns[:, None]
    # For each colour, a row's constant, slope and curvature along x.
    of_rows = [constant + (by_y + by_yy * y) * y, by_x + by_yx * y, by_xx + 0 * y]
    return np.hstack([np.ones_like(x), x, x * x]) @ np.stack(of_rows, axis=1)


def _find_pieces(density: np.ndarray, least_density: float) -> tuple[np.ndarray, float]:
    """Label the pieces from the largest down. Also return the usual density of the tissue."""
    without_dust = ndimage.grey_opening(density, 3)
    stained = without_dust[without_dust > least_density]
    if len(stained) < _LEAST_TISSUE * density.size:
        return np.zeros(density.shape, np.int32), least_density
    usual_density = float(np.median(stained[::3]))
    is_pale = without_dust <= max(0.25 * usual_density, least_density)
    background = flood_fill(np.pad(is_pale, 1, constant_values=True), 0, 0)[1:-1, 1:-1]
    # Pale tissue, such as a tract of fibres, still holds a piece together.
    is_faint = without_dust > max(0.05 * usual_density, least_density)
    labels, count = ndimage.label(~background | is_faint)
    labels[background] = 0
    areas = np.bincount(labels.ravel())
    areas[strips_along_sides(labels, areas)] = 0
    areas = areas[1:]
    kept_count = (areas > _SMALLEST_PIECE * areas.max(initial=0)).sum()
    largest_first = np.argsort(-areas)[:kept_count]
    new_labels = np.zeros(count + 1, np.int32)
    new_labels[largest_first + 1] = np.arange(1, kept_count + 1)
    return new_labels[labels], usual_density
