"""Finding the shift between two groups of tiles, from coarse to fine.

All possible shifts are *searched* on a coarse level. The best is then *refined* on finer levels, in
a few patches where the two pictures agreed the most.
"""

from dataclasses import dataclass
from math import ceil, floor, log2, sqrt

import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from ..archive import GreyPicture
from ..kernels.correlate import Detail, find_peak
from ._groups import Group, Region, as_slices, intersection, on_level, sides

# The search
_SEARCHED_PIXELS = 2**14
_MOST_SEARCHED_PIXELS = 2**20
_THINNEST_OVERLAP = 8  # pixels of the level
_LEVELS_TRIED = 3
_CONVINCING_CORRELATION = 0.5
_CONVINCING_LEAD = 1.8
_FEWEST_FEATURES = 4
_LEAST_FEATURE_HEIGHT = 0.2  # of the highest

# The refinement
_FACTOR_PER_REFINEMENT = 4
_THINNEST_REFINED_OVERLAP = 3  # pixels of the level
_MOST_PIXELS_REFINED_WHOLE = 2**17  # of a larger overlap, only patches are compared
_PATCH_COUNT = 4
_PATCH_SIDE = 176
_FADE_SIDE = 7
_SMOOTHING_SIGMA = 0.8
_STEPS_PER_PIXEL = 50
_LEAST_DEVIATIONS = 6  # by which the correlation must exceed chance


@dataclass(frozen=True)
class Match:
    """The shift that makes two groups agree, and how well it is supported."""

    shift: np.ndarray
    """What to add to the second group's position."""
    correlation: float
    factor: int
    """The reduction of the finest level that confirmed it."""
    lead: float
    """Its score in the search, divided by that of the best other shift."""
    features: int
    """The number of separate places at which the two agree."""

    @property
    def is_sparse(self) -> bool:
        """Any bead matches any other, so a few alone prove nothing."""
        return self.features < _FEWEST_FEATURES

    @property
    def is_convincing(self) -> bool:
        """Unrelated tissue now and then gives a peak, but neither high nor far ahead."""
        return self.correlation >= _CONVINCING_CORRELATION or self.lead >= _CONVINCING_LEAD


