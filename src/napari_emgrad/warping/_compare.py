"""Views that show each section together with its *partner*, the section it should agree with."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ..geometry import Box
from ..volume import FillingSource, Level, Source, VolumeData


def overlay_data(aligned: VolumeData, partners: Mapping[int, int]) -> VolumeData:
    """Lay each section in green over its partner in magenta, so that what agrees is grey."""
    return _on_each_level(aligned, "overlay", lambda source: _Overlay(source, partners))


def partner_data(aligned: VolumeData, partners: Mapping[int, int]) -> VolumeData:
    """Show each section's partner in its place."""
    return _on_each_level(aligned, "partners", lambda source: _Partners(source, partners))


def _on_each_level(aligned: VolumeData, name: str, wrap: Callable[[Source], Source]) -> VolumeData:
    levels = tuple(Level(wrap(level.source), level.factor) for level in aligned.levels)
    return replace(aligned, source=levels[0].source, levels=levels, name=name, uncovered=())


class _Partners(FillingSource):
    """A section without a partner stands for itself."""

    def __init__(self, source: Source, partners: Mapping[int, int]) -> None:
        super().__init__(source.name, source.shape, source.dtype)
        self.chunks = source.chunks
        self._source = source
        self._partners = partners

    def read_into(self, box: Box, out: np.ndarray) -> None:
        for plane, z in zip(out, range(box[0].start, box[0].stop), strict=True):
            partner = self._partners.get(z, z)
            plane[...] = self._source.read((slice(partner, partner + 1), *box[1:]))[0]


class _Overlay(FillingSource):
    """Green for the section, and red and blue for its partner."""

    def __init__(self, source: Source, partners: Mapping[int, int]) -> None:
        super().__init__(source.name, (*source.shape[:3], 3), source.dtype)
        self.chunks = source.chunks
        self._source = source
        self._partners = _Partners(source, partners)

    def read_into(self, box: Box, out: np.ndarray) -> None:
        out[..., 1] = _grey(self._source.read(box))
        out[..., 0] = out[..., 2] = _grey(self._partners.read(box))


def _grey(voxels: np.ndarray) -> np.ndarray:
    return voxels if voxels.ndim == 3 else voxels[..., :3].mean(axis=3)
