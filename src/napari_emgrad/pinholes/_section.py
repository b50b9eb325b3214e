"""Tracks one section: follows every piece into its scan, and makes the section's record."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from math import dist

import numpy as np

from .._errors import EmgradError
from ..formats import open_scan
from ..geometry import apply_matrix
from ._alignment import Alignment
from ._choose import ExpectedMisfit
from ._follow import HoleFinder, Outcome, Reference
from ._overview import Overview
from ._pieces import (
    claimed_regions,
    outline_of,
    save_masks,
    saved_region,
    seed_pieces,
    whole_region,
)
from ._poses import Template
from ._records import Mark, Section, TissuePiece
from ._rescans import with_fingerprint
from ._scans import read_reduced

_GOOD_CORRELATION = 0.8
_MUCH_BETTER = 0.1  # in correlation
_SAME_TISSUE = 0.3  # of a piece's diameter, between the centres of two pieces
_IDENTITY = (1, 0, 0, 0, 1, 0)

References = list[deque[Reference]]
"""For each piece, the last few sections in which it was found, the latest last."""


class SectionTracker:
    """Makes the records of an alignment's sections, and learns how well each piece predicts.

    It writes the masks of the pieces, but leaves the alignment as it is.
    """

    def __init__(self, alignment: Alignment) -> None:
        self._alignment = alignment
        self._radius = alignment.radius
        self._expected: dict[int, ExpectedMisfit] = {}

    def divide_seed(self, z: int) -> tuple[Section, dict[str, int]]:
        """Find the pieces of the seed section. Return its record, and the piece of each hole."""
        alignment = self._alignment
        path = alignment.paths[z]
        seeds = alignment.seeds
        view = self._overview(z)
        if not view.labels.any():
            raise EmgradError(f"{path}: shows no tissue. Click the holes in another section.")
        places = np.array([mark.place for mark in seeds.values()])
        regions, owners = seed_pieces(view, places, alignment.one_piece)
        pieces = []
        for region in regions:
            diameter = 2 * view.cell_size * np.sqrt(region.sum() / np.pi)
            expected = ExpectedMisfit.first_guess(diameter)
            pieces.append(TissuePiece(_IDENTITY, outline_of(view, region), expected))
        if len(regions) > 1:
            save_masks(alignment.folder, path, view, regions)
        section = self._record(z, seeds, pieces, open_scan(path).shape[1:3])
        return section, dict(zip(seeds, owners, strict=True))

    def is_reliable(self, section: Section, piece: int) -> bool:
        """Tell whether other sections may be predicted from this piece of a section."""
        record = section.piece(piece)
        if record is None:
            return False
        has_no_hole = not self._alignment.names_in(piece)
        return not record.doubt or section.accepted or has_no_hole

    def recall(self, z: int, piece: int) -> Reference:
        """Make a reference of a section that was tracked earlier, by reading its scan again."""
        alignment = self._alignment
        view = self._overview(z)
        if alignment.piece_count > 1:
            region = saved_region(alignment.folder, alignment.paths[z], piece, view)
        else:
            region = whole_region(view)
        return self._reference(z, alignment.sections[z], piece, view, region)

    def track(self, z: int, pixels: np.ndarray, view: Overview, references: References) -> Section:
        """Return the record of a section, and add its reliable pieces to `references`."""
        if not view.labels.any():
            return self.unusable(z, "shows no tissue.", references)
        alignment = self._alignment
        scaled = alignment.model != "rigid"
        finder = HoleFinder(pixels, view, self._radius, scaled, alignment.search_radius)
        outcomes = [self._follow(finder, z, *piece) for piece in enumerate(references)]
        regions = self._regions(z, view, outcomes)

        marks: dict[str, Mark] = {}
        pieces = []
        for outcome, region in zip(outcomes, regions, strict=True):
            if outcome.step is not None and not region.any():
                reason = "its piece is missing"
                outcome = Outcome.not_found(outcome.reference, alignment.sections[z], reason)
            marks |= outcome.marks
            pieces.append(self._piece(outcome, view, region))
        section = self._record(z, marks, pieces, pixels.shape[:2])

        for piece, (outcome, region) in enumerate(zip(outcomes, regions, strict=True)):
            if self.is_reliable(section, piece):
                reference = self._reference(
                    z, section, piece, view, region, outcome.vessels, outcome.suspects
                )
                references[piece].append(reference)
        return section

    def unusable(self, z: int, problem: str, references: References) -> Section:
        """Return the record of a section whose scan cannot be read, or is blank."""
        marks: dict[str, Mark] = {}
        for of_piece in references:
            marks |= Outcome.not_found(of_piece[-1], self._alignment.sections[z], problem).marks
        return replace(self._record(z, marks, [None] * len(references), ()), problem=problem)

    def _follow(
        self, finder: HoleFinder, z: int, piece: int, references: deque[Reference]
    ) -> Outcome:
        """Follow one piece from its latest reference, or from the one before."""
        section = self._alignment.sections[z]
        expected = self._expected.get(piece, references[-1].expected)
        outcome = finder.follow(references[-1], section, z, expected)
        if outcome.correlation < _GOOD_CORRELATION and len(references) > 1:
            # The latest may be a damaged section. Then the one before fits much better.
            from_earlier = finder.follow(references[0], section, z, expected)
            if from_earlier.pose and from_earlier.correlation > outcome.correlation + _MUCH_BETTER:
                outcome = from_earlier
        if outcome.expected is not None:
            self._expected[piece] = outcome.expected
        return outcome

    def _regions(self, z: int, view: Overview, outcomes: list[Outcome]) -> list[np.ndarray]:
        """Return each piece's region. If there are several, save their masks."""
        if len(outcomes) == 1:
            return [whole_region(view)]
        regions = claimed_regions(view, _footprints(outcomes))
        save_masks(self._alignment.folder, self._alignment.paths[z], view, regions)
        return regions

    def _piece(self, outcome: Outcome, view: Overview, region: np.ndarray) -> TissuePiece | None:
        if outcome.step is None or outcome.expected is None:
            return None
        guess = outcome.reference.matrix @ np.linalg.inv(outcome.step)
        two_rows = self._alignment.fit(outcome.marks, guess)[:2].ravel().tolist()
        outline = outline_of(view, region)
        return TissuePiece(tuple(two_rows), outline, outcome.expected, outcome.doubt)

    def _record(
        self,
        z: int,
        marks: dict[str, Mark],
        pieces: Sequence[TissuePiece | None],
        size: Sequence[int],
    ) -> Section:
        """Put what tracking has found together with what a person has said of the section."""
        section = replace(
            self._alignment.sections[z].untracked(),
            marks=marks,
            pieces=tuple(pieces),
            size=tuple(size),
        )
        return with_fingerprint(section, self._alignment.paths[z])

    def _reference(
        self,
        z: int,
        section: Section,
        piece: int,
        view: Overview,
        region: np.ndarray,
        vessels: Sequence[np.ndarray] = (),
        suspects: Sequence[np.ndarray] = (),
    ) -> Reference:
        record = section.pieces[piece]
        assert record is not None
        marks = {name: section.marks[name] for name in self._alignment.names_in(piece)}
        places = np.array([mark.place for mark in marks.values()]).reshape(-1, 2)
        radii = np.array([mark.radius for mark in marks.values()])
        template = Template(view, region, places, radii, vessels, suspects)
        return Reference(template, marks, record.guess, ExpectedMisfit(*record.spread), z)

    def _overview(self, z: int) -> Overview:
        path = self._alignment.paths[z]
        pixels, factor = read_reduced(path, self._radius)
        return Overview(pixels, factor, self._radius, open_scan(path).dtype == np.uint8)


def _footprints(outcomes: list[Outcome]) -> list[np.ndarray | None]:
    """Return the points that each piece covers. Of two on the same tissue, the weaker has none."""
    footprints = [
        None
        if outcome.step is None
        else apply_matrix(outcome.step, outcome.reference.template.covered)
        for outcome in outcomes
    ]
    for pair in combinations(range(len(outcomes)), 2):
        first, second = (footprints[piece] for piece in pair)
        if first is None or second is None:
            continue
        diameter = min(outcomes[piece].reference.template.diameter for piece in pair)
        if dist(first.mean(axis=0), second.mean(axis=0)) < _SAME_TISSUE * diameter:
            weaker = min(pair, key=lambda piece: outcomes[piece].evidence)
            footprints[weaker] = None
    return footprints
