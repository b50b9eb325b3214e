"""Decides which holes are the pins', by weighing every assignment against the others and none.

A hole is likelier the nearer it is to where the tissue puts the pin, the better it keeps its
distance from the other pins and its size, and the less it looks like a vessel's next place. How
near is usual is learnt along the series. All weights are log odds.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import exp, hypot, lgamma, log, pi
from typing import NamedTuple

import numpy as np

from ..geometry import apply_matrix, as_complex, is_mirrored
from ._poses import Matcher, Pose, Template
from ._shapes import Hole

SURE = 0.998
"""The confidence at which a hole is accepted."""

_HOLE_IS_LOST = log(0.07)
_RIM_IS_PARTIAL = log(0.4)
_TISSUE_MISLEADS = log(0.03)  # that it is far further off than usual
_TISSUE_STRETCHES = log(0.05)  # that the spacing changes far more than usual
_STRETCH = 0.02  # of the holes' distance from their middle, when it does
_HOPELESS = 25  # behind the best pose
_OTHER_ANGLE = 0.2  # in any entry of a matrix
_TAILS = 6  # degrees of freedom of Student's t
_PIN_SIZE_SPREAD, _VESSEL_SIZE_SPREAD = 0.08, 0.3  # of the logarithm of the radius
_HOLE_IS_DEFORMED = log(0.15)  # that it has shrunk, or been pulled into an oval
_DEFORMED_SIZE_SPREAD = 0.4

_CAUTION = 1.5  # widens what has been learnt
_MEMORY = 0.65  # the weight of what has been learnt, against a smaller misfit
_LEAST_MISFIT = 0.15

Assignment = tuple[Hole | None, ...]
"""For each mark its hole, or None if that is lost."""


class _Misfit(NamedTuple):
    """A sum of squared distances, and the number of dimensions that it is spread over."""

    squared: float
    dimensions: int


def _misfits(predicted: np.ndarray, found: np.ndarray, scaled: bool) -> tuple[_Misfit, _Misfit]:
    """Part the misses into what moving the piece would explain, and the change of spacing."""
    misses = as_complex(found - predicted)
    by_moving = len(misses) * abs(misses.mean()) ** 2
    dimensions = 2
    if len(misses) > 1:
        arms = as_complex(predicted - predicted.mean(axis=0))
        turn = np.vdot(arms, misses) / max(np.linalg.norm(arms), 1e-9)
        by_moving += (abs(turn) if scaled else turn.imag) ** 2
        dimensions = 4 if scaled else 3
    rest = max(np.vdot(misses, misses).real - by_moving, 0)
    return _Misfit(by_moving, dimensions), _Misfit(rest, 2 * len(misses) - dimensions)


class ExpectedMisfit(NamedTuple):
    """How far holes usually are from where they are predicted. It is stored as a list."""

    tissue: float
    """From the tissue's prediction, in pixels."""
    vessels: float
    """From the vessels' prediction, as a multiple of their drift."""
    spacing: float
    """How much the distance between holes changes, in pixels."""

    @classmethod
    def first_guess(cls, diameter: float) -> "ExpectedMisfit":
        """Return what to expect of a piece before anything has been learnt."""
        return cls(tissue=0.015 * diameter, vessels=0.6, spacing=0.006 * diameter)

    def widened(self, sections_back: int) -> "ExpectedMisfit":
        """Return a cautious expectation, for a mark that was last found so many sections back."""
        growth = _CAUTION * sections_back**0.75
        return ExpectedMisfit(self.tissue * growth, self.vessels * growth, self.spacing * _CAUTION)

    def blend(self, pose: Pose) -> np.ndarray:
        """Average a pose's two matrices, each weighted by how well it usually predicts."""
        trust_in_vessels = 0.0
        if pose.vessels.drift:
            trust_in_vessels = 1 / (1 + (self.vessels * pose.vessels.drift / self.tissue) ** 2)
        return pose.by_tissue + trust_in_vessels * (pose.vessels.matrix - pose.by_tissue)

    def in_pixels(self, pose: Pose) -> float:
        """Return the misfit of the better of a pose's two predictions."""
        return min(self.tissue, self.vessels * (pose.vessels.drift or np.inf))

    def after_finding(
        self, pose: Pose, marks: np.ndarray, found: np.ndarray, scaled: bool
    ) -> "ExpectedMisfit":
        """Learn from one section, in which some of a template's marks were found."""
        if not len(found):
            return self
        of_tissue, of_spacing = _misfits(apply_matrix(pose.by_tissue, marks), found, scaled)
        of_vessels = _Misfit(0, 0)
        if pose.vessels.drift:
            in_pixels, _ = _misfits(apply_matrix(pose.vessels.matrix, marks), found, scaled)
            of_vessels = _Misfit(in_pixels.squared / pose.vessels.drift**2, in_pixels.dimensions)
        return ExpectedMisfit(
            _updated(self.tissue, of_tissue),
            _updated(self.vessels, of_vessels),
            _updated(self.spacing, of_spacing),
        )


