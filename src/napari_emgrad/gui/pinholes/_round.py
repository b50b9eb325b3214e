"""The job of the pin-hole widget, and the command that repeats it."""

from itertools import pairwise
from typing import NamedTuple

from ..._open import open_data
from ...jobs import Progress
from ...pinholes import Alignment, Editor
from ...warping import overlay_data
from ..common import command_line, notifications
from ..layers import layer_data
from ._layers import ALIGNED, OVERLAY, ResultLayer


class RoundResult(NamedTuple):
    """What a round of edits and tracking gives the widget to show."""

    problems: list[str]
    """Why edits were refused."""
    layers: dict[str, ResultLayer]
    """By view. It is empty until sections have been aligned."""
    residuals: list[float | None]
    statuses: list[str]


def run_round(editor: Editor, progress: Progress) -> RoundResult:
    """Make the edits that are waiting, track if need be, and open the aligned volume."""
    outcome = editor.work(progress)
    if outcome.tiles is None:
        return RoundResult(outcome.problems, {}, [], [])
    aligned = open_data(outcome.tiles, notifications())
    planes = [
        z - aligned.origin[0]
        for z, section in enumerate(editor.alignment.sections)
        if any(section.pieces) and not section.excluded
    ]
    partners = {plane: previous for previous, plane in pairwise(planes)}
    if len(planes) > 1:
        partners[planes[0]] = planes[1]
    layers = {
        ALIGNED: ResultLayer(layer_data(aligned), aligned.origin),
        OVERLAY: ResultLayer(layer_data(overlay_data(aligned, partners)), aligned.origin),
    }
    alignment = editor.alignment
    sections = range(len(alignment.sections))
    residuals = [alignment.residual(z) for z in sections]
    statuses = [alignment.status(z) for z in sections]
    return RoundResult(outcome.problems, layers, residuals, statuses)


def align_command(alignment: Alignment) -> str:
    """Return the command that repeats an alignment. It finds the clicks in the saved work."""
    return command_line(
        "align",
        alignment.paths[0].parent,
        alignment.folder,
        model=alignment.model,
        one_piece=alignment.one_piece,
    )
