"""Runs the steps that even out the brightness, and says what they have gained."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._defaults import AUTOMATIC
from ..archive import Placement
from ..jobs import Job, single_threaded_blas
from ..layouts import save_flat_field
from ._brightness import with_even_brightness
from ._cells import Compared, compare_sections
from ._groups import Painter, Sections
from ._shading import estimate_shading

_VISIBLE_STEP = 0.01
_FAINTEST_STEP = 0.004
_MOST_LEFT = 0.85  # of the steps. A correction that gains less is not used.


class Toned(NamedTuple):
    sections: Sections
    flat_field: Path | None
    """The file of the one that was estimated."""
    notes: list[str]


def with_flat_field(
    sections: Sections, path: Path | None, size: tuple[int, int] | None = None
) -> Sections:
    """Replace the flat field of all tiles, or of those of one size."""

    def changed(tile: Placement) -> Placement:
        return replace(tile, flat_field=str(path or "")) if size in (None, tile.size) else tile

    return {z: list(map(changed, tiles)) for z, tiles in sections.items()}


def with_even_tones(
    painter: Painter,
    sections: Sections,
    match_brightness: bool | str,
    finds_flat_field: bool,
    home: Path,
    job: Job,
) -> Toned:
    """Correct tiles that are in their right positions. A new flat field is saved in `home`.

    If `match_brightness` is "auto", it is matched only if the steps can be seen and then shrink.
    """
    if finds_flat_field:
        sections = with_flat_field(sections, None)
    compared = compare_sections(painter, sections, job)
    before = _evened(compared, match_brightness=False)
    notes = []
    path = None
    is_optional = match_brightness == AUTOMATIC
    match_brightness = bool(match_brightness)

    def evened(compared: dict[int, Compared]) -> _Evened:
        matched = _evened(compared, match_brightness)
        if not is_optional:
            return matched
        plain = _evened(compared, match_brightness=False)
        steps = plain.steps.mean() if len(plain.steps) else 0
        is_needed = steps > _FAINTEST_STEP and matched.steps.mean() < _MOST_LEFT * steps
        return matched if is_needed else plain

    with single_threaded_blas():
        best = evened(compared)
        shading = (
            estimate_shading(compared.values(), match_brightness) if finds_flat_field else None
        )
        if shading is not None:
            picture = shading.picture(next(iter(sections.values()))[0].trim)
            unshaded = {
                z: shading.removed_from(each, picture.mean()) for z, each in compared.items()
            }
            flat = evened(unshaded)
            if flat.steps.mean() < _MOST_LEFT * best.steps.mean():
                path = save_flat_field(home, picture / picture.mean())
                best = flat._replace(sections=with_flat_field(flat.sections, path, shading.size))
                dimming = 1 - picture.min() / picture.max()
                notes.append(f"Each tile had {dimming:.0%} less light in its darkest part.")
    if finds_flat_field and path is None:
        notes.append("The overlaps of equally large tiles show no shading, so none was corrected.")
    if len(best.steps):
        notes.append(
            f"Brightness steps at the seams are {np.median(best.steps):.2%} in the median. Before, "
            f"they were {np.median(before.steps):.2%}."
        )
        is_visible = np.percentile(best.steps, 75) > _VISIBLE_STEP
        if is_visible and not (finds_flat_field and match_brightness):
            notes.append(f"Try {'--match-brightness' if finds_flat_field else '--flat-field'} too.")
    return Toned(best.sections, path, notes)


class _Evened(NamedTuple):
    sections: Sections
    steps: np.ndarray
    """Those that are left, in all cells."""


def _evened(compared: dict[int, Compared], match_brightness: bool) -> _Evened:
    sections = {
        z: with_even_brightness(each) if match_brightness else each.tiles
        for z, each in compared.items()
    }
    return _Evened(sections, np.concatenate([compared[z].steps(sections[z]) for z in sections]))
