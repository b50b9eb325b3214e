"""Gives the other channels of an archive the positions that were found on one."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from ..archive import Placement
from ._groups import Sections

_SAME_PLACE_DIGITS = 3


def placed_alike(
    tiles: Iterable[Placement], reference: Iterable[Placement], registered: Sections
) -> tuple[Sections, int]:
    """Move each tile as the `reference` tile that lay in the same place has been `registered`.

    Also return how many have no such partner. They stay where they are.
    """
    by_key = {tile.key: tile for section in registered.values() for tile in section}
    moved = {_place(tile): by_key[tile.key] for tile in reference}
    sections = defaultdict(list)
    without_partner = 0
    for tile in tiles:
        if partner := moved.get(_place(tile)):
            tile = replace(tile, matrix=partner.matrix, distortion=partner.distortion)
        else:
            without_partner += 1
        sections[tile.section].append(tile)
    return dict(sorted(sections.items())), without_partner


def _place(tile: Placement) -> tuple[object, ...]:
    return tile.section, *tile.matrix.round(_SAME_PLACE_DIGITS).ravel().tolist()
