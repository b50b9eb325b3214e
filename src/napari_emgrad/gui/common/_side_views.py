"""Reads side views in the background, and only while somebody can see them."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from ...volume import Cut, VolumeData
from ._task import LatestTask

_REST_MILLISECONDS = 200


class SideViews(QObject):
    """Keeps side views of some volumes on the place that `choose_cut` gives, if it gives one."""

    moved = Signal(object)
    """Gives the `Cut` that is being read, or None if there is none any more."""
    loaded = Signal(object, object)
    """Gives a `Cut`, and its picture in each volume."""

    def __init__(
        self,
        parent: Any,
        choose_cut: Callable[[VolumeData], Cut | None],
        on_error: Callable[[str], None],
    ) -> None:
        super().__init__(parent)
        self._choose_cut = choose_cut
        self._volumes: tuple[VolumeData, ...] = ()
        self._cut: Cut | None = None
        self._is_wanted = True
        self._reading = LatestTask(on_error)
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._update)

    @property
    def busy(self) -> bool:
        """Whether the views have yet to catch up."""
        return self._timer.isActive() or self._reading.busy

    def follow(self, *volumes: VolumeData) -> None:
        """Start on volumes that have the same levels. `choose_cut` is asked about the first."""
        self._volumes = volumes
        self._cut = None
        self._update()

    def stop(self) -> None:
        self._volumes = ()
        self._reading.cancel()

    def set_wanted(self, is_wanted: bool) -> None:
        """Say whether anybody can see the views. Nothing is read while nobody can."""
        self._is_wanted = is_wanted
        self.update_soon()

    def update_soon(self) -> None:
        """Choose the cut again, once these calls have come to rest."""
        if self._volumes:
            self._timer.start(_REST_MILLISECONDS)

    def _update(self) -> None:
        volumes = self._volumes
        if not volumes:
            return
        cut = self._choose_cut(volumes[0]) if self._is_wanted else None
        self.moved.emit(cut)
        if cut is not None and cut != self._cut:
            self._reading.start(
                lambda: cut.read(*volumes), lambda pictures: self.loaded.emit(cut, pictures)
            )
        self._cut = cut
