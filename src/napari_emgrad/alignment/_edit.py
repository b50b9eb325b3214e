"""Applies a person's corrections. Only a *window* of sections around each is matched again.

The sections before the window stay as they are, and those after it move along with its end.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._errors import EmgradError
from ..geometry import Warp, apply_matrix, compose, fit_matrix, invert, is_mirrored, spans_plane
from ..jobs import Job
from ..warping import Series
from ._find import opened_pictures, solve_sections
from ._frame import framed
from ._record import Alignment, Section
from ._search import CONVINCING_SCORE, Link

_WINDOW = 3  # joined sections on each side
_SCORE_OF_A_KNOWN_LINK = 100.0  # more than any search gives
_MOST_MISS_SHARE = 0.12  # of the distance between the marks
_ALLOWED_MISS = 10  # pixels
_MIRROR = np.diag([1.0, -1.0, 1.0])


def with_link_accepted(alignment: Alignment, series: Series, job: Job, *, z: int) -> Alignment:
    """Vouch for a section as it lies. One that was left out is joined there."""
    if alignment.sections[z].role != "joined":
        corners = _partner_and_warps(alignment, z)[2].outline(series.regions[z])
        return with_link_set(alignment, series, job, z=z, in_partner=corners, in_section=corners)
    sections = list(alignment.sections)
    sections[z] = replace(sections[z], is_set_by_hand=True, is_ambiguous=False)
    return replace(alignment, sections=sections)


def with_link_set(
    alignment: Alignment,
    series: Series,
    job: Job,
    *,
    z: int,
    in_partner: np.ndarray,
    in_section: np.ndarray,
) -> Alignment:
    """Lay section `z` onto its partner, by pairs of points in the aligned frame as it is now."""
    partner, partner_warp, warp = _partner_and_warps(alignment, z)
    needed = 1 if alignment.model == "shift" else 2
    if len(in_section) != len(in_partner) or len(in_section) < needed:
        raise EmgradError(
            f"Mark the same {needed} or more places in both sections. There are "
            f"{len(in_partner)} in section {partner}, and {len(in_section)} in section {z}."
        )
    if needed == 2 and min(np.ptp(each, axis=0).max() for each in (in_partner, in_section)) < 1:
        raise EmgradError("The marked places coincide. Mark places that lie far apart.")
    source = apply_matrix(partner_warp.matrix, in_partner)
    target = apply_matrix(warp.matrix, in_section)
    matrix = _fitted(source, target, alignment.model, _link_between(alignment, partner, z))
    spread = float(np.linalg.norm(np.ptp(source, axis=0)))
    miss = float(np.linalg.norm(apply_matrix(matrix, source) - target, axis=1).max())
    if miss > max(_MOST_MISS_SHARE * spread, _ALLOWED_MISS):
        raise EmgradError(
            f"The marked places do not fit each other: one pair would stay {miss:.0f} pixels "
            "apart. Check that they are in the same order on both sides."
        )
    if partner < z:
        link = Link(partner, z, matrix, _SCORE_OF_A_KNOWN_LINK)
    else:
        link = Link(z, partner, invert(matrix), _SCORE_OF_A_KNOWN_LINK)
    return _solved_again(alignment, series, z, job, takes_part=True, link=link)


def with_section_excluded(
    alignment: Alignment, series: Series, job: Job, *, z: int, is_excluded: bool
) -> Alignment:
    """Leave a section out of the matching and the volume, or take it back in."""
    if is_excluded and alignment.joined == [z]:
        raise EmgradError(f"Section {z} is the last one that is aligned, so it cannot be excluded.")
    sections = list(alignment.sections)
    has_pixels = bool(np.ptp(series.regions[z], axis=0).all())
    sections[z] = Section("excluded" if is_excluded else "unmatched" if has_pixels else "lost")
    was_joined = alignment.sections[z].role == "joined"
    changed = replace(alignment, sections=sections)
    takes_part = has_pixels and not is_excluded
    if was_joined or takes_part:
        return _solved_again(changed, series, z, job, takes_part=takes_part, link=None)
    return _reframed(changed, _joined_warps(changed), series.regions)


def _partner_and_warps(alignment: Alignment, z: int) -> tuple[int, Warp, Warp]:
    """Return the partner of a section, the partner's warp and its own."""
    partner = alignment.partner_of(z)
    warp = alignment.warps[z]
    if partner is None:
        raise EmgradError(f"Section {z} has no other section to be linked to.")
    if warp is None or alignment.sections[z].role == "lost":
        raise EmgradError(f"Section {z} is {alignment.sections[z].role}, so it cannot be linked.")
    return partner, alignment.warps[partner] or Warp(), warp


