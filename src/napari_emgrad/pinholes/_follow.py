"""Follows one piece and its marks from a known section into the next."""

from dataclasses import dataclass, replace
from math import dist

import numpy as np

from ..geometry import apply_matrix, is_mirrored
from ._choose import SURE, Choice, ExpectedMisfit, choose
from ._hole import Fill, measure
from ._overview import Overview
from ._poses import Matcher, Pose, Template, Tissue
from ._records import Mark, Section
from ._shapes import Hole

_LEAST_CORRELATION = 0.5
_SEARCH_RADIUS = 0.1  # of the piece's diameter
_SMALLEST_HOLE, _LARGEST_HOLE = 0.4, 1.6  # of the mark's radius
_SPOTS_MEASURED = 3
_LIKELY = 0.7  # the confidence at which a hole is learnt from
_SUSPECT = 0.9  # the confidence at which it no longer counts as a vessel
_RADIUS_MEMORY = 0.65  # the weight of a mark's last radius
_USUAL_SIZE = 0.2  # as a logarithm. A hole that differs more says nothing of the pin's radius.
_SAME_SITE = 0.3  # of a piece's diameter
_FACE_DOWN = float(np.log(0.1))
_FIRM = 0.97  # the confidence at which tissue alone places a piece
_FIRM_CORRELATION = 0.8


@dataclass(frozen=True)
class Reference:
    """A piece of a section that has been tracked, from which the next section is predicted."""

    template: Template
    marks: dict[str, Mark]
    matrix: np.ndarray
    """From its scan to the common frame."""
    expected: ExpectedMisfit
    z: int


@dataclass(frozen=True)
class Outcome:
    """What became of a reference's piece and marks in a new section."""

    reference: Reference
    marks: dict[str, Mark]
    step: np.ndarray | None = None
    """The matrix from the reference's scan to the new one, or None if the piece was not found."""
    pose: Pose | None = None
    expected: ExpectedMisfit | None = None
    """What to expect of the section after this one."""
    doubt: str = ""
    vessels: tuple[np.ndarray, ...] = ()
    """Holes that were measured and are no pin's. An overview misses those that touch a pin's."""
    suspects: tuple[np.ndarray, ...] = ()
    """Holes that are probably the pins', even if they were not accepted."""
    weight: float = 0.0
    """The log odds that the piece lies here, by its tissue and its holes."""
    island: int = 0
    """The label of the tissue that it mostly lies on."""
    is_firm: bool = False
    """Whether the tissue alone leaves no doubt of how the piece lies."""

    @classmethod
    def not_found(cls, reference: Reference, section: Section, reason: str) -> "Outcome":
        """Reject every mark of a piece, but for those that a person has clicked."""
        clicked = section.clicked
        marks = {
            name: clicked.get(name) or Mark(None, "rejected", last.radius, 0, reason)
            for name, last in reference.marks.items()
        }
        return cls(reference, marks)

    @property
    def correlation(self) -> float:
        """How well the tissue fits the reference's."""
        return self.pose.correlation if self.pose else 0

    @property
    def centre(self) -> np.ndarray:
        """Where a piece that was found lies in the scan."""
        assert self.pose is not None
        return apply_matrix(self.pose.by_tissue, self.reference.template.centre)

    def shares_site_with(self, other: "Outcome") -> bool:
        """Tell whether two pieces that were found lie on the same tissue."""
        diameter = min(each.reference.template.diameter for each in (self, other))
        return dist(self.centre, other.centre) < _SAME_SITE * diameter


