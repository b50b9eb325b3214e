"""Shows a hole close up, beside the same hole in the last good section."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import (
    QColor,
    QImage,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QPen,
    QResizeEvent,
    QShowEvent,
)
from qtpy.QtWidgets import QSizePolicy, QWidget

from ..._errors import EmgradError
from ...formats import read_scan
from ...pinholes import Alignment
from ..common import LatestTask, as_image, line_height
from ._layers import MARK_COLOURS, RING_DIAMETER_IN_RADII

_SPAN_IN_RADII = 24  # Enough to show the vessels round a hole, by which it is recognised.
_SIDE_PIXELS = 256
_LEAST_SIDE_PIXELS = 90
_GAP_PIXELS = 6
_RING_PIXELS = 3


class CloseUp(NamedTuple):
    """A square of one scan, turned so that it lies as the seed section does."""

    z: int
    path: Path
    title: str
    centre: tuple[float, float] | None
    """In the scan. None stands for the whole scan."""
    radius: float
    """Of the hole at the centre."""
    turn: tuple[float, ...]
    """A 2 x 2 matrix, from a step in the picture to one in the scan. It may also mirror."""
    ring_colour: str


_Request = tuple[tuple[CloseUp, ...], tuple[float, ...]]
"""Some close-ups, and the contrast limits to draw them with."""


class _Picture(NamedTuple):
    """A close-up that has been read."""

    close_up: CloseUp
    image: QImage
    to_scan: np.ndarray | None
    """2 x 3, from ``(down, right, 1)`` in shares of the side. None if the scan is unreadable."""


def choose_close_ups(alignment: Alignment, z: int, name: str | None) -> tuple[CloseUp, ...]:
    """Choose the pictures of a hole in the last good section and in section `z`.

    A picture shows the whole scan if there is no `name`, or nothing tells where the hole is.
    """
    here = _close_up(alignment, z, name, f"Hole {name} here" if name else "This section")
    good = _last_good_section(alignment, z, name)
    if good is None:
        return (here,)
    return _close_up(alignment, good, name, f"Last good: section {good}"), here


def _last_good_section(alignment: Alignment, z: int, name: str | None) -> int | None:
    """Return the nearest section towards the seed that has the hole. The seed has no such one."""
    seed = alignment.seed
    if seed is None or z == seed:
        return None
    step = 1 if seed > z else -1
    for other in range(z + step, seed, step):
        section = alignment.sections[other]
        mark = section.marks.get(name or "")
        has_hole = mark is not None and mark.holds
        status = alignment.status(other)
        is_settled = status in ("aligned", "accepted")
        is_usable = status not in ("doubtful", "excluded", "waiting")
        if (has_hole and is_usable) if name else is_settled:
            return other
    return seed


def _close_up(alignment: Alignment, z: int, name: str | None, title: str) -> CloseUp:
    section = alignment.sections[z]
    index = alignment.piece_of.get(name or "", 0)
    piece = section.pieces[index] if index < len(section.pieces) else None
    turn = np.eye(2) if piece is None else np.linalg.pinv(piece.guess[:2, :2])
    whole = CloseUp(z, alignment.paths[z], title, None, 0, tuple(turn.ravel().tolist()), "")
    mark = section.marks.get(name or "")
    seed = alignment.seeds.get(name or "")
    if mark is None or mark.place is None or seed is None:
        return whole
    # The seed's radius gives both pictures the same scale.
    return whole._replace(
        centre=mark.place, radius=seed.radius, ring_colour=MARK_COLOURS[mark.status]
    )


def _read(close_up: CloseUp, contrast_limits: Sequence[float]) -> _Picture:
    """Cut a close-up out of its scan. Call it off the GUI thread."""
    from scipy import ndimage

    try:
        scan = read_scan(close_up.path)
    except EmgradError:  # The section's status says why.
        return _Picture(close_up, QImage(), None)
    size = np.array(scan.shape[:2])
    if close_up.centre is None:
        centre, span = (size - 1) / 2, size.max()
    else:
        centre, span = np.array(close_up.centre), _SPAN_IN_RADII * close_up.radius
    linear = span * np.reshape(close_up.turn, (2, 2))
    corner = centre - linear @ (0.5, 0.5)
    shares = (np.indices((_SIDE_PIXELS, _SIDE_PIXELS)) + 0.5) / _SIDE_PIXELS
    places = np.tensordot(linear, shares, 1) + corner[:, None, None]
    channels = [
        ndimage.map_coordinates(channel, places, np.float32, order=1)
        for channel in np.moveaxis(scan, 2, 0)
    ]
    image = as_image(np.dstack(channels), contrast_limits)
    return _Picture(close_up, image, np.c_[linear, corner])


class CloseUps(QWidget):
    """Draws the close-ups, which it reads in the background while it can be seen."""

    clicked = Signal(int, float, float, object)
    """Gives the section, y and x of a click in the right picture, and the hole that it shows."""

    def __init__(self, on_error: Callable[[str], None]) -> None:
        super().__init__()
        self.pictures: list[_Picture] = []
        self._name: str | None = None
        self._wanted: _Request = ((), ())
        self._asked_for: _Request = self._wanted
        self._reading = LatestTask(on_error)
        self.setToolTip(
            "Both pictures are turned to lie as the seed section does.\n"
            "Click in the right one to place the hole."
        )
        self.setMinimumSize(2 * _LEAST_SIDE_PIXELS, _LEAST_SIDE_PIXELS + line_height(self))
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)

    @property
    def busy(self) -> bool:
        return self._reading.busy

    def show_hole(
        self, close_ups: tuple[CloseUp, ...], name: str | None, contrast_limits: Sequence[float]
    ) -> None:
        """Show the close-ups of a hole, or with none, clear the pictures."""
        earlier_sections = [close_up.z for close_up in self._wanted[0]]
        if name != self._name or earlier_sections != [close_up.z for close_up in close_ups]:
            # A click must not land in the pictures of another hole.
            self._reading.cancel()
            self._asked_for = ((), ())
            self._show([])
        self._name = name
        self._wanted = (close_ups, tuple(contrast_limits))
        self._read_if_seen()

    def _read_if_seen(self) -> None:
        if self.isVisible() and self._wanted != self._asked_for:
            close_ups, limits = self._asked_for = self._wanted
            self._reading.start(lambda: [_read(each, limits) for each in close_ups], self._show)

    def _show(self, pictures: list[_Picture]) -> None:
        self.pictures = pictures
        self.update()

    def panels(self) -> list[QRectF]:
        """Place a square for each picture. The section in view is on the right."""
        line = line_height(self)
        side = min((self.width() - _GAP_PIXELS) / 2, self.height() - line)
        lefts = ((self.width() - _GAP_PIXELS) / 2 - side, (self.width() + _GAP_PIXELS) / 2)
        return [QRectF(left, line, side, side) for left in lefts[2 - len(self.pictures) :]]

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        """Leave the height that two squares cannot use to the table."""
        self.setMaximumHeight(self.width() // 2 + line_height(self))

    def showEvent(self, event: QShowEvent | None) -> None:
        self._read_if_seen()

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        if event is None or event.button() != Qt.MouseButton.LeftButton or not self.pictures:
            return
        picture = self.pictures[-1]
        panel = self.panels()[-1]
        if picture.to_scan is not None and panel.contains(event.position()):
            shares = (event.position() - panel.topLeft()) / panel.width()
            y, x = picture.to_scan @ (shares.y(), shares.x(), 1)
            self.clicked.emit(picture.close_up.z, y, x, self._name)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        painter = QPainter(self)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
        for picture, panel in zip(self.pictures, self.panels(), strict=True):
            self._draw(painter, picture, panel)
        painter.end()

    def _draw(self, painter: QPainter, picture: _Picture, panel: QRectF) -> None:
        close_up = picture.close_up
        painter.setPen(self.palette().windowText().color())
        painter.drawText(QPointF(panel.left(), self.fontMetrics().ascent()), close_up.title)
        if picture.to_scan is None:
            painter.drawText(panel, Qt.AlignmentFlag.AlignCenter, "cannot be read")
            return
        painter.drawImage(panel, picture.image)
        if close_up.centre is not None:
            radius = RING_DIAMETER_IN_RADII / 2 / _SPAN_IN_RADII * panel.width()
            # The white edge shows on tissue of the ring's own colour.
            for colour, width in (
                ("white", _RING_PIXELS + 1.5),
                (close_up.ring_colour, _RING_PIXELS),
            ):
                painter.setPen(QPen(QColor(colour), width))
                painter.drawEllipse(panel.center(), radius, radius)