@dataclass(frozen=True)
class _Agreement:
    """How much two pictures have in common at each pixel of their overlap, on a coarse level."""

    values: np.ndarray
    corner: np.ndarray
    """The level's pixel at which `values` begins."""
    factor: int

    def best_spots(self) -> np.ndarray:
        """Cut the overlap's length into stretches, and return each one's best point."""
        patch_side = max(_PATCH_SIDE // self.factor, 3)
        smooth = ndimage.uniform_filter(self.values, patch_side, mode="constant")
        long_axis = int(np.argmax(smooth.shape))
        stretches = np.array_split(np.arange(smooth.shape[long_axis]), _PATCH_COUNT)
        spots = []
        for stretch in filter(len, stretches):
            part = smooth.take(stretch, long_axis)
            spot = np.array(np.unravel_index(part.argmax(), part.shape))
            spot[long_axis] += stretch[0]
            spots.append(spot)
        return (np.array(spots) + self.corner + 0.5) * self.factor


def find_match(first: Group, second: Group, reach: float) -> Match | None:
    """Return the shift of up to `reach` along each axis that stands out, if one does."""
    margin = np.array([[-reach], [reach]])
    # The part of each group that the other could be shifted onto.
    regions = (
        intersection(first.region, second.region + margin),
        intersection(second.region, first.region + margin),
    )
    if min(sides(region).min() for region in regions) <= 0:
        return None
    listed_overlap = intersection(first.region, second.region)

    unconfirmed = None
    for factor in _search_factors(regions, listed_overlap, reach):
        found = _search(first, second, regions, reach, factor)
        if found is None:
            continue
        match = _refine(first, second, *found)
        if not match.is_convincing:
            continue
        if match.factor < factor or factor == 1:
            return match
        # No finer level confirmed it, so it counts only if a finer search does no better.
        unconfirmed = unconfirmed or match
    return unconfirmed


def _search_factors(
    regions: tuple[Region, Region], listed_overlap: Region, reach: float
) -> list[int]:
    """Return the reductions of the levels to search, the coarsest first."""
    area = max(sides(region).prod() for region in regions)
    # Tiles that are listed with little overlap, or with none, may really have more.
    overlap_width = max(sides(listed_overlap).min(), min(reach, *sides(regions[0])) / 4)
    small_enough = ceil(log2(area / _SEARCHED_PIXELS) / 2)
    still_wide_enough = floor(log2(overlap_width / _THINNEST_OVERLAP))
    finest = max(ceil(log2(area / _MOST_SEARCHED_PIXELS) / 2), 0)
    coarsest = max(min(small_enough, still_wide_enough), finest)
    levels = range(coarsest, finest - 1, -1)
    return [2**level for level in levels[:_LEVELS_TRIED]]


def _search(
    first: Group, second: Group, regions: tuple[Region, Region], reach: float, factor: int
) -> tuple[Match, _Agreement] | None:
    """Try every shift on one level."""
    first_box = on_level(regions[0], factor)
    second_box = on_level(regions[1], factor)
    first_detail = Detail.of(*first.draw(first_box, factor))
    second_detail = Detail.of(*second.draw(second_box, factor))
    listed_offset = second_box[0] - first_box[0]
    radius = ceil(reach / factor)
    peak = find_peak(first_detail, second_detail, listed_offset - radius, listed_offset + radius)
    if peak is None:
        return None
    offset = np.rint(peak.shift).astype(int)
    shared = intersection(
        np.array([(0, 0), first_detail.values.shape]),
        np.array([offset, offset + second_detail.values.shape]),
    )
    first_values = first_detail.values[as_slices(shared)]
    second_values = second_detail.values[as_slices(shared - offset)]
    products = first_values * second_values
    _, features = ndimage.label(products > _LEAST_FEATURE_HEIGHT * products.max(), np.ones((3, 3)))
    shift = (peak.shift - listed_offset) * factor
    match = Match(shift, peak.correlation, factor, peak.lead, features)
    return match, _Agreement(products, first_box[0] + shared[0], factor)


def _refine(first: Group, second: Group, match: Match, agreement: _Agreement) -> Match:
    """Go to finer and finer levels, for as long as they confirm the match."""
    while True:
        factor = max(match.factor // _FACTOR_PER_REFINEMENT, 1)
        finer = _refine_on_level(first, second, match, agreement, factor)
        if finer is None:
            return match
        if factor == 1:
            return finer
        match = finer


def _refine_on_level(
    first: Group, second: Group, rough: Match, agreement: _Agreement, factor: int
) -> Match | None:
    """Measure the shift to a fraction of a pixel. Returns None unless that confirms `rough`."""
    offset = np.rint(rough.shift / factor).astype(np.int64)
    shared = on_level(intersection(first.region, second.region + offset * factor), factor)
    if sides(shared).min() < _THINNEST_REFINED_OVERLAP:
        return None
    pairs = [
        _faded_details(first.draw(patch, factor), second.draw(patch - offset, factor))
        for patch in _patches(shared, agreement, factor)
    ]
    # Side by side, the patches are measured as one picture.
    first_picture = np.hstack([picture for picture, _ in pairs])
    second_picture = np.hstack([picture for _, picture in pairs])
    if not (first_picture.any() and second_picture.any()):
        return None
    # Without whitening, which would let the noise decide.
    remainder, error, _ = phase_cross_correlation(
        first_picture, second_picture, upsample_factor=_STEPS_PER_PIXEL, normalization=None
    )
    shift = (offset + remainder) * factor
    if abs(shift - rough.shift).max() > rough.factor + factor:
        return None
    correlation = sqrt(max(1 - float(error) ** 2, 0))
    independent_pixels = np.count_nonzero(first_picture) / (4 * np.pi * _SMOOTHING_SIGMA**2)
    if correlation * sqrt(independent_pixels) < _LEAST_DEVIATIONS:
        return None
    return Match(shift, correlation, factor, rough.lead, rough.features)


def _patches(overlap: Region, agreement: _Agreement, factor: int) -> list[Region]:
    """Return the parts of an overlap to compare, in the pixels of its level."""
    if sides(overlap).prod() <= _MOST_PIXELS_REFINED_WHOLE:
        return [overlap]
    size = np.minimum(sides(overlap), _PATCH_SIDE)
    corners = (agreement.best_spots() / factor - size / 2).clip(overlap[0], overlap[1] - size)
    return [np.array([corner, corner + size]) for corner in corners.astype(np.int64)]


def _faded_details(first: GreyPicture, second: GreyPicture) -> tuple[np.ndarray, np.ndarray]:
    """Return each one's detail where both have data, fading out so that no edge is matched."""
    both = first.covered & second.covered
    share_inside = ndimage.uniform_filter(both.astype(np.float32), _FADE_SIDE, mode="constant")
    fade = np.where(both, (2 * share_inside - 1).clip(0), 0)

    def faded(picture: GreyPicture) -> np.ndarray:
        detail = Detail.of(picture.brightness, both).values
        return fade * ndimage.gaussian_filter(detail, _SMOOTHING_SIGMA, radius=2)

    return faded(first), faded(second)