class HoleFinder:
    """Finds the pins' holes in one scan. Each hole is measured once, whichever piece asks.

    `radius` is that of the holes, and `search_radius` how far they may be from their prediction,
    both in pixels. `scaled` allows the tissue to change its size.
    """

    def __init__(
        self,
        pixels: np.ndarray,
        view: Overview,
        radius: float,
        scaled: bool,
        search_radius: float | None,
    ) -> None:
        self._pixels = pixels
        self._view = view
        self._tissue = Tissue(view)
        self._radius = radius
        self._scaled = scaled
        self._search_radius = search_radius
        self._fills: dict[tuple[float, ...], Fill] = {}
        self._holes: list[Hole] = []

    def follow(
        self, reference: Reference, section: Section, z: int, expected: ExpectedMisfit
    ) -> list[Outcome]:
        """Find a reference's piece and marks in this scan, which is that of section `z`.

        There is an outcome for each *site*, a place where the piece may lie, the best first.
        """
        template = reference.template
        clicked = {
            index: Hole(np.array(section.clicked[name].place), section.clicked[name].radius)
            for index, name in enumerate(reference.marks)
            if name in section.clicked
        }
        matcher = Matcher(template, self._tissue, self._radius, self._scaled)
        clicked_places = {index: hole.centre for index, hole in clicked.items()}
        poses = matcher.poses(clicked_places, _mirrors_to_try(reference, section))
        poses = sorted((_with_face(pose, reference) for pose in poses), key=lambda p: -p.evidence)
        if not clicked:
            poses = [pose for pose in poses if pose.correlation >= _LEAST_CORRELATION]
        outcomes = [
            self._outcome(reference, section, z, expected, matcher, at_site, clicked)
            for at_site in ([poses] if clicked and poses else _by_site(poses, template))
        ]
        return sorted(outcomes, key=lambda outcome: -outcome.weight)

    def _outcome(
        self,
        reference: Reference,
        section: Section,
        z: int,
        expected: ExpectedMisfit,
        matcher: Matcher,
        poses: list[Pose],
        clicked: dict[int, Hole],
    ) -> Outcome:
        template = reference.template
        names = list(reference.marks)
        reach = self._reach(template)

        def holes_near(mark: int, place: np.ndarray) -> list[Hole]:
            if names[mark] in section.refused:
                return []
            return self._holes_near(place, template.radii[mark], reach)

        longest_missed = max((mark.missed for mark in reference.marks.values()), default=0)
        sections_back = abs(z - reference.z) + longest_missed
        choice = choose(matcher, poses, holes_near, clicked, expected.widened(sections_back), reach)

        sure_marks, sure_holes = choice.matches(template, SURE)
        prediction = matcher.fit_points(sure_marks, sure_holes, expected.blend(choice.pose))
        marks = self._marks(reference, section, z, choice, prediction)
        step = matcher.fit_points(sure_marks, sure_holes, choice.pose.by_tissue)
        if len(sure_holes) == 1:  # the tissue gives the angle about that hole
            step = matcher.about_hole(choice.pose, sure_marks[0], sure_holes[0])
        if not clicked and sections_back <= 2:
            likely_marks, likely_holes = choice.matches(template, _LIKELY)
            expected = expected.after_finding(choice.pose, likely_marks, likely_holes, self._scaled)
        chosen = set(map(id, choice.holes))
        _, suspects = choice.matches(template, _SUSPECT)
        sure_of_side = SURE if names else _FIRM
        islands = self._view.labels[self._view.cells_at(apply_matrix(step, template.covered))]
        return Outcome(
            reference,
            marks,
            step,
            choice.pose,
            expected,
            doubt=""
            if choice.side_confidence >= sure_of_side
            else "it is unclear which side is up",
            vessels=tuple(hole.centre for hole in self._holes if id(hole) not in chosen),
            suspects=tuple(suspects),
            weight=choice.weight,
            island=int(np.bincount(islands, minlength=2)[1:].argmax()) + 1,
            is_firm=choice.angle_confidence >= _FIRM
            and choice.pose.correlation >= _FIRM_CORRELATION,
        )

    def _reach(self, template: Template) -> float:
        """Return the search radius for one piece."""
        return self._search_radius or max(_SEARCH_RADIUS * template.diameter, 3 * self._radius)

    def _marks(
        self, reference: Reference, section: Section, z: int, choice: Choice, prediction: np.ndarray
    ) -> dict[str, Mark]:
        """Accept each hole that is certain. Reject the other marks where they were predicted."""
        marks = {}
        for index, (name, last) in enumerate(reference.marks.items()):
            hole = choice.holes[index]
            confidence = choice.confidences[index] if hole else 0.0
            if hole and confidence >= SURE:
                marks[name] = section.clicked.get(name) or _found_mark(hole, confidence, last)
                continue
            place = apply_matrix(prediction, reference.template.marks[index])
            reason = self._why_rejected(place, last.radius, self._reach(reference.template), hole)
            if name in section.refused:
                reason = "it was taken off"
            if hole and confidence >= _SUSPECT:  # A stale guess would mislead the next section too.
                place = hole.centre
            missed = last.missed + abs(z - reference.z)
            marks[name] = Mark(
                tuple(place.tolist()), "rejected", last.radius, confidence, reason, missed
            )
        return marks

    def _why_rejected(
        self, place: np.ndarray, radius: float, reach: float, likeliest: Hole | None
    ) -> str:
        if likeliest is not None:
            return "could be a vessel"
        if self._view.shows_glass(place, radius):
            problem = self._fill(place, radius).problem
            if problem and not self._view.labels[self._view.cells_at(place)]:
                return "off the tissue"
            if problem:
                return problem.removeprefix("is ").removeprefix("has ")
        if self._holes_near(place, radius, reach):
            return "wrong place, size or spacing"
        return f"no hole within {reach:.0f} pixels"

    def _holes_near(self, place: np.ndarray, radius: float, reach: float) -> list[Hole]:
        """List the holes of about this radius within reach of a place, the nearest first."""
        measured = {
            id(hole): hole
            for start in self._starts_near(place, radius, reach)
            for hole in self._fill(start, radius).holes
        }
        fitting = [
            hole
            for hole in measured.values()
            if hole.distance_to(place) <= reach
            and _SMALLEST_HOLE < hole.radius / radius < _LARGEST_HOLE
        ]
        return sorted(fitting, key=lambda hole: hole.distance_to(place))

    def _starts_near(self, place: np.ndarray, radius: float, reach: float) -> list[np.ndarray]:
        """List the points that are worth filling from."""
        spots = self._view.spots
        distances = np.hypot(*(spots - place).T)
        nearest = [i for i in np.argsort(distances)[:_SPOTS_MEASURED] if distances[i] < reach]
        least_distance = distances[nearest[0]] if nearest else np.inf
        # Spots beyond a much nearer one are no rivals.
        starts = [spots[i] for i in nearest if distances[i] < 3 * (least_distance + radius)]
        if (
            least_distance >= 0.4 * radius
        ):  # A hole that is small or opens into a gap makes no spot.
            glass = self._view.glass_near(place, radius)
            starts += [] if glass is None else [glass]
        return starts

    def _fill(self, start: np.ndarray, radius: float) -> Fill:
        """Measure from a point, unless that has been done from nearly there at nearly this size."""
        key = (*np.rint(start / (0.3 * radius)).tolist(), round(4 * np.log(radius)))
        if key not in self._fills:
            view = self._view
            fill = measure(self._pixels, start, radius, view.gain)
            holes = [
                self._unique(hole)
                for hole in fill.holes
                if view.shows_glass(hole.centre, hole.radius)
            ]
            problem = fill.problem or "has the colour of tissue"
            self._fills[key] = replace(fill, holes=holes, problem="" if holes else problem)
        return self._fills[key]

    def _unique(self, hole: Hole) -> Hole:
        """Return the one object that stands for a hole, which several starts may have reached."""
        for known in self._holes:
            if known.distance_to(hole.centre) < max(1, 0.08 * hole.radius):
                return known
        self._holes.append(hole)
        return hole


