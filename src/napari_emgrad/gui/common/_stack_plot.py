"""Side views of a stack, above a plot of something along z."""

from collections.abc import Sequence

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QHideEvent, QImage, QMouseEvent, QPainter, QPaintEvent, QShowEvent
from qtpy.QtWidgets import QSizePolicy, QWidget

from ...volume import Cut

_LEFT = Qt.AlignmentFlag.AlignLeft
_RIGHT = Qt.AlignmentFlag.AlignRight
_TICK_PIXELS = 8


class StackPlot(QWidget):
    """Lays out side views and a plot, marks the slice in view, and tells which one is clicked.

    A subclass sets `slice_count`, and gives the headings and the contents of the plot.
    """

    slice_clicked = Signal(int)
    visibility_changed = Signal(bool)

    def __init__(self, side_view_count: int, slice_word: str) -> None:
        super().__init__()
        self.slice_count = 0
        """The number of slices in the plot. While it is 0, nothing is drawn."""
        self.cut: Cut | None = None
        self.images: list[QImage] = []
        self.current_slice: int | None = None
        self._panel_count = side_view_count + 1
        self._slice_word = slice_word
        self.setMinimumSize(240, 160)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)

    def draw_side_view_heading(self, painter: QPainter, panel: QRectF, index: int) -> None:
        """Say what a side view shows, with `draw_heading`."""
        raise NotImplementedError

    def draw_plot(self, painter: QPainter, panel: QRectF) -> None:
        """Draw the plot's heading and its values."""
        raise NotImplementedError

    def show_side_views(
        self, cut: Cut, side_views: list[np.ndarray], contrast_limits: Sequence[float]
    ) -> None:
        """Show the (z, x) pictures of a cut."""
        self.cut = cut
        self.images = [as_image(side_view, contrast_limits) for side_view in side_views]
        self.update()

    def clear(self) -> None:
        self.slice_count = 0
        self.cut = None
        self.images = []
        self.update()

    def mark_slice(self, z: int) -> None:
        """Draw a line at the slice that the viewer shows."""
        self.current_slice = z
        self.update()

    def x_of(self, z: int) -> float:
        """Return where a slice is in the plot."""
        return (z + 0.5) * self.width() / self.slice_count

    def describe_slices(self) -> str:
        """Say which slices the side views show."""
        assert self.cut is not None
        slices = self.cut.slices
        return f"{self._slice_word}s {slices.start} to {slices.stop - 1}, downwards"

    def draw_heading(
        self, painter: QPainter, panel: QRectF, title: str, note: str, colour: QColor | None = None
    ) -> None:
        """Write above a panel: a title on the left, which may have a colour, and a note."""
        heading = panel.translated(0, 2 - line_height(self))
        text_colour = self.palette().windowText().color()
        painter.setPen(colour or text_colour)
        painter.drawText(heading, _LEFT, title)
        painter.setPen(text_colour)
        painter.drawText(heading, _RIGHT, note)

    def showEvent(self, event: QShowEvent | None) -> None:
        self.visibility_changed.emit(True)

    def hideEvent(self, event: QHideEvent | None) -> None:
        self.visibility_changed.emit(False)

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        if event is None or not self.slice_count:
            return
        point = event.position()
        *image_panels, plot_panel = self._panels()
        if point.y() >= plot_panel.top():
            self._click(slice(0, self.slice_count), point.x() / self.width())
        for panel in image_panels:
            if self.cut is not None and panel.contains(point):
                self._click(self.cut.slices, (point.y() - panel.top()) / panel.height())

    def _click(self, slices: slice, share: float) -> None:
        z = slices.start + int(share * (slices.stop - slices.start))
        self.slice_clicked.emit(min(z, slices.stop - 1))

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if not self.slice_count:
            return
        *image_panels, plot_panel = self._panels()
        painter = QPainter(self)
        for index, image in enumerate(self.images):
            self.draw_side_view_heading(painter, image_panels[index], index)
            self._draw_side_view(painter, image_panels[index], image)
        self._draw_axis(painter, plot_panel)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        self.draw_plot(painter, plot_panel)
        painter.end()

    def _panels(self) -> list[QRectF]:
        """Place the panels, with a line of text above each and one below the last."""
        line = line_height(self)
        count = self._panel_count
        height = (self.height() - (count + 1) * line) / count
        return [
            QRectF(0, line + index * (line + height), self.width(), height)
            for index in range(count)
        ]

    def _draw_side_view(self, painter: QPainter, panel: QRectF, image: QImage) -> None:
        assert self.cut is not None
        slices = range(self.cut.slices.start, self.cut.slices.stop)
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

    def _draw_axis(self, painter: QPainter, panel: QRectF) -> None:
        painter.setPen(self.palette().windowText().color())
        footer = QRectF(0, panel.bottom() + 2, panel.width(), line_height(self))
        painter.drawText(footer, _LEFT, f"{self._slice_word} 0")
        painter.drawText(footer, _RIGHT, str(self.slice_count - 1))
        background = self.palette().windowText().color()
        background.setAlpha(24)
        painter.fillRect(panel, background)
        if self.current_slice is not None:
            x = self.x_of(self.current_slice)
            painter.drawLine(QPointF(x, panel.top()), QPointF(x, panel.bottom()))


def line_height(widget: QWidget) -> int:
    """Return the room for a line of text that a widget draws itself."""
    return widget.fontMetrics().height() + 4


def as_image(pixels: np.ndarray, contrast_limits: Sequence[float]) -> QImage:
    """Turn rows of grey or coloured pixels into a picture with a layer's contrast."""
    values = np.atleast_3d(pixels)[..., :3]
    black, white = contrast_limits
    shares = (values.astype(np.float32) - black) / (white - black)
    rows, columns = values.shape[:2]
    rgb = np.empty((rows, columns, 3), np.uint8)
    rgb[...] = 255 * np.clip(np.nan_to_num(shares), 0, 1)
    return QImage(rgb.tobytes(), columns, rows, 3 * columns, QImage.Format.Format_RGB888).copy()
