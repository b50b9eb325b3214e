"""Shifting each section, as a whole, so that it fits its neighbours."""

from collections.abc import Sequence

import numpy as np

from ..alignment import find_alignment, report_rows
from ..geometry import Box
from ..jobs import Job, ReadEvent, ReadLog
from ..volume import LoggingSource, VolumeData
from ._groups import Group, Painter, Sections, on_level, shifted, sides

_READ_COST = 6.0  # A tile is drawn in its own type and colours, and only then made grey.


def aligned_sections(painter: Painter, sections: Sections, job: Job) -> tuple[Sections, list[int]]:
    """Return the shifted sections, and the numbers of those that could not be matched.

    The first section stays where it is. One that cannot be matched moves with the one before.
    """
    source = _StitchedSections(painter, sections)
    regions = source.regions - source.regions[:, :1]
    data = VolumeData.of(source)
    alignment = find_alignment(data, regions, "shift", job.phase("Aligning"), may_round=False)
    places = np.array([-warp.matrix[:, 2] for warp in alignment.warps if warp])
    shifts = places - source.regions[:, 0]

    aligned = {}
    unaligned = []
    first_shift = latest = shifts[next(iter(alignment.joined), 0)]
    for (z, tiles), row in zip(sections.items(), report_rows(alignment), strict=True):
        if alignment.sections[row.section].role == "joined":
            latest = shifts[row.section]
        aligned[z] = [shifted(tile, latest - first_shift) for tile in tiles]
        if not row.is_trusted and row.section > 0:
            unaligned.append(z)
    return aligned, unaligned


class _StitchedSections(LoggingSource):
    """The sections at their new tile positions, in grey, with NaN where there is no tile.

    Each starts at (0, 0), since the stage may have been anywhere.
    """

    portable = True
    read_cost = _READ_COST

    def __init__(self, painter: Painter, sections: Sections) -> None:
        self._painter = painter
        self._tiles = list(sections.values())
        self.regions = np.array([on_level(Group(painter, each).region, 1) for each in self._tiles])
        """Where each section lies in the archive."""
        largest = np.max([sides(region) for region in self.regions], axis=0)
        super().__init__(painter.name, (len(sections), *largest), np.float32)
        self.overhead_bytes = painter.largest_decode

    def fill(self, box: Box, out: np.ndarray, log: ReadLog) -> None:
        painter = self._painter.logging_to(log)
        wanted = np.array([(side.start, side.stop) for side in box[1:]]).T
        for plane, z in zip(out, range(box[0].start, box[0].stop), strict=True):
            picture = Group(painter, self._tiles[z]).draw(wanted + self.regions[z, 0], 1)
            plane[...] = np.where(picture.covered, picture.brightness, np.nan)

    def merge_events(self, events: Sequence[ReadEvent]) -> None:
        self._painter.warn_of_holes(events)