def _updated(expected: float, misfit: _Misfit) -> float:
    """Move an expectation towards a misfit. It is quick to grow, and to leave the first guess."""
    seen = expected
    if misfit.dimensions:
        seen = max((misfit.squared / misfit.dimensions) ** 0.5, expected / 4, _LEAST_MISFIT)
    if seen > expected:
        return float((expected + seen) / 2)
    return float(expected**_MEMORY * seen ** (1 - _MEMORY))


@dataclass(frozen=True)
class Choice:
    """The likeliest pose and assignment, and how sure each part of it is."""

    pose: Pose
    holes: Assignment
    confidences: list[float]
    """For each mark, the chance that its entry in `holes` is right."""
    side_confidence: float
    """The chance that the pose has the right side up."""
    angle_confidence: float
    """The chance that no quite different pose is right."""
    weight: float
    """The log odds of all the hypotheses together."""

    def matches(self, template: Template, confidence: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the template's marks whose holes are at least so certain, and their centres."""
        centres = {
            mark: hole.centre
            for mark, hole in enumerate(self.holes)
            if hole and self.confidences[mark] >= confidence
        }
        return template.marks[list(centres)], np.reshape(list(centres.values()), (-1, 2))


class _Hypothesis(NamedTuple):
    weight: float
    pose: Pose
    holes: Assignment


def choose(
    matcher: Matcher,
    poses: Sequence[Pose],
    holes_near: Callable[[int, np.ndarray], list[Hole]],
    clicked: dict[int, Hole],
    expected: ExpectedMisfit,
    search_radius: float,
) -> Choice:
    """Choose a pose, and a hole or none for each mark of the matcher's template.

    `poses` has the best first. ``holes_near(mark, place)`` lists the holes within the search
    radius, the nearest first. `clicked` has the holes that a person has given, by mark.
    """
    # Poses with the same side up and the same holes are one hypothesis, at its best weight.
    hypotheses: dict[tuple[bool, tuple[int, ...]], _Hypothesis] = {}
    for pose in poses:
        if pose.evidence < poses[0].evidence - _HOPELESS and not clicked:
            break
        mirrored = is_mirrored(pose.by_tissue)
        for new in _hypotheses(matcher, pose, holes_near, clicked, expected, search_radius):
            key = (mirrored, tuple(map(id, new.holes)))
            if key not in hypotheses or new.weight > hypotheses[key].weight:
                hypotheses[key] = new
    best = max(hypotheses.values(), key=lambda hypothesis: hypothesis.weight)

    total = 0.0
    by_side: dict[bool, float] = defaultdict(float)
    by_hole: dict[tuple[int, int], float] = defaultdict(float)
    for (mirrored, hole_ids), hypothesis in hypotheses.items():
        chance = exp(hypothesis.weight - best.weight)
        total += chance
        by_side[mirrored] += chance
        for mark, hole_id in enumerate(hole_ids):
            by_hole[mark, hole_id] += chance
    confidences = [by_hole[mark, id(hole)] / total for mark, hole in enumerate(best.holes)]
    side_confidence = by_side[is_mirrored(best.pose.by_tissue)] / total
    rivals = [
        exp(pose.evidence - best.pose.evidence)
        for pose in poses
        if abs(pose.by_tissue - best.pose.by_tissue)[:2, :2].max() > _OTHER_ANGLE
    ]
    weight = best.weight + log(total)
    return Choice(
        best.pose, best.holes, confidences, side_confidence, 1 / (1 + sum(rivals)), weight
    )


def _hypotheses(
    matcher: Matcher,
    pose: Pose,
    holes_near: Callable[[int, np.ndarray], list[Hole]],
    clicked: dict[int, Hole],
    expected: ExpectedMisfit,
    search_radius: float,
) -> Iterator[_Hypothesis]:
    """Weigh every assignment of holes to marks under one pose."""
    template = matcher.template
    predicted = apply_matrix(expected.blend(pose), template.marks)
    rivals = 3 if len(predicted) <= 4 else 1  # the assignments grow exponentially with the marks
    options: list[list[Hole | None]] = [
        [clicked[mark]] if mark in clicked else [None, *holes_near(mark, place)[:rivals]]
        for mark, place in enumerate(predicted)
    ]
    sought = [mark for mark in range(len(options)) if mark not in clicked]
    single_weights = {
        (mark, id(hole)): _weight_of_hole(hole, template.radii[mark], matcher, pose)
        for mark in sought
        for hole in options[mark]
    }
    for holes in product(*options):
        taken = {mark: hole for mark, hole in enumerate(holes) if hole}
        if len(set(map(id, taken.values()))) < len(taken):  # two pins in one hole
            continue
        weight = pose.evidence + sum(single_weights[mark, id(holes[mark])] for mark in sought)
        if taken:
            centres = np.array([hole.centre for hole in taken.values()])
            of_place, of_spacing = _misfits(predicted[list(taken)], centres, matcher.scaled)
            blur = max(hole.uncertainty for hole in taken.values())
            as_usual = _log_density(of_place, hypot(expected.in_pixels(pose), blur))
            misled = _TISSUE_MISLEADS + _log_density(of_place, search_radius / 3)
            stretch = _STRETCH * float(np.linalg.norm(centres - centres.mean(axis=0)))
            spacing = np.logaddexp(
                _log_density(of_spacing, hypot(expected.spacing, blur)),
                _TISSUE_STRETCHES + _log_density(of_spacing, hypot(stretch, blur)),
            )
            weight += spacing + np.logaddexp(as_usual, misled)
        yield _Hypothesis(weight, pose, holes)


def _weight_of_hole(hole: Hole | None, radius: float, matcher: Matcher, pose: Pose) -> float:
    """Weigh one hole by its size, and by how readily a vessel would explain it."""
    if hole is None:
        return _HOLE_IS_LOST
    of_size = _Misfit(log(hole.radius / radius) ** 2, 1)
    as_pin = _HOLE_IS_DEFORMED + _log_density(of_size, _DEFORMED_SIZE_SPREAD)
    if hole.circular:
        as_pin = np.logaddexp(as_pin, _log_density(of_size, _PIN_SIZE_SPREAD))
    weight = as_pin - _log_density(of_size, _VESSEL_SIZE_SPREAD)
    if not hole.whole:  # beside a partial rim the pin's own hole may be there, unmeasured
        weight += _RIM_IS_PARTIAL
    return weight - log(matcher.vessels.density_at(hole, pose.vessels))


def _log_density(misfit: _Misfit, spread: float) -> float:
    """Return the logarithm of Student's t density, which forgives a rare large misfit."""
    squared, dimensions = misfit
    if not dimensions:
        return 0
    power = (_TAILS + dimensions) / 2
    scale = lgamma(power) - lgamma(_TAILS / 2) - dimensions * log(spread * (_TAILS * pi) ** 0.5)
    return scale - power * log(1 + squared / spread**2 / _TAILS)