def _link_between(alignment: Alignment, first: int, second: int) -> np.ndarray:
    first_warp, second_warp = (alignment.warps[z] or Warp() for z in (first, second))
    return compose(second_warp.matrix, invert(first_warp.matrix))


def _fitted(source: np.ndarray, target: np.ndarray, model: str, guess: np.ndarray) -> np.ndarray:
    """Fit a shift or a rigid move. Three places that are not in a line also tell the face."""
    if model == "shift":
        return np.column_stack([np.eye(2), (target - source).mean(axis=0)])
    faces = [_MIRROR if is_mirrored(guess) else np.eye(3)]
    if spans_plane(source):
        faces.append(faces[0] @ _MIRROR)
    fits = [fit_matrix(source, target, "rigid", face)[:2] for face in faces]
    return min(fits, key=lambda fit: float(np.linalg.norm(apply_matrix(fit, source) - target)))


def _joined_warps(alignment: Alignment) -> dict[int, Warp]:
    return {z: alignment.warps[z] or Warp() for z in alignment.joined}


def _solved_again(
    alignment: Alignment,
    series: Series,
    z: int,
    job: Job,
    *,
    takes_part: bool,
    link: Link | None,
) -> Alignment:
    regions = series.regions
    old = _joined_warps(alignment)
    before = [other for other in old if other < z]
    after = [other for other in old if other > z]
    window = [*before[-_WINDOW:], *([z] if takes_part else []), *after[:_WINDOW]]
    if not window:
        return _reframed(alignment, old, regions)
    standing = _links_that_stand(alignment, window, z)
    by_hand = {}
    if link is not None:
        standing.pop(link.later, None)
        by_hand[link.later] = link
    set_before = [later for later in standing if alignment.sections[later].is_set_by_hand]
    # These border on sections that are not solved again, so they must keep their shape.
    held = [end for end, side in ((window[0], before), (window[-1], after)) if len(side) > _WINDOW]
    with opened_pictures(series.data, regions, range(window[0], window[-1] + 1), job) as pictures:
        new, found = solve_sections(
            pictures,
            window,
            alignment.model,
            job,
            known_links=list((standing | by_hand).values()),
            shapes=old,
            set_by_hand=[*by_hand, *set_before],
            held=held,
        )

    sections = list(alignment.sections)
    previous = {later: earlier for earlier, later in pairwise(new)}
    for other, section in found.items():
        # Matching what has been fitted already would flatter it, so such a link keeps its evidence.
        is_first = other == window[0] and other in before
        keeps_link = is_first or (
            other in standing and standing[other].earlier == previous.get(other)
        )
        if section.role != "joined" or other not in old:
            sections[other] = section
        elif not keeps_link:
            sections[other] = replace(section, damage=sections[other].damage)
    return _reframed(replace(alignment, sections=sections), _spliced(old, new, window), regions)


def _links_that_stand(alignment: Alignment, window: Sequence[int], z: int) -> dict[int, Link]:
    """Return the links of the window that need no new search, by their later section."""
    joined = [other for other in window if alignment.sections[other].role == "joined"]
    links = {}
    for earlier, later in pairwise(joined):
        section = alignment.sections[later]
        is_sure = section.is_set_by_hand or section.score >= CONVINCING_SCORE
        went_through_z = earlier < z < later and z not in window
        z_may_help = earlier <= z < later and not is_sure
        if not went_through_z and not z_may_help:
            matrix = _link_between(alignment, earlier, later)
            links[later] = Link(earlier, later, matrix, _SCORE_OF_A_KNOWN_LINK)
    return links


def _spliced(old: dict[int, Warp], new: dict[int, Warp], window: Sequence[int]) -> dict[int, Warp]:
    """Put the window's new warps among the old ones."""
    shared = [z for z in new if z in old]
    if not shared:
        return dict(sorted((old | new).items()))
    first, last = shared[0], shared[-1]
    to_old_frame = compose(invert(new[first].matrix), old[first].matrix)
    placed = {z: warp.after(to_old_frame) for z, warp in new.items()}
    move = compose(invert(old[last].matrix), placed[last].matrix)
    head = {z: warp for z, warp in old.items() if z < window[0]}
    tail = {z: warp.after(move) for z, warp in old.items() if z > window[-1]}
    return head | placed | tail


def _reframed(alignment: Alignment, joined: dict[int, Warp], regions: np.ndarray) -> Alignment:
    warps, shape = framed(joined, alignment.sections, regions)
    return replace(alignment, warps=warps, shape=shape)
