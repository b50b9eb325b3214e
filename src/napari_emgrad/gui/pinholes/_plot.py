"""The side view and the residual plot, by which the user judges the whole alignment."""

from collections.abc import Sequence

from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter

from ...pinholes import STATUS_COLOURS
from ..common import StackPlot

_DOT_RADIUS_PIXELS = 2.5
_STRIP_PIXELS = 8
_MARGIN_PIXELS = 5
_LEAST_RANGE = 1.0  # pixels, so that tiny residuals look tiny


class AlignmentPlot(StackPlot):
    """Shows a cut through a pin's holes, and each section's residual above its status."""

    def __init__(self) -> None:
        super().__init__(side_view_count=1, slice_word="section")
        self.residuals: Sequence[float | None] = ()
        self.statuses: Sequence[str] = ()
        self.setToolTip(
            "In the side view, the pin is a straight line, and the tissue should run smoothly.\n"
            "A residual is how far a section's aligned holes are from the seeds (RMS).\n"
            "It takes two holes in one piece. Click to go to a section."
        )

    def show_residuals(self, residuals: Sequence[float | None], statuses: Sequence[str]) -> None:
        self.residuals = residuals
        self.statuses = statuses
        self.slice_count = len(statuses)
        self.update()

    def draw_side_view_heading(self, painter: QPainter, panel: QRectF, index: int) -> None:
        self.draw_heading(painter, panel, "Side view", self.describe_slices())

    def draw_plot(self, painter: QPainter, panel: QRectF) -> None:
        known = [residual for residual in self.residuals if residual is not None]
        highest = max([_LEAST_RANGE, *known])
        note = f"0 to {highest:.1f} px" if known else "no piece has two holes"
        self.draw_heading(painter, panel, "Residual", note)

        area = panel.adjusted(0, _MARGIN_PIXELS, 0, -_MARGIN_PIXELS - _STRIP_PIXELS)
        width = max(panel.width() / self.slice_count, 1)
        painter.setPen(Qt.PenStyle.NoPen)
        # The unusual sections come last, so that they show when there are more than pixels.
        for z in sorted(range(self.slice_count), key=lambda z: self.statuses[z] != "aligned"):
            x = self.x_of(z)
            painter.setBrush(QColor(STATUS_COLOURS[self.statuses[z]]))
            painter.drawRect(
                QRectF(x - width / 2, panel.bottom() - _STRIP_PIXELS, width, _STRIP_PIXELS)
            )
            if (residual := self.residuals[z]) is not None:
                y = area.bottom() - residual / highest * area.height()
                painter.drawEllipse(QPointF(x, y), _DOT_RADIUS_PIXELS, _DOT_RADIUS_PIXELS)