def _with_face(pose: Pose, reference: Reference) -> Pose:
    """Count it against a pose if it is face down, since most sections lie as the seed does."""
    is_face_down = is_mirrored(pose.by_tissue) != is_mirrored(reference.matrix)
    return replace(pose, evidence=pose.evidence + is_face_down * _FACE_DOWN)


def _by_site(poses: list[Pose], template: Template) -> list[list[Pose]]:
    """Group the poses that put the piece on the same tissue."""
    sites: dict[tuple[float, ...], list[Pose]] = {}
    for pose in poses:
        centre = tuple(apply_matrix(pose.by_tissue, template.centre))
        near = (site for site in sites if dist(site, centre) < _SAME_SITE * template.diameter)
        sites.setdefault(next(near, centre), []).append(pose)
    return list(sites.values())


def _mirrors_to_try(reference: Reference, section: Section) -> tuple[bool, ...]:
    """Try the reference as it is and mirrored, unless a person has said which side is up."""
    if section.face_down is None:
        return False, True
    return (section.face_down != is_mirrored(reference.matrix),)


def _found_mark(hole: Hole, confidence: float, last: Mark) -> Mark:
    radius = last.radius
    if hole.circular and abs(np.log(hole.radius / radius)) < _USUAL_SIZE:
        radius = _RADIUS_MEMORY * radius + (1 - _RADIUS_MEMORY) * hole.radius
    remark = "" if hole.whole else "centred on the part of its rim that is left"
    return Mark(tuple(hole.centre.tolist()), "found", float(radius), confidence, remark)
