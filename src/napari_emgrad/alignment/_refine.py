"""Improves rough warps in passes from coarse to fine. Each pass solves for all sections at once."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..geometry import Warp, apply_matrix, fit_matrix, invert, without_stretch
from ..jobs import Job
from ..kernels.trace import displace
from ._blocks import GAPS, Matches, measure_matches
from ._elastic import solve_elastic
from ._lattice import Lattice, Pass, plan_passes
from ._linear import solve_linear
from ._pictures import Pictures
from ._trust import agreement, precisions, without_outliers

_EXPECTED_STRAIN = 0.03
_BENDING = 1.0  # against the stiffness
_AFFINE_STIFFNESS = 0.1  # of an elastic section's. With so few unknowns, less is needed.
_MOST_BLOCKS_ACROSS = {"shift": 10, "rigid": 16, "affine": 16, "elastic": 48}
_LEAST_STANDARD_ERRORS = 3.0
_INFORMATIVE_LEVEL = 1.0  # standard errors, on average
_WEIGHT_BY_HAND = 2.0  # That of a good match.
_ROUNDS_OF_WEIGHING = 4
_BYTES_PER_NODE = 320


@dataclass
class Evidence:
    """What the passes have shown about each section of the chain, against the two before it."""

    count: int
    confidence: np.ndarray = field(init=False)
    """The share of the blocks that agree, from 0 for chance to 1."""
    correlation: np.ndarray = field(init=False)
    residual: np.ndarray = field(init=False)
    """The median distance by which the finest matches that were used miss, in pixels."""
    weight: np.ndarray = field(init=False)
    """The mean weight of those matches."""

    def __post_init__(self) -> None:
        shape = (self.count, GAPS)
        self.confidence = np.zeros(shape)
        self.correlation = np.zeros(shape)
        self.residual = np.full(shape, np.nan)
        self.weight = np.zeros(shape, np.float32)


def refine(
    pictures: Pictures,
    warps: dict[int, Warp],
    model: str,
    job: Job,
    *,
    set_by_hand: Collection[int] = (),
    held: Collection[int] = (),
    passes: Sequence[Pass] = (),
) -> tuple[dict[int, Warp], Evidence]:
    """Refine the warps of a chain, in these `passes` or else down to full resolution.

    The sections in `held` keep their shape. A section in `set_by_hand` has been laid onto the one
    before by the user, and only matches that agree with each other may move it from there.
    """
    sections = list(warps)
    regions = pictures.regions[sections]
    evidence = Evidence(len(sections))
    is_set = np.isin(sections, list(set_by_hand))
    crosses_set_link = np.column_stack([is_set, is_set | np.roll(is_set, 1)])
    evidence.weight[is_set, 0] = _WEIGHT_BY_HAND
    held_indices = [index for index, z in enumerate(sections) if z in held]
    passes = passes or plan_passes(pictures.typical_side)
    for number, level in enumerate(passes, 1):
        spacing = max(
            level.block * level.factor / 2, pictures.typical_side / _MOST_BLOCKS_ACROSS[model]
        )
        lattice = Lattice.covering(list(warps.values()), regions, round(spacing), level.factor)
        with job.holding():
            size = _BYTES_PER_NODE * len(sections) * lattice.nodes[..., 0].size
            job.require(pictures.source.name, size, "the matches of all sections")
        phase = job.phase(f"Pass {number} of {len(passes)}")
        matches = measure_matches(pictures, warps, lattice, level, phase)

        share, errors = agreement(matches, lattice, level)
        is_believed = errors >= _LEAST_STANDARD_ERRORS
        # A second pass on a level has been fitted to its noise, so it proves nothing.
        if number == 1 or level.factor < passes[number - 2].factor:
            evidence.confidence = np.maximum(evidence.confidence, share * is_believed)
        # The first level has too few blocks to tell. Later, one pair has, but all together do not.
        if level.factor == passes[0].factor or errors[1:, 0].mean() >= _INFORMATIVE_LEVEL:
            is_believed |= ~crosses_set_link

        phase.report("Solving", 0, 1)
        solver = _PassSolver(matches, lattice, level, is_believed, evidence)
        moved = solver.solve(list(warps.values()), regions, model, held_indices)
        warps = dict(zip(sections, moved, strict=True))
    return warps, evidence


class _PassSolver:
    """Turns the matches of one pass into new warps, and adds what they show to `evidence`."""

    def __init__(
        self,
        matches: Matches,
        lattice: Lattice,
        level: Pass,
        is_believed: np.ndarray,
        evidence: Evidence,
    ) -> None:
        self._matches = matches
        self._lattice = lattice
        self._is_believed = is_believed
        self._evidence = evidence
        # Where this level shows nothing, what a coarser one has found must stay as it is.
        self._shifts = np.where(is_believed[..., None, None, None], matches.shifts, 0)
        self._weights = precisions(matches, level)
        for index, gap in np.argwhere(~is_believed):
            has_block = matches.correlations[index, gap, ..., None] >= 0
            self._weights[index, gap] = (
                has_block * evidence.weight[index, gap] * np.array([1, 0, 1])
            )

    def solve(
        self, warps: list[Warp], regions: np.ndarray, model: str, held: list[int]
    ) -> list[Warp]:
        lattice = self._lattice
        strains = np.array([_strain_of(warp.matrix) for warp in warps])
        nodes_per_section = np.ptp(regions, axis=1).prod(axis=1).mean() / lattice.spacing**2
        stiffness = _AFFINE_STIFFNESS * nodes_per_section / _EXPECTED_STRAIN**2
        linear_model = "rigid" if model == "elastic" else model
        homogeneous = np.dstack([lattice.nodes, np.ones(lattice.shape)])

        weights = self._weights
        for _ in range(_ROUNDS_OF_WEIGHING):
            moves = solve_linear(self._shifts, weights, lattice, linear_model, strains, stiffness)
            fields = np.moveaxis(np.tensordot(moves, homogeneous, (2, 2)), 1, -1).astype(np.float32)
            weights = without_outliers(self._weights, _lengths(self._left_over(fields)))
        if model != "elastic":
            self._take_note(fields)
            return [
                _moved_linearly(warp, move, model, lattice)
                for warp, move in zip(warps, moves, strict=True)
            ]

        shifts = self._left_over(fields)
        shapes = np.array([_shape_of(warp, lattice) for warp in warps], np.float32)
        stiffness = 1 / (_EXPECTED_STRAIN * lattice.spacing) ** 2
        bends = np.zeros_like(shapes)
        for _ in range(2):
            bends = solve_elastic(
                shifts, weights, shapes, stiffness, _BENDING * stiffness, held, bends
            )
            weights = without_outliers(self._weights, _lengths(self._left_over(fields + bends)))
        self._take_note(fields + bends)

        moved = [
            _moved_linearly(*pair, "rigid", lattice) for pair in zip(warps, moves, strict=True)
        ]
        for index in set(range(len(warps))) - set(held):
            moved[index] = _bent(moved[index], regions[index], bends[index], lattice)
        return moved

    def _left_over(self, fields: np.ndarray) -> np.ndarray:
        """Return what would remain of each match after these displacements."""
        remaining = self._shifts.copy()
        for gap in range(1, GAPS + 1):
            remaining[gap:, gap - 1] -= fields[gap:] - fields[:-gap]
        return remaining

    def _take_note(self, fields: np.ndarray) -> None:
        evidence = self._evidence
        misfits = _lengths(self._left_over(fields))
        for pair in map(tuple, np.argwhere(self._is_believed)):
            correlations = self._matches.correlations[pair]
            has_peak = correlations > 0
            if has_peak.any():
                evidence.residual[pair] = np.median(misfits[pair][has_peak])
                evidence.correlation[pair] = correlations[has_peak].mean()
                evidence.weight[pair] = self._weights[pair][has_peak][:, ::2].mean()


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.hypot(vectors[..., 0], vectors[..., 1])


def _strain_of(matrix: np.ndarray) -> np.ndarray:
    """Return the small symmetric stretch that a matrix has besides its turn."""
    linear = matrix[:, :2]
    return (linear.T @ linear - np.eye(2)) / 2


def _shape_of(warp: Warp, lattice: Lattice) -> np.ndarray:
    """Return a section's offsets at the nodes, in the directions of the aligned frame."""
    return apply_matrix(invert(warp.matrix), warp.to_source(lattice.nodes)) - lattice.nodes


