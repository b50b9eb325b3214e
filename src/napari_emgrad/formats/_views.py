"""Sources that present stored voxels in another order or encoding, as they are read."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..geometry import Box
from ..volume import Source


class _View(Source):
    """A source that reads the boxes of one `stored` source, which has no chunks."""

    def __init__(self, stored: Source, shape: Sequence[int], dtype: Any) -> None:
        super().__init__(stored.name, shape, dtype)
        self.read_cost = stored.read_cost + 2
        self._stored = stored


class Converted(_View):
    """A source whose values pass through `convert`, which may change their type and colour axis."""

    def __init__(self, stored: Source, convert: Callable[[np.ndarray], np.ndarray]) -> None:
        sample = convert(np.zeros((1, 1, 1, *stored.channel_shape), stored.dtype))
        super().__init__(stored, stored.shape[:3] + sample.shape[3:], sample.dtype)
        self._convert = convert

    def read(self, box: Box) -> np.ndarray:
        return np.ascontiguousarray(self._convert(self._stored.read(box)))


class Transposed(_View):
    """A source whose stored axes are in the order `axes`, such as "xyz"."""

    def __init__(self, stored: Source, axes: str) -> None:
        self._axes = axes
        self._order = [*map(axes.index, "zyx"), *range(3, len(stored.shape))]
        super().__init__(stored, [stored.shape[axis] for axis in self._order], stored.dtype)

    def read(self, box: Box) -> np.ndarray:
        stored_box = tuple(box["zyx".index(axis)] for axis in self._axes)
        return np.ascontiguousarray(self._stored.read(stored_box).transpose(self._order))


class UpsideDown(_View):
    """A source whose last row comes first."""

    def __init__(self, stored: Source) -> None:
        super().__init__(stored, stored.shape, stored.dtype)

    def read(self, box: Box) -> np.ndarray:
        voxels = self._stored.read(upside_down(box, self.shape[1]))
        return np.ascontiguousarray(voxels[:, ::-1])


def upside_down(box: Box, height: int) -> Box:
    """Return where a box lies once slices of this height are turned over."""
    sections, rows, columns = box
    return sections, slice(height - rows.stop, height - rows.start), columns


class HalfBytes(_View):
    """Rows of `width` values of four bits. Of the two in a byte, the low one comes first."""

    def __init__(self, stored: Source, width: int) -> None:
        super().__init__(stored, (*stored.shape[:2], width), np.uint8)

    def read(self, box: Box) -> np.ndarray:
        sections, rows, columns = box
        first_byte = columns.start // 2
        packed = self._stored.read((sections, rows, slice(first_byte, (columns.stop + 1) // 2)))
        values = np.stack([packed & 15, packed >> 4], axis=-1).reshape(*packed.shape[:2], -1)
        wanted = slice(columns.start - 2 * first_byte, columns.stop - 2 * first_byte)
        return np.ascontiguousarray(values[..., wanted])
