"""Runs the steps that even out the brightness, and says what they have gained."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..jobs import Job, single_threaded_blas
from ..layouts import save_flat_field
from ._brightness import with_even_brightness
from ._cells import compare_sections
from ._groups import Painter, Sections
from ._shading import estimate_shading

_SHADING_WORTH_NAMING = 0.01  # A step of this share can be seen.


class Toned(NamedTuple):
    sections: Sections
    flat_field: Path | None
    """The file of the one that was estimated."""
    notes: list[str]


def with_flat_field(sections: Sections, path: Path | None) -> Sections:
    """Give all tiles a flat field, or none, in place of any that they have."""
    name = str(path or "")
    return {z: [replace(tile, flat_field=name) for tile in tiles] for z, tiles in sections.items()}


def with_even_tones(
    painter: Painter,
    sections: Sections,
    match_brightness: bool,
    finds_flat_field: bool,
    home: Path,
    job: Job,
) -> Toned:
    """Correct tiles that are in their right positions. A new flat field is saved in `home`."""
    if finds_flat_field:
        sections = with_flat_field(sections, None)
    compared = compare_sections(painter, sections, job)
    before = np.concatenate([each.steps(each.tiles) for each in compared.values()])
    notes = []
    path = None
    with single_threaded_blas():
        shading = estimate_shading(compared.values()) if finds_flat_field else None
        if shading is not None:
            typical = next(
                t for tiles in sections.values() for t in tiles if t.size == shading.size
            )
            picture = shading.picture(typical)
            path = save_flat_field(home, picture / picture.mean())
            for z, each in compared.items():
                tiles = [
                    replace(tile, flat_field=str(path)) if tile.size == shading.size else tile
                    for tile in each.tiles
                ]
                compared[z] = shading.removed_from(replace(each, tiles=tiles), picture.mean())
            dimming = 1 - picture.min() / picture.max()
            notes.append(
                f"The darkest part of each tile had {dimming:.0%} less light than the brightest."
            )
        elif finds_flat_field:
            notes.append("The overlaps are too few or too dark to show a flat field.")
        sections = {
            z: with_even_brightness(each) if match_brightness else each.tiles
            for z, each in compared.items()
        }
    after = np.concatenate([each.steps(sections[z]) for z, each in compared.items()])
    if len(after):
        left = float(np.median(after))
        notes.append(
            f"Brightness steps at the seams are {left:.2%} in the median. Before, they were "
            f"{np.median(before):.2%}."
        )
        if np.percentile(after, 75) > _SHADING_WORTH_NAMING and not (
            finds_flat_field and match_brightness
        ):
            notes.append(f"Try {'--match-brightness' if finds_flat_field else '--flat-field'} too.")
    return Toned(sections, path, notes)
