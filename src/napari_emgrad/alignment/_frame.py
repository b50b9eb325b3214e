"""Chooses the aligned frame, which the matches leave open, and places the sections left out."""

from collections.abc import Sequence

import numpy as np

from ..geometry import Warp, invert, is_mirrored, rectangle_corners, without_stretch
from ._record import Section

_OVERHANG = 0.05  # pixels. So little does not earn the frame another row.


def upright(warps: dict[int, Warp], regions: np.ndarray) -> dict[int, Warp]:
    """Move the frame so that the most typical section lies as it did in the source."""
    if not warps:
        return warps
    linear_parts = np.array([warp.matrix[:, :2] for warp in warps.values()])
    mirrored = np.array([is_mirrored(linear) for linear in linear_parts])
    is_usual = mirrored == (mirrored.mean() > 0.5)
    distances = np.linalg.norm(
        linear_parts - np.median(linear_parts[is_usual], axis=0), axis=(1, 2)
    )
    typical = list(warps)[int(np.where(is_usual, distances, np.inf).argmin())]
    to_frame = invert(warps[typical].matrix)
    move = without_stretch(to_frame, "rigid", rectangle_corners(regions[typical]))
    if np.allclose(linear_parts, np.eye(2)):
        move = to_frame  # Shifts stay exactly that.
    return {z: warp.after(move) for z, warp in warps.items()}


def framed(
    joined: dict[int, Warp], sections: Sequence[Section], regions: np.ndarray
) -> tuple[list[Warp | None], tuple[int, int]]:
    """Return a warp for each section, and the shape of a frame that holds them all."""
    warps = with_sections_left_out(joined, sections)
    outlines = [
        warp.outline(region)
        for warp, region in zip(warps, regions, strict=True)
        if warp is not None and np.ptp(region, axis=0).all()
    ]
    points = np.concatenate(outlines or [np.array([[-0.5, -0.5], [0.5, 0.5]])]) + 0.5
    start = np.floor(points.min(axis=0) + _OVERHANG)
    rows, columns = np.ceil(points.max(axis=0) - _OVERHANG) - start
    move = np.column_stack([np.eye(2), start])
    return [warp and warp.after(move) for warp in warps], (int(rows), int(columns))


def with_sections_left_out(
    joined: dict[int, Warp], sections: Sequence[Section]
) -> list[Warp | None]:
    """A section that could not be joined moves along with the one before it."""
    latest = next(iter(joined.values()), Warp())
    warps: list[Warp | None] = []
    for z, section in enumerate(sections):
        latest = joined.get(z, latest)
        if section.role == "excluded":
            warps.append(None)
        else:
            warps.append(latest if z in joined else Warp(latest.matrix))
    return warps
