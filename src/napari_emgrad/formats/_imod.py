"""IMOD's lists of linear transforms, which have a line ``A11 A12 A21 A22 DX DY`` for each section.

A line maps forwards. It measures from the centre of the input picture to that of the output, so
the two may differ in size.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..geometry import apply_matrix, compose, invert

IMOD_ENDINGS = (".xf", ".xg")
"""The first maps each section to the one before, and the second to the aligned volume."""

MRC_BOTTOM_FIRST = "MRC"
"""The `format` of an open MRC file whose row 0 is the one that IMOD shows at the bottom."""
MRC_TOP_FIRST = "top-down MRC"
"""The `format` of one that is the same way up in IMOD as it is here."""


class PlacedPicture(NamedTuple):
    """One section that goes into an aligned volume."""

    matrix: np.ndarray
    """From its pixels to the common frame."""
    centre: np.ndarray
    """In its own pixels."""


def encode_imod(
    placed: Mapping[int, PlacedPicture], count: int, centre: np.ndarray, format: str = ""
) -> dict[str, bytes]:
    """Return the file for each of the `IMOD_ENDINGS`. The volume has its `centre` in the frame.

    Of the `count` sections, those that are not `placed` get the identity. `format` is that of the
    sections' `VolumeData`.
    """
    # IMOD's y points up. So it runs against our rows, unless those start at IMOD's bottom.
    y_sign = 1 if format.removesuffix(" slices") == MRC_BOTTOM_FIRST else -1
    identity = _line(np.eye(2, 3), np.zeros(2), np.zeros(2), y_sign)
    to_previous = [identity] * count
    to_volume = [identity] * count
    for z, picture in placed.items():
        to_volume[z] = _line(picture.matrix, picture.centre, centre, y_sign)
    for (_, previous), (z, picture) in pairwise(placed.items()):
        step = compose(invert(previous.matrix), picture.matrix[:2])
        to_previous[z] = _line(step, picture.centre, previous.centre, y_sign)
    files = ("".join(lines).encode() for lines in (to_previous, to_volume))
    return dict(zip(IMOD_ENDINGS, files, strict=True))


def _line(
    matrix: np.ndarray, source_centre: np.ndarray, target_centre: np.ndarray, y_sign: int
) -> str:
    (yy, yx), (xy, xx) = matrix[:2, :2]
    down, right = apply_matrix(matrix, source_centre) - target_centre
    # Adding 0.0 turns a negative zero into a plain one.
    linear = "".join(f" {value + 0.0:11.7f}" for value in (xx, y_sign * xy, y_sign * yx, yy))
    shift = "".join(f" {value + 0.0:11.3f}" for value in (right, y_sign * down))
    return f"{linear}{shift}\n"
