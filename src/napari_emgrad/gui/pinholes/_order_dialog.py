"""The dialog in which the user confirms the order of the sections that were found on slides."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import (
    QAbstractItemView,
    QDialog,
    QDialogButtonBox,
    QGridLayout,
    QLabel,
    QListWidget,
    QListWidgetItem,
    QPushButton,
)

from ...pinholes import Cut

_PICTURE_SIZE = (640, 480)
_ADVICE = "Drag the sections into the order in which they were cut. Untick one to leave it out."


class OrderDialog(QDialog):
    """A list of the `cuts`, beside the numbered picture of the chosen one's slide."""

    def __init__(self, cuts: Sequence[Cut], pictures: Path, parent: Any) -> None:
        super().__init__(parent)
        self.setWindowTitle("The order of the sections")
        self._cuts = cuts
        self._pictures = pictures
        self.list = QListWidget()
        self.list.setDragDropMode(QAbstractItemView.DragDropMode.InternalMove)
        for index, cut in enumerate(cuts):
            item = QListWidgetItem(f"{index + 1}, on {cut.slide.name}", self.list)
            item.setData(Qt.ItemDataRole.UserRole, index)
            item.setCheckState(Qt.CheckState.Checked)
        self.picture = QLabel()
        self.picture.setMinimumSize(*_PICTURE_SIZE)
        self.picture.setAlignment(Qt.AlignmentFlag.AlignCenter)
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        self.confirm_button = QPushButton("Split in this order")
        buttons.addButton(self.confirm_button, QDialogButtonBox.ButtonRole.AcceptRole)

        layout = QGridLayout(self)
        layout.addWidget(QLabel(_ADVICE), 0, 0, 1, 2)
        layout.addWidget(self.list, 1, 0)
        layout.addWidget(self.picture, 1, 1)
        layout.addWidget(buttons, 2, 0, 1, 2)

        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        self.list.currentItemChanged.connect(self._show_slide)
        self.list.itemChanged.connect(self._allow_a_series_only)
        self.list.setCurrentRow(0)
        self._allow_a_series_only()

    def chosen(self) -> list[Cut]:
        """Return the sections that are ticked, in the order of the list."""
        items = filter(None, map(self.list.item, range(self.list.count())))
        return [self._cut_of(item) for item in items if item.checkState() == Qt.CheckState.Checked]

    def _cut_of(self, item: QListWidgetItem) -> Cut:
        index: int = item.data(Qt.ItemDataRole.UserRole)
        return self._cuts[index]

    def _allow_a_series_only(self, *_: Any) -> None:
        self.confirm_button.setEnabled(len(self.chosen()) > 1)

    def _show_slide(self, item: QListWidgetItem | None, *_: Any) -> None:
        if item is None:
            return
        picture = QPixmap(str(self._pictures / f"{self._cut_of(item).slide.name}.png"))
        keep_shape = Qt.AspectRatioMode.KeepAspectRatio
        smoothly = Qt.TransformationMode.SmoothTransformation
        self.picture.setPixmap(picture.scaled(*_PICTURE_SIZE, keep_shape, smoothly))
