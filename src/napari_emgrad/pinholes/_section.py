"""Tracks one section: follows every piece into its scan, and makes the section's record."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._errors import EmgradError
from ..formats import open_scan, read_scan
from ..geometry import apply_matrix
from ._alignment import Alignment
from ._choose import ExpectedMisfit
from ._follow import HoleFinder, Outcome, Reference
from ._overview import Overview
from ._pieces import (
    claimed_regions,
    labels_at,
    outline_of,
    region_near,
    save_masks,
    saved_region,
    seed_pieces,
)
from ._poses import Template
from ._records import SEVERAL_SECTIONS, SPLIT_ADVICE, Mark, Section, TissuePiece
from ._rescans import with_fingerprint
from ._scans import read_reduced
from ._sites import has_spare_section, share_out

_GOOD_CORRELATION = 0.8
_MUCH_BETTER = 0.1  # in correlation
_CROWDED = 1.4  # times the tissue of one section
_UNLIKE = "tissue unlike its neighbour's"
_MISSING = "piece missing"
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
        labels = labels_at(view, places)
        others = self._other_sections
        if others:
            alignment.notes.append(f"{path}: {SPLIT_ADVICE}")
        regions, owners = seed_pieces(view, labels, others, alignment.one_piece)
        pieces = []
        for region in regions:
            diameter = 2 * view.cell_size * np.sqrt(region.sum() / np.pi)
            expected = ExpectedMisfit.first_guess(diameter)
            pieces.append(TissuePiece(_IDENTITY, outline_of(view, region), expected))
        if len(regions) > 1:
            save_masks(alignment.folder, path, view, regions)
        section = self._record(z, seeds, pieces, open_scan(path).shape[1:3])
        return section, dict(zip(seeds, owners, strict=True))

    @cached_property
    def _other_sections(self) -> set[int]:
        """The unmarked islands of the seed's scan that repeat a marked one, with its holes."""
        alignment = self._alignment
        z, view = alignment.seed, self._seed_view
        assert z is not None
        labels = labels_at(view, np.array([mark.place for mark in alignment.seeds.values()]))
        areas = np.bincount(view.labels.ravel())
        unmarked = set(range(1, len(areas))) - set(labels)
        if all(2 * areas[label] < areas[labels].min() for label in unmarked):
            return set()
        finder = HoleFinder(read_scan(alignment.paths[z]), view, self._radius, False, None)
        others = set()
        for label in set(labels):
            seeds = zip(alignment.seeds.items(), labels, strict=True)
            marks = dict(seed for seed, own in seeds if own == label)
            template = _template(view, view.labels == label, marks)
            expected = ExpectedMisfit.first_guess(template.diameter)
            reference = Reference(template, marks, np.eye(3), expected, z)
            for outcome in finder.follow(reference, Section(), z + 1, expected):
                if outcome.suspects:
                    others.update(labels_at(view, np.array(outcome.suspects)))
        return others & unmarked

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
            record = alignment.sections[z].pieces[piece]
            assert record is not None
            region = region_near(view, record.outline_points)
        return self._reference(z, alignment.sections[z], piece, view, region)

    def track(self, z: int, pixels: np.ndarray, view: Overview, references: References) -> Section:
        """Return the record of a section, and add its reliable pieces to `references`."""
        if not view.labels.any():
            return self.unusable(z, "shows no tissue.", references)
        alignment = self._alignment
        is_clicked = bool(alignment.sections[z].clicked)  # Then a person has chosen the section.
        expected_area = sum(of_piece[-1].template.area for of_piece in references)
        is_crowded = np.count_nonzero(view.labels) * view.cell_size**2 > _CROWDED * expected_area
        if is_crowded and not is_clicked and self._other_sections:
            return self.unusable(z, SEVERAL_SECTIONS, references)
        scaled = alignment.linear_model != "rigid"
        finder = HoleFinder(pixels, view, self._radius, scaled, alignment.search_radius)
        options = [self._follow(finder, z, *piece) for piece in enumerate(references)]
        chosen = share_out(options)
        if has_spare_section(options, chosen) and not is_clicked:
            return self.unusable(z, SEVERAL_SECTIONS, references)
        outcomes = []
        for piece, (outcome, sites) in enumerate(zip(chosen, options, strict=True)):
            if outcome and outcome.expected:
                self._expected[piece] = outcome.expected
            reason = _MISSING if sites else _UNLIKE
            reference = references[piece][-1]
            outcomes.append(outcome or Outcome.not_found(reference, alignment.sections[z], reason))
        regions = self._regions(z, view, outcomes)

        marks: dict[str, Mark] = {}
        pieces = []
        for outcome, region in zip(outcomes, regions, strict=True):
            if outcome.step is not None and not region.any():
                outcome = Outcome.not_found(outcome.reference, alignment.sections[z], _MISSING)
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
    ) -> list[Outcome]:
        """Follow one piece from its latest reference, or from the one before."""
        section = self._alignment.sections[z]
        expected = self._expected.get(piece, references[-1].expected)
        outcomes = finder.follow(references[-1], section, z, expected)
        correlation = max((outcome.correlation for outcome in outcomes), default=0)
        if correlation < _GOOD_CORRELATION and len(references) > 1:
            # The latest may be a damaged section. Then the one before fits much better.
            from_earlier = finder.follow(references[0], section, z, expected)
            if any(outcome.correlation > correlation + _MUCH_BETTER for outcome in from_earlier):
                return from_earlier
        return outcomes

    def _regions(self, z: int, view: Overview, outcomes: list[Outcome]) -> list[np.ndarray]:
        """Return each piece's region. If there are several, save their masks."""
        footprints = [
            None
            if outcome.step is None
            else apply_matrix(outcome.step, outcome.reference.template.covered)
            for outcome in outcomes
        ]
        if len(outcomes) == 1:
            return [view.labels > 0 if footprints[0] is None else region_near(view, footprints[0])]
        regions = claimed_regions(view, footprints)
        save_masks(self._alignment.folder, self._alignment.paths[z], view, regions)
        return regions

    def _piece(self, outcome: Outcome, view: Overview, region: np.ndarray) -> TissuePiece | None:
        if outcome.step is None or outcome.expected is None:
            return None
        guess = outcome.reference.matrix @ np.linalg.inv(outcome.step)
        two_rows = self._alignment.fit(outcome.marks, guess)[:2].ravel().tolist()
        outline = outline_of(view, region)
        is_firm = bool(outcome.is_firm)
        return TissuePiece(tuple(two_rows), outline, outcome.expected, outcome.doubt, is_firm)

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
        template = _template(view, region, marks, vessels, suspects)
        return Reference(template, marks, record.guess, ExpectedMisfit(*record.spread), z)

    def _overview(self, z: int) -> Overview:
        return self._seed_view if z == self._alignment.seed else self._read_overview(z)

    @cached_property
    def _seed_view(self) -> Overview:
        """Every sweep from the seed section needs it."""
        assert self._alignment.seed is not None
        return self._read_overview(self._alignment.seed)

    def _read_overview(self, z: int) -> Overview:
        path = self._alignment.paths[z]
        pixels, factor = read_reduced(path, self._radius)
        return Overview(pixels, factor, self._radius, open_scan(path).dtype == np.uint8)


def _template(
    view: Overview,
    region: np.ndarray,
    marks: dict[str, Mark],
    vessels: Sequence[np.ndarray] = (),
    suspects: Sequence[np.ndarray] = (),
) -> Template:
    places = np.array([mark.place for mark in marks.values()]).reshape(-1, 2)
    radii = np.array([mark.radius for mark in marks.values()])
    return Template(view, region, places, radii, vessels, suspects)
