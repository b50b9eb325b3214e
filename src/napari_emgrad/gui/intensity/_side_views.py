"""Keeps a pair of side views on the place that the canvas shows."""

from collections.abc import Callable
from typing import Any

import napari
import numpy as np
from napari.layers import Image

from ...volume import Cut, VolumeData
from ..common import SideViews
from ..layers import view_corners


class CanvasSideViews(SideViews):
    """Cuts a stack and its corrected version through the middle of the canvas."""

    def __init__(
        self, viewer: "napari.viewer.Viewer", parent: Any, on_error: Callable[[str], None]
    ) -> None:
        super().__init__(parent, self._cut_in_view, on_error)
        self._viewer = viewer
        self._layer: Image | None = None
        camera = viewer.scene.camera.events
        for event in (
            camera.center,
            camera.zoom,
            viewer.canvas.events.size,
            viewer.dims.events.point,
        ):
            event.connect(self.update_soon)

    def follow_layer(self, layer: Image, before: VolumeData, after: VolumeData) -> None:
        """Start on a layer, whose voxels are `before`."""
        self._layer = layer
        self.follow(before, after)

    def stop(self) -> None:
        super().stop()
        self._layer = None

    def _cut_in_view(self, data: VolumeData) -> Cut | None:
        layer = self._layer
        if layer is None or layer.ndim != 3 or layer not in self._viewer.layers:
            return None
        corners = view_corners(self._viewer, layer)
        # If the canvas shows the stack from the side, no part of x is in view, so take all of it.
        span = np.ptp(corners[:, 2]) or np.inf
        return Cut.through(data, tuple(corners.mean(axis=0)), span)
