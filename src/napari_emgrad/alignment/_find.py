"""Runs the steps that find an alignment."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from .._defaults import AUTOMATIC, SKIP
from ..geometry import Shape, Warp
from ..jobs import Job, single_threaded_blas
from ..volume import Scratch, VolumeData
from ._chain import Chain, join_sections
from ._choose import rigid_or_elastic, simplest_that_serves
from ._damage import find_damage
from ._frame import framed, upright
from ._pictures import Pictures, read_pictures
from ._record import Alignment, Section
from ._refine import Evidence, refine
from ._search import Link
from ._steady import steadied


def find_alignment(data: VolumeData, regions: np.ndarray, model: str, job: Job) -> Alignment:
    """Align all sections of a series. `regions` says where each has its pixels."""
    everything = range(len(regions))
    present = [z for z in everything if np.ptp(regions[z], axis=0).all()]
    with opened_pictures(data, regions, everything, job) as pictures:
        if model == AUTOMATIC:
            return _with_simplest_model(pictures, present, data.source.shape, job)
        return _in_one_frame(model, *solve_sections(pictures, present, model, job), regions)


def _with_simplest_model(
    pictures: Pictures, present: list[int], shape: Shape, job: Job
) -> Alignment:
    """The result is just what asking for the chosen model gives, so that it can be repeated."""
    regions = pictures.own_regions
    chain = join_sections(pictures, present, (), True, job)
    verdict = rigid_or_elastic(pictures, chain, job)
    solved = _refine_chain(pictures, chain, present, verdict.model, job)
    alignment = _in_one_frame(verdict.model, *solved, regions)
    if verdict.model == "rigid":
        joined = alignment.joined
        verdict = simplest_that_serves(
            [warp for z in joined if (warp := alignment.warps[z])],
            [alignment.sections[z] for z in joined],
            np.array([(0, 0), alignment.shape]),
            alignment.is_steadied,
            verdict,
        )
    if verdict.model == "shift":
        solved = solve_sections(pictures, present, "shift", job.part("shift"))
        alignment = _in_one_frame("shift", *solved, regions)
    elif verdict.model == SKIP:
        unmoved: list[Warp | None] = [Warp()] * len(regions)
        alignment = Alignment("shift", unmoved, (shape[1], shape[2]), alignment.sections)
    return replace(alignment, reason=verdict.reason)


def _in_one_frame(
    model: str, warps: dict[int, Warp], found: dict[int, Section], regions: np.ndarray
) -> Alignment:
    sections = [found.get(z, Section("lost")) for z in range(len(regions))]
    warps = upright(warps, regions)
    residuals = [section.residual for section in sections if section.residual is not None]
    steady = None
    if residuals:
        typical = regions[list(warps)].mean(axis=0)
        steady = steadied(warps, typical, change=float(np.median(residuals)))
    all_warps, shape = framed(upright(steady, regions) if steady else warps, sections, regions)
    return Alignment(model, all_warps, shape, sections, is_steadied=steady is not None)


@contextmanager
def opened_pictures(
    data: VolumeData, regions: np.ndarray, sections: range, job: Job
) -> Iterator[Pictures]:
    """Read some sections for matching, and give back their memory afterwards."""
    scratch: list[Scratch] = []
    try:
        with job.holding(), single_threaded_blas():
            yield read_pictures(data, regions, sections, job, scratch)
    finally:
        for array in scratch:
            array.discard()


def solve_sections(
    pictures: Pictures,
    sections: Sequence[int],
    model: str,
    job: Job,
    *,
    known_links: Sequence[Link] = (),
    shapes: dict[int, Warp] | None = None,
    set_by_hand: Collection[int] = (),
    held: Collection[int] = (),
) -> tuple[dict[int, Warp], dict[int, Section]]:
    """Return the warps of those sections that can be joined, and what was found on each.

    The `known_links` are not searched for. A section in `shapes` starts with those offsets. The
    other arguments are those of `refine`.
    """
    chain = join_sections(pictures, sections, known_links, model != "shift", job)
    return _refine_chain(pictures, chain, sections, model, job, shapes, set_by_hand, held)


def _refine_chain(
    pictures: Pictures,
    chain: Chain,
    sections: Sequence[int],
    model: str,
    job: Job,
    shapes: dict[int, Warp] | None = None,
    set_by_hand: Collection[int] = (),
    held: Collection[int] = (),
) -> tuple[dict[int, Warp], dict[int, Section]]:
    found = {z: Section("blank" if z in chain.blank else "unmatched") for z in sections}
    shapes = shapes or {}
    warps = {z: replace(shapes.get(z, Warp()), matrix=pose) for z, pose in chain.poses.items()}
    if len(warps) < 2:
        return warps, found | dict.fromkeys(warps, Section())

    warps, evidence = refine(pictures, warps, model, job, set_by_hand=set_by_hand, held=held)
    damage = find_damage(pictures, warps, job)
    for index, z in enumerate(warps):
        found[z] = replace(
            _measured(evidence, index),
            score=round(chain.scores[z], 2),
            is_ambiguous=z in chain.ambiguous,
            damage=damage[z],
            is_set_by_hand=z in set_by_hand,
        )
    return warps, found


def _measured(evidence: Evidence, index: int) -> Section:
    ways = list(evidence.confidence[index])
    if index + 1 < evidence.count:  # The next section may tie this one to the one before.
        ways.append(evidence.confidence[index + 1].min())
    residual = float(evidence.residual[index, 0])
    return Section(
        agreement=round(float(max(ways)), 3) if index else 0.0,
        correlations=tuple(evidence.correlation[index].round(3).tolist()),
        residual=None if np.isnan(residual) else round(residual, 3),
    )
