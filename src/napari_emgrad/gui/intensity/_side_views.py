"""Keeps a pair of side views on the place that the canvas shows."""

from collections.abc import Callable
from typing import Any

import napari
import numpy as np
from napari.layers import Image
from qtpy.QtCore import QObject, QTimer, Signal

from ...volume import Cut, VolumeData
from ..common import LatestTask
from ..layers import view_corners

_REST_MILLISECONDS = 200


class SideViews(QObject):
    """Cuts a stack and its corrected version through the middle of the canvas.

    Once the camera has come to rest, it reads the new cut in the background.
    """

    moved = Signal(object)
    """Gives the `Cut` that is being read, or None if there is none any more."""
    loaded = Signal(object, object)
    """Gives a `Cut`, and its pictures before and after."""

    def __init__(
        self, viewer: "napari.viewer.Viewer", parent: Any, on_error: Callable[[str], None]
    ) -> None:
        super().__init__(parent)
        self._viewer = viewer
        self._followed: tuple[Image, VolumeData, VolumeData] | None = None
        self._cut: Cut | None = None
        self._is_wanted = True
        self._reading = LatestTask(on_error)
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._update)
        camera = viewer.scene.camera.events
        for event in (
            camera.center,
            camera.zoom,
            viewer.canvas.events.size,
            viewer.dims.events.point,
        ):
            event.connect(self._update_soon)

    @property
    def busy(self) -> bool:
        """Whether the views have yet to catch up with the camera."""
        return self._timer.isActive() or self._reading.busy

    def follow(self, layer: Image, before: VolumeData, after: VolumeData) -> None:
        """Start on a layer, whose voxels are `before`."""
        self._followed = (layer, before, after)
        self._cut = None
        self._update()

    def stop(self) -> None:
        self._followed = None
        self._reading.cancel()

    def set_wanted(self, is_wanted: bool) -> None:
        """Say whether anybody can see the views. Nothing is read while nobody can."""
        self._is_wanted = is_wanted
        self._update_soon()

    def _update_soon(self) -> None:
        if self._followed is not None:
            self._timer.start(_REST_MILLISECONDS)

    def _update(self) -> None:
        if self._followed is None:
            return
        layer, before, after = self._followed
        has_cut = self._is_wanted and layer.ndim == 3 and layer in self._viewer.layers
        cut = self._cut_in_view(layer, before) if has_cut else None
        self.moved.emit(cut)
        if cut is not None and cut != self._cut:
            self._reading.start(
                lambda: cut.read(before, after), lambda pair: self.loaded.emit(cut, pair)
            )
        self._cut = cut

    def _cut_in_view(self, layer: Image, data: VolumeData) -> Cut:
        corners = view_corners(self._viewer, layer)
        # If the canvas shows the stack from the side, no part of x is in view, so take all of it.
        span = np.ptp(corners[:, 2]) or np.inf
        return Cut.through(data, tuple(corners.mean(axis=0)), span)
