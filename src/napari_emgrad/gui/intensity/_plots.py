"""The pictures and plots by which the user judges a correction."""

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent, QPen, QPolygonF
from qtpy.QtWidgets import QSizePolicy, QWidget

from ...geometry import ceil_div
from ..common import StackPlot, line_height

_ORANGE = QColor("#e69f00")
_BLUE = QColor("#56b4e9")
_GRID_COLOUR = QColor(128, 128, 128, 90)
_BEFORE_AND_AFTER = {"before": _ORANGE, "after": _BLUE}
_LEFT = Qt.AlignmentFlag.AlignLeft
_RIGHT = Qt.AlignmentFlag.AlignRight

_MOST_SLICES_DRAWN = 4000
_THIN_CURVE_FROM_SLICES = 200
_CURVE_MARGIN_PIXELS = 4
_TALLEST_RESIDUAL_PLOT_PIXELS = 260
_SMALLEST_RESIDUAL = 1e-16


class Comparison(StackPlot):
    """Shows a side view and the brightness of each slice, before and after deflickering."""

    def __init__(self) -> None:
        super().__init__(side_view_count=2, slice_word="slice")
        self.brightness: tuple[np.ndarray, ...] = ()
        self.setToolTip(
            "The side views cut the stack along the yellow line, with z downwards.\n"
            "Move or zoom the canvas to cut elsewhere. Click to go to a slice."
        )

    def show_brightness(self, brightness: tuple[np.ndarray, ...]) -> None:
        """Show the curves along z, before and after."""
        self.brightness = brightness
        self.slice_count = len(brightness[0]) if brightness else 0
        self.update()

    def clear(self) -> None:
        self.brightness = ()
        super().clear()

    def draw_side_view_heading(self, painter: QPainter, panel: QRectF, index: int) -> None:
        assert self.cut is not None
        when, colour = list(_BEFORE_AND_AFTER.items())[index]
        place = f"at the yellow line, y {self.cut.row}"
        note = place if when == "before" else self.describe_slices()
        self.draw_heading(painter, panel, when.capitalize(), note, colour)

    def draw_plot(self, painter: QPainter, panel: QRectF) -> None:
        depth = self.slice_count
        low = np.min(self.brightness)
        high = np.max(self.brightness)
        self.draw_heading(painter, panel, "Mean brightness", f"{low:.4g} to {high:.4g}")

        slices = np.arange(0, depth, ceil_div(depth, _MOST_SLICES_DRAWN))
        xs = [self.x_of(z) for z in slices.tolist()]
        area = panel.adjusted(0, _CURVE_MARGIN_PIXELS, 0, -_CURVE_MARGIN_PIXELS)
        for means, colour in zip(self.brightness, _BEFORE_AND_AFTER.values(), strict=True):
            shares = (means[slices] - low) / (high - low or 1)
            ys = area.bottom() - shares * area.height()
            painter.setPen(QPen(colour, 2 if depth < _THIN_CURVE_FROM_SLICES else 1))
            painter.drawPolyline(QPolygonF([QPointF(x, y) for x, y in zip(xs, ys, strict=True)]))


class ResidualPlot(QWidget):
    """Plots the solver's relative residual after each cycle, on a logarithmic scale."""

    def __init__(self) -> None:
        super().__init__()
        self.residuals: list[float] = []
        self.setMinimumSize(240, 160)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)

    def start_again(self) -> list[float]:
        """Empty the plot, and return the list to which any thread may append the residuals."""
        self.residuals = []
        self.update()
        return self.residuals

    def paintEvent(self, event: QPaintEvent | None) -> None:
        residuals = list(self.residuals)  # The solver may append to them meanwhile.
        if not residuals:
            return
        exponents = np.log10(np.maximum(residuals, _SMALLEST_RESIDUAL))
        lowest = int(np.floor(exponents.min()))
        highest = int(np.floor(exponents.max())) + 1

        line = line_height(self)
        margin = self.fontMetrics().horizontalAdvance("1e-10 ")
        height = min(self.height() - 3 * line, _TALLEST_RESIDUAL_PLOT_PIXELS)
        panel = QRectF(margin, 1.5 * line, self.width() - margin, height)

        def y_of(exponent: float) -> float:
            return panel.bottom() - (exponent - lowest) / (highest - lowest) * panel.height()

        painter = QPainter(self)
        painter.setPen(self.palette().windowText().color())
        painter.drawText(QRectF(0, 0, self.width(), line), _LEFT, "Relative residual")
        footer = QRectF(margin, panel.bottom() + 4, panel.width(), line)
        painter.drawText(footer, _LEFT, "cycle 1")
        painter.drawText(footer, _RIGHT, str(len(residuals)))
        for exponent in range(lowest, highest + 1):
            y = y_of(exponent)
            painter.drawText(QRectF(0, y - line / 2, margin, line), _LEFT, f"1e{exponent}")
            painter.fillRect(QRectF(margin, y, panel.width(), 1), _GRID_COLOUR)

        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(QPen(_BLUE, 2))
        xs = np.linspace(panel.left() + 5, panel.right() - 5, len(residuals))
        points = [QPointF(x, y_of(exponent)) for x, exponent in zip(xs, exponents, strict=True)]
        painter.drawPolyline(QPolygonF(points))
        for point in points:
            painter.drawEllipse(point, 2, 2)
        painter.end()
