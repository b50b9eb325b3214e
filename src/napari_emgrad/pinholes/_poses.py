"""Finds the ways in which a piece of one section may lie in the next, and how well each fits.

The tissue matcher of `alignment` proposes and refines them. Evidence comes from the tissue's
outline, its finer detail, and the pattern of its vessels. It is counted in log odds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from ..alignment import BlockMatches, Blocks, Part
from ..geometry import apply_matrix, fit_matrix, is_mirrored
from ._overview import Overview
from ._vessels import VesselFit, Vessels

_SAMPLES = 800  # of a piece's tissue, roughly
_SAME_SPOT = 0.6  # radii
_OWN_SPOT = 1.2  # radii from a pin. An oval hole makes a spot at each end.
_ALIKE_IN_AREA = 0.6  # as a logarithm
_MOST_PARTS = 4
_HOPELESS = 25  # log odds behind the best guess
_WORSE_OUTLINE = 0.25  # in correlation
_DISTINCT_POSE = 0.02  # of the piece's diameter
_MISLEADING = 0.12  # of the diameter. So far may the tissue be off from the vessels.
_MOST_PASSES = 3
_SETTLED = 1.0  # cells. A pass that moves no further leaves a small part of that.

# These turn correlations into log odds. A mirrored brain fits its outline, but not its detail.
_OUTLINE_WEIGHT, _DETAIL_WEIGHT = 20, 40


class Template:
    """A piece of a section whose marks are known, sampled for matching to another section.

    `region` marks the piece's cells in `view`, and `marks` and `radii` describe its pin holes.
    `vessels` are measured holes, which the overview may have missed. `suspects` are holes that are
    probably the pins', and so do not count as vessels. All places are pixels of the scan.

    Attributes
    ----------
    points, values : numpy.ndarray
        Samples of the piece and of the glass round it, which give its outline.
    covered : numpy.ndarray
        Those of the points that are in the piece.
    inner_points, detail : numpy.ndarray
        Samples of the finer detail, well away from the outline.
    vessels, vessel_contrasts : numpy.ndarray
        Every hole in the piece that is no pin's, and how clear it is.
    part, blocks : Part, Blocks
        The piece as the tissue matcher takes it. They measure in cells, as `to_scan` says.
    """

    def __init__(
        self,
        view: Overview,
        region: np.ndarray,
        marks: np.ndarray,
        radii: np.ndarray,
        vessels: Sequence[np.ndarray] = (),
        suspects: Sequence[np.ndarray] = (),
    ) -> None:
        self.marks = marks
        self.radii = radii
        cell_count = int(region.sum())
        self.area = cell_count * view.cell_size**2
        self.diameter = 2 * np.sqrt(self.area / np.pi)
        self.centre = apply_matrix(view.to_scan, np.argwhere(region).mean(axis=0))

        self.to_scan = view.to_scan
        self.part = Part(view.smooth, region, view.cell_size)
        self.blocks = Blocks(view.detail, region)

        step = max(1, round(np.sqrt(cell_count / _SAMPLES)))
        sampled = region[::step, ::step]
        with_margin = ndimage.maximum_filter(sampled, 2 * (4 // step) + 3)
        not_another_piece = (region | (view.labels == 0))[::step, ::step]
        is_sample = with_margin & not_another_piece
        cells = step * np.argwhere(is_sample)
        self.points = apply_matrix(view.to_scan, cells)
        self.values = view.smooth[tuple(cells.T)].astype(float)
        self.covered = self.points[sampled[is_sample]]

        is_inner = ndimage.minimum_filter(sampled, 2 * (6 // step) + 3)[is_sample]
        self.inner_points = self.points[is_inner]
        self.detail = view.detail[tuple(cells[is_inner].T)].astype(float)

        measured = np.reshape(vessels, (-1, 2))
        is_new = self._unexplained(view.spots, measured, np.reshape(suspects, (-1, 2)))
        spots = np.vstack([measured, view.spots[is_new]])
        contrasts = np.r_[np.ones(len(measured)), view.spot_contrasts[is_new]]
        inside = region[view.cells_at(spots)]
        self.vessels = spots[inside]
        self.vessel_contrasts = contrasts[inside]

    def _unexplained(
        self, spots: np.ndarray, measured: np.ndarray, suspects: np.ndarray
    ) -> np.ndarray:
        """Mark the spots that are no measured vessel, mark or suspect."""
        is_measured = cdist(spots, measured) <= _SAME_SPOT * self.radii.min(initial=np.inf)
        is_mark = cdist(spots, self.marks) < _OWN_SPOT * self.radii
        is_suspect = cdist(spots, suspects) < _OWN_SPOT * self.radii.max(initial=0)
        return np.hstack([is_measured, is_mark, is_suspect]).sum(axis=1) == 0


@dataclass(frozen=True)
class Pose:
    """One way in which a template may lie. The matrices lead from its scan to the new one."""

    by_tissue: np.ndarray
    vessels: VesselFit
    """Its matrix is the same as `by_tissue`, unless the pattern of the vessels was found again."""
    correlation: float
    """How well the outlines agree."""
    evidence: float
    matches: BlockMatches


class Tissue:
    """The parts of a new scan on which a piece may lie: each island, and all of them together."""

    def __init__(self, view: Overview) -> None:
        self.view = view
        areas = np.bincount(view.labels.ravel())[1:] * view.cell_size**2
        self._areas = dict(enumerate(areas.tolist(), 1))
        self._parts: dict[int, Part] = {}

    def parts_for(self, area: float) -> list[Part]:
        """List the islands of about this area, or else the larger tissue that may hold it."""
        mismatch = {label: abs(np.log(own / area)) for label, own in self._areas.items()}
        nearest = sorted(mismatch, key=lambda label: mismatch[label])[:_MOST_PARTS]
        labels = [label for label in nearest if mismatch[label] < _ALIKE_IN_AREA]
        if 1 not in labels and self._areas[1] > area:  # Pieces may touch.
            labels.append(1)
        if self._areas[1] < 0.8 * area:  # The piece has come apart.
            labels.append(0)
        return [self._part(label) for label in labels]

    def _part(self, label: int) -> Part:
        if label not in self._parts:
            view = self.view
            mask = view.labels == label if label else view.labels > 0
            self._parts[label] = Part(view.smooth, mask, view.cell_size)
        return self._parts[label]


class Matcher:
    """Lays one template onto the tissue of a new scan.

    `radius` is that of the pin holes in pixels, and `scaled` allows the piece to change its size.
    """

    def __init__(self, template: Template, tissue: Tissue, radius: float, scaled: bool) -> None:
        self.template = template
        self.scaled = scaled
        self.vessels = Vessels(
            template.vessels, template.vessel_contrasts, tissue.view, radius, scaled
        )
        self._tissue = tissue
        self._view = tissue.view
        self._to_cells = np.linalg.inv(tissue.view.to_scan)
        self._to_template_cells = np.linalg.inv(template.to_scan)

    def fit_points(self, source: np.ndarray, target: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Fit a matrix to matched points, with a change of scale only if that is allowed."""
        return fit_matrix(source, target, "similarity" if self.scaled else "rigid", guess)

    def poses(self, clicked: dict[int, np.ndarray], mirrors: tuple[bool, ...]) -> list[Pose]:
        """List the likely poses, the best first.

        `clicked` has the new places of some marks, by their index. `mirrors` are the sides to try.
        """
        turns = [
            self._in_scans(turn)
            for part in self._tissue.parts_for(self.template.area)
            for turn in self.template.part.turns_onto(part)
        ]
        guesses = [turn for turn in turns if is_mirrored(turn) in mirrors]
        if len(guesses) > 1 and not clicked:
            outline, evidence = np.array([self._tissue_evidence(guess) for guess in guesses]).T
            is_hopeful = outline > outline.max() - _WORSE_OUTLINE
            is_hopeful &= evidence > evidence[is_hopeful].max() - _HOPELESS
            guesses = list(compress(guesses, is_hopeful))
        if len(clicked) > 1:
            marks, places = self.template.marks[list(clicked)], np.array(list(clicked.values()))
            faces = (np.diag([1.0, -1.0 if mirror else 1.0, 1.0]) for mirror in mirrors)
            guesses += [self.fit_points(marks, places, face) for face in faces]
        poses: list[Pose] = []
        for guess in guesses:
            pose = self._refined(guess)
            least = _DISTINCT_POSE * self.template.diameter
            if all(self._apart(pose.by_tissue, other.by_tissue) > least for other in poses):
                poses.append(pose)
        return sorted(poses, key=lambda pose: -pose.evidence)

    def about_hole(self, pose: Pose, mark: np.ndarray, hole: np.ndarray) -> np.ndarray:
        """Return the matrix that takes one mark to its hole, at the angle that suits the tissue."""
        fixed = apply_matrix(self._to_template_cells, mark), apply_matrix(self._to_cells, hole)
        return self._in_scans(pose.matches.fit(self.scaled, fixed))

    def _in_scans(self, between_cells: np.ndarray) -> np.ndarray:
        return self._view.to_scan @ between_cells @ self._to_template_cells

    def _refined(self, matrix: np.ndarray) -> Pose:
        for _ in range(_MOST_PASSES):
            between_cells = self._to_cells @ matrix @ self.template.to_scan
            matches = self.template.blocks.find_in(self._view.detail, between_cells)
            before, matrix = matrix, self._in_scans(matches.fit(self.scaled))
            if self._apart(before, matrix) < _SETTLED * self._view.cell_size:
                break
        correlation, evidence = self._tissue_evidence(matrix)
        vessels = self.vessels.fit(matrix, _MISLEADING * self.template.diameter)
        return Pose(matrix, vessels, correlation, evidence + vessels.evidence, matches)

    def _apart(self, first: np.ndarray, second: np.ndarray) -> float:
        """Return how far apart two matrices put the piece, in pixels."""
        points = self.template.points
        return float(abs(apply_matrix(first - second, points[:: len(points) // 5 + 1])).max())

    def _tissue_evidence(self, matrix: np.ndarray) -> tuple[float, float]:
        """Return the correlation of the outlines, and the evidence of outline and detail."""
        template = self.template
        to_cells = self._to_cells @ matrix
        outline = _correlation(self._view.smooth, to_cells, template.points, template.values)
        detail = _correlation(self._view.detail, to_cells, template.inner_points, template.detail)
        return outline, _OUTLINE_WEIGHT * outline + _DETAIL_WEIGHT * detail


def _correlation(
    picture: np.ndarray, matrix: np.ndarray, points: np.ndarray, values: np.ndarray
) -> float:
    """Correlate some samples with a picture. It is 0 if half of them fall outside."""
    places = matrix[:2, :2] @ points.T + matrix[:2, 2:]
    seen = ndimage.map_coordinates(picture, places, order=1, cval=np.nan)
    inside = ~np.isnan(seen)
    if 2 * inside.sum() <= len(points):
        return 0.0
    seen, values = (each[inside] - each[inside].mean() for each in (seen, values))
    return float(seen @ values / max(np.sqrt((seen @ seen) * (values @ values)), 1e-9))
