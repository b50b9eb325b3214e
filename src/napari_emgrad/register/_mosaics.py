"""Sorts the tiles by what moves together, and by what is solved together.

A *body* is one tile, or the planes of one z-stack. A *mosaic* is the bodies of one section, or of
all sections that z-stacks tie to each other.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from ..archive import Placement
from ..layouts import split_plane
from ._groups import Sections
from ._solve import component_labels

Body = list[Placement]
"""In the order of their sections. All have the same matrix, size and distortion."""
Mosaic = list[Body]


def mosaics_of(sections: Sections) -> list[Mosaic]:
    """Return the mosaics, in the order of their first sections."""
    bodies: dict[object, Body] = defaultdict(list)
    for tiles in sections.values():
        files = [split_plane(tile.path) for tile in tiles]
        uses = Counter(file for file, _ in files)
        for tile, (file, plane) in zip(tiles, files, strict=True):
            # A file that holds several tiles of one section is a montage, and no z-stack.
            is_stack = plane is not None and uses[file] == 1
            geometry = (tile.matrix.tobytes(), tile.size, tile.distortion)
            bodies[(file, geometry) if is_stack else tile.key].append(tile)

    number_of = {z: number for number, z in enumerate(sections)}
    ties = [
        (number_of[body[0].section], number_of[tile.section])
        for body in bodies.values()
        for tile in body[1:]
    ]
    labels = component_labels(len(sections), np.array(ties, int).reshape(-1, 2))
    mosaics = defaultdict(list)
    for body in bodies.values():
        mosaics[labels[number_of[body[0].section]]].append(body)
    return list(mosaics.values())


def shared_planes(first: Body, second: Body, most: int) -> list[tuple[Placement, Placement]]:
    """Return the tiles of two bodies in some sections that both have, the middle ones first."""
    of_second = {tile.section: tile for tile in second}
    pairs = [(tile, of_second[tile.section]) for tile in first if tile.section in of_second]
    if len(pairs) <= 1:
        return pairs
    # Steps by the golden ratio spread evenly, however early they are stopped.
    shares = (0.5 + 0.618034 * np.arange(4 * most)) % 1
    order = dict.fromkeys((shares * len(pairs)).astype(int).tolist())
    return [pairs[index] for index in order][:most]


def first_tiles(mosaic: Sequence[Body]) -> list[Placement]:
    return [body[0] for body in mosaic]
