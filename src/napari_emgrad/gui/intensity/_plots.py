"""The pictures and plots by which the user judges a correction."""

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import (
    QColor,
    QHideEvent,
    QImage,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QPen,
    QPolygonF,
    QShowEvent,
)
from qtpy.QtWidgets import QSizePolicy, QWidget

from ...geometry import ceil_div
from ...volume import Cut

_ORANGE = QColor("#e69f00")
_BLUE = QColor("#56b4e9")
_GRID_COLOUR = QColor(128, 128, 128, 90)
_BEFORE_AND_AFTER = {"before": _ORANGE, "after": _BLUE}
_LEFT = Qt.AlignmentFlag.AlignLeft
_RIGHT = Qt.AlignmentFlag.AlignRight

_MOST_SLICES_DRAWN = 4000
_TICK_PIXELS = 8
_THIN_CURVE_FROM_SLICES = 200
_CURVE_MARGIN_PIXELS = 4
_TALLEST_RESIDUAL_PLOT_PIXELS = 260
_SMALLEST_RESIDUAL = 1e-16


class Comparison(QWidget):
    """Shows a side view and the brightness of each slice, before and after deflickering."""

    slice_clicked = Signal(int)
    visibility_changed = Signal(bool)

    def __init__(self) -> None:
        super().__init__()
        self.cut: Cut | None = None
        self.images: list[QImage] = []
        self.brightness: tuple[np.ndarray, ...] = ()
        self.current_slice: int | None = None
        self.setToolTip(
            "The side views cut the stack along the yellow line, with z downwards.\n"
            "Move or zoom the canvas to cut elsewhere. Click to go to a slice."
        )
        self.setMinimumSize(240, 160)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)

    def show_brightness(self, brightness: tuple[np.ndarray, ...]) -> None:
        """Show the curves along z, before and after."""
        self.brightness = brightness
        self.update()

    def show_side_views(
        self, cut: Cut, side_views: list[np.ndarray], contrast_limits: tuple[float, float]
    ) -> None:
        """Show the (z, x) pictures of a cut, before and after."""
        self.cut = cut
        self.images = [_as_image(side_view, contrast_limits) for side_view in side_views]
        self.update()

    def clear(self) -> None:
        self.cut = None
        self.images = []
        self.brightness = ()
        self.update()

    def mark_slice(self, z: int) -> None:
        """Draw a line at the slice that the viewer shows."""
        self.current_slice = z
        self.update()

    def showEvent(self, event: QShowEvent | None) -> None:
        self.visibility_changed.emit(True)

    def hideEvent(self, event: QHideEvent | None) -> None:
        self.visibility_changed.emit(False)

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        if event is None or not self.brightness:
            return
        point = event.position()
        *image_panels, plot_panel = self._panels()
        if point.y() >= plot_panel.top():
            self._click(slice(0, len(self.brightness[0])), point.x() / self.width())
        for panel in image_panels:
            if self.cut is not None and panel.contains(point):
                self._click(self.cut.slices, (point.y() - panel.top()) / panel.height())

    def _click(self, slices: slice, share: float) -> None:
        z = slices.start + int(share * (slices.stop - slices.start))
        self.slice_clicked.emit(min(z, slices.stop - 1))

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if not self.brightness:
            return
        *image_panels, plot_panel = self._panels()
        painter = QPainter(self)
        for when, image, panel in zip(_BEFORE_AND_AFTER, self.images, image_panels, strict=False):
            self._draw_side_view(painter, panel, image, when)
        self._draw_brightness(painter, plot_panel)
        painter.end()

    def _panels(self) -> list[QRectF]:
        """Place three panels, with a line of text above each and one below the last."""
        line = _line_height(self)
        height = (self.height() - 4 * line) / 3
        return [
            QRectF(0, line + index * (line + height), self.width(), height) for index in range(3)
        ]

    def _heading_of(self, panel: QRectF) -> QRectF:
        return panel.translated(0, 2 - _line_height(self))

    def _draw_side_view(self, painter: QPainter, panel: QRectF, image: QImage, when: str) -> None:
        assert self.cut is not None
        slices = range(self.cut.slices.start, self.cut.slices.stop)
        place = f"at the yellow line, y {self.cut.row}"
        extent = f"slices {slices[0]} to {slices[-1]}, downwards"
        painter.setPen(_BEFORE_AND_AFTER[when])
        painter.drawText(self._heading_of(panel), _LEFT, when.capitalize())
        painter.setPen(self.palette().windowText().color())
        painter.drawText(self._heading_of(panel), _RIGHT, place if when == "before" else extent)
        # Smooth along the row, but keep each slice a crisp line.
        fitted = image.scaled(
            self.width(),
            min(image.height(), round(panel.height())),
            Qt.AspectRatioMode.IgnoreAspectRatio,
            Qt.TransformationMode.SmoothTransformation,
        )
        painter.drawImage(panel, fitted)
        if self.current_slice is not None and self.current_slice in slices:
            y = panel.top() + (self.current_slice - slices[0] + 0.5) * panel.height() / len(slices)
            for x in (0, panel.width() - _TICK_PIXELS):
                painter.fillRect(QRectF(x, y - 1, _TICK_PIXELS, 2), Qt.GlobalColor.yellow)

    def _draw_brightness(self, painter: QPainter, panel: QRectF) -> None:
        depth = len(self.brightness[0])
        low = np.min(self.brightness)
        high = np.max(self.brightness)

        painter.setPen(self.palette().windowText().color())
        painter.drawText(self._heading_of(panel), _LEFT, "Mean brightness")
        painter.drawText(self._heading_of(panel), _RIGHT, f"{low:.4g} to {high:.4g}")
        footer = QRectF(0, panel.bottom() + 2, panel.width(), _line_height(self))
        painter.drawText(footer, _LEFT, "slice 0")
        painter.drawText(footer, _RIGHT, str(depth - 1))
        background = self.palette().windowText().color()
        background.setAlpha(24)
        painter.fillRect(panel, background)
        if self.current_slice is not None:
            x = (self.current_slice + 0.5) * panel.width() / depth
            painter.drawLine(QPointF(x, panel.top()), QPointF(x, panel.bottom()))

        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        slices = np.arange(0, depth, ceil_div(depth, _MOST_SLICES_DRAWN))
        xs = (slices + 0.5) * panel.width() / depth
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

        line = _line_height(self)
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


def _line_height(widget: QWidget) -> int:
    return widget.fontMetrics().height() + 4


def _as_image(side_view: np.ndarray, contrast_limits: tuple[float, float]) -> QImage:
    """Turn a side view into a picture in which x runs to the right, as it does on the canvas."""
    values = np.atleast_3d(side_view)[..., :3]
    black, white = contrast_limits
    shares = (values.astype(np.float32) - black) / (white - black)
    rows, columns = values.shape[:2]
    rgb = np.empty((rows, columns, 3), np.uint8)
    rgb[...] = 255 * np.clip(np.nan_to_num(shares), 0, 1)
    return QImage(rgb.tobytes(), columns, rows, 3 * columns, QImage.Format.Format_RGB888).copy()
