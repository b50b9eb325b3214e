"""The passes that a series gets, and where each has its blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, log2, sqrt
from typing import NamedTuple

import numpy as np

from ..geometry import Warp, rectangle_corners

_COARSEST_SIDE = 128  # pixels of a section on the first level
_MOST_NODES_OF_ALL_SECTIONS = 2**22


class Pass(NamedTuple):
    factor: int
    """The reduction of the level."""
    block: int
    """The side of a block, in the level's pixels."""


def plan_passes(side: float) -> list[Pass]:
    """Go from coarse to fine. The first level comes twice, since the search leaves it far off."""
    coarsest = 2 ** max(round(log2(side / _COARSEST_SIDE)), 0)
    passes = [Pass(coarsest, 40), Pass(coarsest, 32)]
    if coarsest > 1:
        passes.append(Pass(coarsest // 2, 40))
    while passes[-1].factor > 1:
        # What a pass leaves is a small part of the next one's reach, so levels can be skipped.
        passes.append(Pass(max(passes[-1].factor // 4, 1), 64))
    return passes


@dataclass(frozen=True)
class Lattice:
    """A square grid of *nodes* in the aligned frame."""

    first: np.ndarray
    spacing: int
    shape: tuple[int, int]

    @classmethod
    def covering(
        cls, warps: Sequence[Warp], regions: np.ndarray, wanted_spacing: int, factor: int
    ) -> "Lattice":
        """Cover all sections. The spacing is a multiple of `factor`, and grows only if it must."""
        corners = np.array(
            [
                Warp(warp.matrix).to_aligned(rectangle_corners(region))
                for warp, region in zip(warps, regions, strict=True)
            ]
        )
        low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        least_spacing = sqrt(np.prod(high - low) * len(warps) / _MOST_NODES_OF_ALL_SECTIONS)
        spacing = factor * ceil(max(wanted_spacing, least_spacing) / factor)
        counts = np.maximum(np.ceil((high - low) / spacing), 2).astype(int)
        first = (low + high - spacing * (counts - 1)) / 2
        return cls(first, spacing, (int(counts[0]), int(counts[1])))

    @cached_property
    def nodes(self) -> np.ndarray:
        """``(rows, columns, 2)``."""
        return self.first + self.spacing * np.moveaxis(np.indices(self.shape), 0, -1)

    @property
    def grid(self) -> np.ndarray:
        """The lattice as `Warp.grid` gives one."""
        return np.array([*self.first, self.spacing], float)

    def inside(self, warp: Warp, region: np.ndarray) -> np.ndarray:
        """Mark the nodes that fall on a section."""
        points = warp.to_source(self.nodes)
        return ((points >= region[0]) & (points < region[1])).all(axis=-1)
