"""Marks blank sections as missing, since deflickering would paint their neighbours into them."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..geometry import Box, Shape
from ..volume import FillingSource, Level, Source, VolumeData


def without_sections(data: VolumeData, sections: Collection[int]) -> VolumeData:
    """Add whole sections to the gaps of a volume. Its voxels stay as they are."""
    if not sections:
        return data
    masks = [
        Level(_Mask(gaps.source.shape, gaps.source, sections), gaps.factor)
        for gaps in data.uncovered
        if gaps.factor[0] == 1
    ]
    only_sections = Level(_Mask(data.source.shape[:3], None, sections))
    return replace(data, uncovered=tuple(masks or [only_sections]))


class _Mask(FillingSource):
    def __init__(self, shape: Shape, gaps: Source | None, sections: Collection[int]) -> None:
        super().__init__("blank sections", shape, np.uint8)
        self.portable = gaps is None or gaps.portable
        self._gaps = gaps
        self._sections = frozenset(sections)

    def read_into(self, box: Box, out: np.ndarray) -> None:
        out[...] = 0 if self._gaps is None else self._gaps.read(box)
        for z, plane in enumerate(out, box[0].start):
            if z in self._sections:
                plane[...] = 1
