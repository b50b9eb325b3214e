"""Joins the sections by their best links, which gives each a rough pose.

A *run* is a set of sections that are joined so far. A *pose* maps the frame of a run to a section.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from ..geometry import apply_matrix, compose, invert, rectangle_corners
from ..jobs import Job, run_stage
from ._pictures import Pictures
from ._search import CONVINCING_SCORE, Link, contrast_of, find_links

_CHANCE_SCORE = 4.5
_LEAST_SCORE_OF_A_LONE_SECTION = 6.5
_FARTHEST_GAP = 3
_FAINT = 0.2  # of the median contrast
_AGREEMENT = 0.08  # of a section's side. Links that differ by less say the same.


@dataclass(frozen=True)
class Chain:
    """The sections that could be joined, and why the others could not."""

    poses: dict[int, np.ndarray]
    """By section, in ascending order."""
    scores: dict[int, float]
    """For each of those sections, the score of what ties it to the earlier ones."""
    blank: set[int]
    ambiguous: set[int]
    """The later sections of the ambiguous links."""


def join_sections(
    pictures: Pictures,
    sections: Sequence[int],
    known_links: Sequence[Link],
    may_turn: bool,
    job: Job,
) -> Chain:
    """Link each section to the one before, and look further back wherever that is unconvincing."""
    task = partial(contrast_of, pictures)
    contrasts = np.array(run_stage(job, "Surveying", task, sections, len(sections)))
    is_faint = contrasts <= _FAINT * np.median(contrasts)
    links = {(link.earlier, link.later): link for link in known_links}

    def search(pairs: Collection[tuple[int, int]], stage: str) -> None:
        new_pairs = sorted(set(pairs) - links.keys())
        found = find_links(pictures, new_pairs, may_turn, job, stage)
        links.update(zip(new_pairs, found, strict=True))

    search(list(pairwise(sections)), "Searching")
    convincing = [pair for pair, link in links.items() if link.score >= CONVINCING_SCORE]
    blank = set(np.array(sections, int)[is_faint].tolist()).difference(*convincing)
    usable = [z for z in sections if z not in blank]
    search(_pairs_across_doubt(usable, links), "Searching further")

    runs = _Runs(pictures, usable, list(links.values()))
    runs.join(least_score_alone=_LEAST_SCORE_OF_A_LONE_SECTION)
    # Many unmatched sections in a row leave runs that have not been compared yet.
    joined = runs.without_lone_sections() or usable[:1]
    search(
        [pair for pair in pairwise(joined) if not runs.are_joined(*pair)], "Searching across gaps"
    )
    runs = _Runs(pictures, joined, list(links.values()))
    runs.join(least_score_alone=0)
    ambiguous = {link.later for link in runs.used if link.is_ambiguous}
    return Chain({z: runs.poses[z] for z in joined}, runs.scores_of_cuts(), blank, ambiguous)


def _pairs_across_doubt(
    sections: Sequence[int], links: dict[tuple[int, int], Link]
) -> list[tuple[int, int]]:
    """List the nearby pairs that span two neighbours without a convincing link."""
    pairs = []
    for index, neighbours in enumerate(pairwise(sections)):
        if neighbours in links and links[neighbours].score >= CONVINCING_SCORE:
            continue
        for gap in range(1, _FARTHEST_GAP + 1):
            for first in range(max(index + 1 - gap, 0), min(index + 1, len(sections) - gap)):
                pairs.append((sections[first], sections[first + gap]))
    return pairs


class _Runs:
    """Joins runs by the best link first, as Kruskal's algorithm does."""

    def __init__(self, pictures: Pictures, sections: Sequence[int], links: list[Link]) -> None:
        self.poses = {z: np.eye(2, 3) for z in sections}
        self._pictures = pictures
        links = [link for link in links if link.earlier in self.poses and link.later in self.poses]
        self._links = sorted(links, key=lambda link: -link.score)
        self._run_of = {z: [z] for z in sections}
        self.used: list[Link] = []
        self._links_of = defaultdict(list)
        for link in links:
            self._links_of[link.earlier].append(link)
            self._links_of[link.later].append(link)

    def are_joined(self, first: int, second: int) -> bool:
        return self._run_of[first] is self._run_of[second]

    def without_lone_sections(self) -> list[int]:
        return [z for z, run in self._run_of.items() if len(run) > 1]

    def join(self, least_score_alone: float) -> None:
        for link in self._links:
            if self.are_joined(link.earlier, link.later):
                continue
            if link.score < CONVINCING_SCORE:
                link = self._best_supported(link)
            smaller = min(len(self._run_of[link.earlier]), len(self._run_of[link.later]))
            if smaller > 1 or link.score >= least_score_alone:
                self._join_by(link)

    def _best_supported(self, link: Link) -> Link:
        """Choose among the links between the same two runs. Those that agree add up."""
        nearby = {
            (other.earlier, other.later): other
            for z in range(link.earlier - _FARTHEST_GAP, link.later + _FARTHEST_GAP + 1)
            for other in self._links_of.get(z, ())
        }
        ends = {id(self._run_of[z]) for z in (link.earlier, link.later)}
        rivals = [
            other for pair, other in nearby.items() if {id(self._run_of[z]) for z in pair} == ends
        ]
        # Where each rival would put some points of one run, in the frame of the other.
        region = self._pictures.regions[link.earlier]
        inner = (rectangle_corners(region) + region.mean(axis=0)) / 2
        points = apply_matrix(invert(self.poses[link.earlier]), inner)
        places = []
        for rival in rivals:
            move = self._between_frames(rival)
            is_same_way = self.are_joined(rival.earlier, link.earlier)
            places.append(apply_matrix(move if is_same_way else invert(move), points))

        distances = abs(np.array(places)[:, None] - places).max(axis=(2, 3))
        agrees = distances < _AGREEMENT * self._pictures.typical_side
        scores = np.array([rival.score for rival in rivals])
        np.fill_diagonal(agrees, False)
        totals = scores + agrees @ np.maximum(scores - _CHANCE_SCORE, 0)
        best = max(range(len(rivals)), key=lambda index: (round(totals[index], 6), scores[index]))
        return rivals[best]._replace(score=float(totals[best]))

    def _between_frames(self, link: Link) -> np.ndarray:
        """Return the matrix from the frame of the earlier section's run to that of the later's."""
        return compose(
            invert(self.poses[link.later]), compose(link.matrix, self.poses[link.earlier])
        )

    def _join_by(self, link: Link) -> None:
        staying, moving = self._run_of[link.earlier], self._run_of[link.later]
        move = self._between_frames(link)
        if len(moving) > len(staying):
            staying, moving = moving, staying
            move = invert(move)
        for z in moving:
            self.poses[z] = compose(self.poses[z], move)
            self._run_of[z] = staying
        staying += moving
        self.used.append(link)

    def scores_of_cuts(self) -> dict[int, float]:
        """Find the lowest score on each section's way through the links to the one before."""
        scores = dict.fromkeys(self.poses, 0.0)
        run_of = {z: [z] for z in self.poses}
        before = {later: earlier for earlier, later in pairwise(self.poses)}
        after = dict(pairwise(self.poses))
        for link in sorted(self.used, key=lambda link: -link.score):
            small, large = sorted((run_of[link.earlier], run_of[link.later]), key=len)
            for z in small:
                if z in before and run_of[before[z]] is large:
                    scores[z] = link.score
                if z in after and run_of[after[z]] is large:
                    scores[after[z]] = link.score
            run_of.update(dict.fromkeys(small, large))
            large += small
        return scores
