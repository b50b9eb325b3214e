"""Measures the matches of one pass: how each block of a section lies against the two before."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from ..geometry import Warp, blocks, whole
from ..jobs import Job, run_stage
from ..kernels.blocks import BlockCorrelator, cut_blocks
from ..kernels.correlate import Detail
from ..volume import Scratch
from ._lattice import Lattice, Pass
from ._pictures import Picture, Pictures

GAPS = 2
"""A section is compared with so many before it."""

_VALUES = 6  # of a match, as `find_peaks` gives them
_MARGIN = 6  # pixels around a patch, for its shading
_PATCH_SIDE = 1024
_STRIP_LENGTH = 2048  # pixels of the level. A turned strip reads a square of up to this side.
_SMOOTHING = 0.5  # pixels
_LEAST_DETAIL = 0.15  # of the patch's. A block with less is glass or resin.
_BLOCKS_AT_ONCE = 32  # Their transforms then stay in the processor's cache.
_FEWEST_SECTIONS_PER_TASK = 8
_MOST_SECTIONS_PER_TASK = 32
_PATCH_BYTES = 64 * _PATCH_SIDE**2


class Matches(NamedTuple):
    """The arrays have the axes section of the chain, gap less 1, row and column."""

    shifts: np.ndarray
    """From where some tissue lies in the earlier section to where in this one, in full pixels."""
    weights: np.ndarray
    """The (yy, yx, xx) of each shift's inverse covariance, up to a factor. 0 without a peak."""
    correlations: np.ndarray
    """Negative where the two sections have no block in common."""


def measure_matches(
    pictures: Pictures, warps: dict[int, Warp], lattice: Lattice, level: Pass, job: Job
) -> Matches:
    """Compare the sections of a chain, drawn as `warps` has them."""
    count = len(warps)
    shape = (count, GAPS * lattice.shape[0], lattice.shape[1], _VALUES)
    length = int(np.clip(ceil(count / 4), _FEWEST_SECTIONS_PER_TASK, _MOST_SECTIONS_PER_TASK))
    sections = list(warps.items())
    starts = range(0, count, length)
    batches = ((start, sections[max(start - GAPS, 0) : start + length]) for start in starts)

    with job.holding():
        found = Scratch(pictures.source.name, shape, np.float32, job, persistent_as="matches")
        spectra_bytes = 4 * (GAPS + 2) * prod(lattice.shape) * level.block**2
        task_bytes = spectra_bytes + _PATCH_BYTES + pictures.reading_bytes
        workers = int(np.clip(job.free_bytes // task_bytes, 1, job.workers))
        matcher = _Matcher(pictures, lattice, level, found)
        try:
            run_stage(job, "Matching", matcher, batches, len(starts), workers)
            values = found.read(whole(shape)).reshape(count, GAPS, *lattice.shape, _VALUES)
        finally:
            found.discard()
    return Matches(values[..., :2] * level.factor, values[..., 2:5], values[..., 5])


class _Spectra(NamedTuple):
    """The transforms of a section's blocks."""

    nodes: np.ndarray
    """The flat index of each block's node."""
    values: np.ndarray


@dataclass(frozen=True)
class _Matcher:
    """The task of a pass. It writes the matches of some consecutive sections to `found`."""

    pictures: Pictures
    lattice: Lattice
    level: Pass
    found: Scratch

    def __call__(self, batch: tuple[int, Sequence[tuple[int, Warp]]]) -> None:
        start, sections = batch
        before: deque[_Spectra] = deque(maxlen=GAPS)
        for index, (z, warp) in enumerate(sections, max(start - GAPS, 0)):
            spectra = self._spectra(self.pictures[z], warp)
            if index >= start:
                matches = np.zeros((GAPS, prod(self.lattice.shape), _VALUES), np.float32)
                matches[..., -1] = -1
                for of_gap, earlier in zip(matches, before, strict=False):
                    self._compare(earlier, spectra, of_gap)
                box = (slice(index, index + 1), *whole(self.found.shape)[1:])
                self.found.write(box, matches.reshape(1, *self.found.shape[1:]))
            before.appendleft(spectra)

    def _spectra(self, picture: Picture, warp: Warp) -> _Spectra:
        side = self.level.block
        all_nodes = [np.empty(0, int)]
        all_values = [np.empty((0, side, side // 2 + 1), np.complex64)]
        for nodes in self._patches(self.lattice.inside(warp, picture.region)):
            corners = (nodes - nodes.min(axis=0)) * (self.lattice.spacing // self.level.factor)
            first_node = self.lattice.first + self.lattice.spacing * nodes.min(axis=0)
            first = first_node - self.level.factor * ((side - 1) / 2 + _MARGIN)
            shape = tuple(corners.max(axis=0) + side + 2 * _MARGIN)
            drawn = picture.draw(warp, first, self.level.factor, shape)
            if self._is_sparse:  # Only the blocks of the strip are kept, side by side.
                drawn = np.hstack([drawn[:, left : left + shape[0]] for left in corners[:, 1]])
                corners[:, 1] = shape[0] * np.arange(len(corners))
            detail = Detail.of(drawn)
            cut, kept = cut_blocks(
                detail.values,
                detail.valid,
                corners + _MARGIN,
                self._correlator.taper,
                _LEAST_DETAIL,
            )
            all_nodes.append(np.ravel_multi_index(tuple(nodes[kept].T), self.lattice.shape))
            all_values.append(self._correlator.spectra(cut))
        return _Spectra(np.concatenate(all_nodes), np.concatenate(all_values))

    @property
    def _is_sparse(self) -> bool:
        return self.lattice.spacing // self.level.factor > 2 * self.level.block

    def _patches(self, is_inside: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the nodes whose blocks are drawn together. Those far apart make a strip."""
        stride = self.lattice.spacing // self.level.factor
        counts = (_PATCH_SIDE // stride,) * 2
        if self._is_sparse:
            counts = (1, _STRIP_LENGTH // stride + 1)
        for _, rows, columns in blocks(whole((1, *is_inside.shape)), (1, *counts)):
            if is_inside[rows, columns].any():
                yield np.argwhere(is_inside[rows, columns]) + np.array([rows.start, columns.start])

    def _compare(self, earlier: _Spectra, later: _Spectra, out: np.ndarray) -> None:
        nodes, in_earlier, in_later = np.intersect1d(earlier.nodes, later.nodes, True, True)
        for first in range(0, len(nodes), _BLOCKS_AT_ONCE):
            some = slice(first, first + _BLOCKS_AT_ONCE)
            spectra = (earlier.values[in_earlier[some]], later.values[in_later[some]])
            out[nodes[some]] = self._correlator.peaks(*spectra)

    @cached_property
    def _correlator(self) -> BlockCorrelator:
        return BlockCorrelator(self.level.block, _SMOOTHING)
