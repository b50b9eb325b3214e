"""The layers of the Section alignment widget, and the views that are made of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Image, Points

from ...alignment import Outcome
from ...volume import pick_channel
from ...warping import overlay_data, partner_data
from ..layers import LayerData, WidgetLayers, layer_data

ORIGINAL = "original"
ALIGNED = "aligned"
OVERLAY = "overlay"
FLICKER = "flicker"
PAIRS = "side by side"
VIEWS = (ORIGINAL, ALIGNED, OVERLAY, FLICKER, PAIRS)

_PARTNER = "section before"
_MARKS = "matching places"
_ROLES_IN_VIEW = {
    ORIGINAL: (),
    ALIGNED: (ALIGNED,),
    OVERLAY: (OVERLAY,),
    FLICKER: (ALIGNED, _PARTNER),
    PAIRS: (ALIGNED, _PARTNER, _MARKS),
}
_ROLE_KEY = "emgrad alignment view"
_MARK_COLOUR = "#ff3000"
_MARK_SIZE = 0.02  # of the frame's width


def result_layers(outcome: Outcome) -> dict[str, LayerData]:
    """Prepare the image layers. Call it off the GUI thread, as it reads samples."""
    alignment = outcome.alignment
    partners = {z: alignment.partner_of(z) for z in range(len(alignment.sections))}
    known = {z: partner for z, partner in partners.items() if partner is not None}
    data = outcome.data
    if data.channels and (matched := outcome.series.data.chosen_channel):
        data = pick_channel(data, matched.name)
    return {
        ALIGNED: layer_data(data),
        _PARTNER: layer_data(partner_data(data, known)),
        OVERLAY: layer_data(overlay_data(data, known)),
    }


class StackLayers:
    """Shows an aligned stack in one of the `VIEWS`.

    A section's *partner* is the one that it is linked to. Side by side, that lies on the left.
    """

    def __init__(self, viewer: Any, original: Image, on_marks: Callable[[], None]) -> None:
        self.original = original
        self._viewer = viewer
        self._on_marks = on_marks
        self._layers = WidgetLayers(viewer)
        self._width = 0
        self._corner = (0, 0)
        self._view = ORIGINAL

    @staticmethod
    def has_made(layer: Any) -> bool:
        """Whether a layer shows a result, and so is no stack to align."""
        return _ROLE_KEY in layer.metadata

    @property
    def aligned(self) -> Image | None:
        return self._layers.get(ALIGNED)

    def show_results(self, results: dict[str, LayerData]) -> None:
        """Put new results into the layers, and drop the marks, which were in the old frame."""
        point = self._viewer.dims.point
        self._corner = results[ALIGNED][1].get("translate", (0, 0, 0))[1:]
        for role, (levels, options, _) in results.items():
            layer = self._layers.get(role)
            if layer is not None and len(layer.data) == len(levels):
                layer.data = levels
                continue
            options = options | self._placement() | {"name": f"{self.original.name} {role}"}
            options["contrast_limits"] = self.original.contrast_limits
            self._layers.add(
                role, Image(levels, visible=False, metadata={_ROLE_KEY: role}, **options)
            )
        self._width = results[ALIGNED][0][0].shape[2]
        self._layers.remove(_MARKS)
        self._viewer.dims.point = point

    def show_view(self, view: str) -> None:
        if view == PAIRS and self._layers.get(_MARKS) is None:
            self._add_marks_layer()
        for role in (ALIGNED, _PARTNER, OVERLAY, _MARKS):
            if (layer := self._layers.get(role)) is not None:
                layer.visible = role in _ROLES_IN_VIEW[view]
        self.original.visible = view == ORIGINAL
        if (partner := self._layers.get(_PARTNER)) is not None:
            partner.opacity = 1
            offset = (0, 0, -self._width if view == PAIRS else 0)
            partner.translate = self._placement()["translate"] + partner.scale * offset

        if view == PAIRS:
            self._viewer.layers.selection.active = self._layers.get(_MARKS)
            self._layers.get(_MARKS).mode = "add"
        elif view != ORIGINAL:
            self._viewer.layers.selection.active = self._layers.get(_ROLES_IN_VIEW[view][0])
        if (view == PAIRS) != (self._view == PAIRS) or self._view == ORIGINAL != view:
            self._viewer.reset_view()
        self._view = view

    def flicker(self) -> None:
        """Swap the section and its partner. Both stay loaded, so this reads nothing."""
        if self._view == FLICKER and (partner := self._layers.get(_PARTNER)) is not None:
            partner.opacity = 1 - round(partner.opacity)

    def marks(self, z: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the places marked in the partner and in section `z`, in the aligned frame."""
        layer = self._layers.get(_MARKS)
        points = np.empty((0, 3)) if layer is None else layer.data
        places = points[points[:, 0].round() == z, 1:]
        is_left = places[:, 1] < 0
        return places[is_left] + np.array([0, self._width]), places[~is_left]

    def remove(self) -> None:
        """Remove all layers but the original."""
        self._layers.clear()

    def _placement(self) -> dict[str, Any]:
        """Keep the original's sections at their z, so that one slider serves all layers."""
        original = self.original
        translate = np.array([original.translate[0], *self._corner])
        return {"scale": original.scale, "units": original.units, "translate": translate}

    def _add_marks_layer(self) -> None:
        size = _MARK_SIZE * self._width
        marks = Points(ndim=3, name=_MARKS, size=size, face_color=_MARK_COLOUR, **self._placement())
        self._layers.add(_MARKS, marks)
        marks.events.data.connect(self._number_marks)

    def _number_marks(self, event: Any) -> None:
        """Count the marks on each side, so that the user sees which belong together."""
        if str(event.action) not in ("added", "changed", "removed"):
            return
        layer = self._layers.get(_MARKS)
        sides = [(round(z), x < 0) for z, _, x in layer.data]
        layer.features = {
            "pair": [sides[: index + 1].count(side) for index, side in enumerate(sides)]
        }
        translation = (0, -2 * _MARK_SIZE * self._width, 0)
        layer.text = {"string": "pair", "color": _MARK_COLOUR, "translation": translation}
        self._on_marks()