def _moved_linearly(warp: Warp, move: np.ndarray, model: str, lattice: Lattice) -> Warp:
    matrix = np.eye(2, 3) + move
    if model == "rigid":  # A small turn was solved for as if it were straight, which stretches.
        matrix = without_stretch(matrix, model, lattice.nodes[[0, 0, -1, -1], [0, -1, 0, -1]])
    return warp.after(matrix)


def _bent(warp: Warp, region: np.ndarray, bend: np.ndarray, lattice: Lattice) -> Warp:
    """Add a displacement at the nodes to a warp. Its rigid part goes into the matrix."""
    counts = np.ceil(np.ptp(region, axis=0) / lattice.spacing).astype(int) + 1
    first = region.mean(axis=0) - 0.5 - lattice.spacing * (counts - 1) / 2
    own = Lattice(first, lattice.spacing, (counts[0], counts[1]))

    def mapped_from(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        aligned = apply_matrix(invert(matrix), own.nodes)
        return aligned, warp.to_source(displace(aligned, bend, lattice.grid))

    aligned, in_source = mapped_from(warp.matrix)
    matrix = fit_matrix(aligned.reshape(-1, 2), in_source.reshape(-1, 2), "rigid", warp.matrix)[:2]
    _, in_source = mapped_from(matrix)
    return Warp(matrix, (in_source - own.nodes).astype(np.float32), own.grid)
