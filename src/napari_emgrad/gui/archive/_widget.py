"""The Tile archive dock widget."""

from functools import partial
from typing import Any

import napari
import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container, PushButton, TextEdit
from napari.layers import Image, Layer
from qtpy.QtCore import QTimer

from ..._defaults import BLENDINGS, INTERPOLATION, INTERPOLATIONS
from ..._units import format_shape
from ...archive import ArchiveLevel, Style, archive_behind
from ...layouts import LayoutOptions
from ...volume import VolumeData
from ..common import LayerBox, command_line, form, layout_options, plain_label, row, stop_all
from ..layers import (
    ask_and_open,
    make_removal_safe,
    move_corner,
    opened_data,
    placed_like,
    replace_levels,
)
from ._outlines import MOST_OUTLINES, Outlines
from ._poller import ArchivePoller, Update
from ._register_panel import RegisterPanel
from ._seams import SeamsView

_TICK_MILLISECONDS = 200
_MOST_PROBLEMS_LISTED = 100
_COUNTS = ("Tiles", "Size", "Arriving", "Mipmaps", "Unreadable")
_NO_ARCHIVE = "Open a tiled acquisition, or try File > Open Sample."
_TOO_MANY_OUTLINES = f"Zoom in to {MOST_OUTLINES} tiles or fewer to see their outlines."


class ArchiveWidget(Container):
    """Keeps an archive's layer up to date with its tiles, and shows the state of the archive.

    Several times a second, `_tick` passes the controls to an `ArchivePoller` and shows its news.
    """

    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        self._viewer = viewer
        self._outlines = Outlines(viewer)
        self._followed: Image | None = None
        self._pollers: list[ArchivePoller] = []
        """Holds the poller of the followed layer, if there is one."""

        self._make_controls()
        buttons = row(self.open_button, self.layout_button)
        settings = form(
            self.layer,
            self.blending,
            self.interpolation,
            self.follow,
            self.build,
            self.show_outlines,
            *self.counts.values(),
        )
        super().__init__(
            widgets=[buttons, settings, self.message, self.registering, self.problems], labels=False
        )
        self.native.layout().addWidget(self.seams, 1)
        self.native.layout().addStretch()

        self.open_button.clicked.connect(lambda: self._ask_and_open("", LayoutOptions()))
        self.layout_button.clicked.connect(self._change_layout)
        self.build.changed.connect(self._show_watch_command)
        self.native.destroyed.connect(partial(stop_all, self._pollers))
        self._timer = QTimer(self.native)
        self._timer.timeout.connect(self._tick)
        self._timer.start(_TICK_MILLISECONDS)
        self._tick()

    def _make_controls(self) -> None:
        self.open_button = PushButton(text="Open…", tooltip="Open tiles with a layout of your own.")
        self.layout_button = PushButton(text="Layout…", tooltip="Override this archive's layout.")
        self.layer = LayerBox(
            label="Archive", choices=self._layer_choices, tooltip="The one to follow."
        )
        self.blending = ComboBox(
            label="Overlaps", choices=BLENDINGS, tooltip="The nearest centre wins, or tiles fade."
        )
        self.interpolation = ComboBox(
            label="Interpolation",
            choices=INTERPOLATIONS,
            value=INTERPOLATION,
            tooltip="For tiles off whole pixels.",
        )
        self.follow = CheckBox(
            text="Follow acquisition", value=True, tooltip="Take up new and changed tiles."
        )
        self.build = CheckBox(
            text="Build mipmaps ahead", tooltip="For every tile, the newest first."
        )
        self.show_outlines = CheckBox(text="Tile outlines", tooltip="Of the tiles in view.")
        self.counts = {name: plain_label(name) for name in _COUNTS}
        self.message = plain_label()
        self.registering = RegisterPanel(self._chosen_data, self._show_registered)
        self.seams = SeamsView(self._viewer)
        self.problems = TextEdit()
        self.problems.read_only = True

    def _layer_choices(self, _: Any) -> list[tuple[str, Image]]:
        return [(layer.name, layer) for layer in self._viewer.layers if _archive_level(layer)]

    def _chosen_data(self) -> VolumeData | None:
        return opened_data(self.layer.value)

    def _show_watch_command(self, building: bool) -> None:
        data = self._chosen_data()
        if building and data is not None:
            self.registering.jobs.show_command(command_line("watch", data, **layout_options(data)))

    def _ask_and_open(self, path: str, options: LayoutOptions) -> bool:
        """Add an archive through the layout dialog, and return whether one was opened."""
        opened = ask_and_open(path, options)
        if opened is None:
            return False
        layers = [self._viewer.add_layer(Layer.create(*layer)) for layer in opened]
        if _archive_level(layers[0]):
            self.layer.choose_new(layers[0])
        return True

    def _change_layout(self) -> None:
        layer = self.layer.value
        level = _archive_level(layer)
        if level and self._ask_and_open(str(level.archive.path), level.archive.options):
            make_removal_safe(self._viewer, layer)
            self._viewer.layers.remove(layer)
            self._viewer.reset_view()

    def _show_registered(self, original: VolumeData, registered: Update, seams: list[Any]) -> None:
        """Lay a registered archive over its original, which stays for comparison."""
        original_level = archive_behind(original)
        for layer in self._viewer.layers:
            level = _archive_level(layer)
            if level and original_level and level.archive is original_level.archive:
                data = registered.data
                options = placed_like(layer) | {"contrast_limits": layer.contrast_limits}
                options |= {"name": data.name, "rgb": data.source.is_colour}
                new = self._viewer.add_image(
                    registered.levels, multiscale=True, cache=False, **options
                )
                origin = level.snapshot.origin
                move_corner(new, layer.data_to_world(np.subtract(data.origin, origin)))
                make_removal_safe(self._viewer, new)
                self.layer.choose_new(new)
                self.seams.show_seams(new, seams)
                return

    def _tick(self) -> None:
        layer = self._layer_to_follow()
        data = opened_data(layer)
        level = _archive_level(layer)
        if level is None or layer != self._followed:
            self._stop_following()
        if data is None or level is None:
            self._show_no_archive()
            return
        if self._followed is None:
            self._start_following(layer, data, level)

        (poller,) = self._pollers
        poller.configure(
            following=self.follow.value,
            building=self.build.value,
            style=Style(self.blending.value, self.interpolation.value),
        )
        if update := poller.take_update():
            data = update.data
            layer = self._update_layer(layer, update)
            self._followed = layer
        self._draw_outlines(layer, data)
        self._show_status(poller, data)

    def _layer_to_follow(self) -> Any:
        # A closed dock is only taken out of the window, and lives on.
        is_closed = self.native.window() is self.native
        if is_closed or self.layer.value not in self._viewer.layers:
            return None
        return self.layer.value

    def _start_following(self, layer: Image, data: VolumeData, level: ArchiveLevel) -> None:
        self._followed = layer
        self.blending.value = level.style.blending
        self.interpolation.value = level.style.interpolation
        poller = ArchivePoller(data, level)
        self._pollers.append(poller)
        poller.start()

    def _stop_following(self) -> None:
        stop_all(self._pollers)
        self._outlines.hide()
        self._followed = None

    def _update_layer(self, layer: Image, update: Update) -> Image:
        """Give a layer new levels without moving the view. Returns it, or its replacement."""
        dims = self._viewer.dims
        point = dims.point
        updated = replace_levels(self._viewer, layer, update.data, update.levels)
        # The slider counts steps from the first section, which may have become another.
        if not np.array_equal(dims.point, point):
            dims.point = point
        self.layer.choose_new(updated)
        return updated

    def _draw_outlines(self, layer: Image, data: VolumeData) -> None:
        if self._outlines.was_removed:
            self.show_outlines.value = False
        level = archive_behind(data)
        if self.show_outlines.value and level:
            self._outlines.show(layer, level.snapshot)
        else:
            self._outlines.hide()

    def _show_no_archive(self) -> None:
        for label in self.counts.values():
            label.value = ""
        self._show_message(_NO_ARCHIVE)
        self._enable_buttons(False)
        self._list_problems([])

    def _show_status(self, poller: ArchivePoller, data: VolumeData) -> None:
        archive = poller.archive
        index = archive.index
        problems = [*archive.faults(), *archive.files.problems.copy().values()]
        self.counts["Tiles"].value = f"{index.tile_count:,} in {index.section_count:,} sections"
        self.counts["Size"].value = format_shape(data.source.shape[:3])
        self.counts["Arriving"].value = _describe_rate(poller)
        self.counts["Mipmaps"].value = _describe_mipmaps(poller)
        self.counts["Unreadable"].value = f"{len(problems):,}"
        hint = _TOO_MANY_OUTLINES if self._outlines.too_many else ""
        self._show_message(poller.error or hint)
        self._enable_buttons(True)
        self._list_problems(problems)

    def _show_message(self, message: str) -> None:
        self.message.value = message
        self.message.visible = bool(message)

    def _enable_buttons(self, enabled: bool) -> None:
        self.layout_button.enabled = enabled
        self.registering.enabled = enabled

    def _list_problems(self, problems: list[str]) -> None:
        text = "\n\n".join(problems[:_MOST_PROBLEMS_LISTED])
        if text != self.problems.value:  # Setting it again would scroll to the top.
            self.problems.native.setPlainText(text)
        self.problems.visible = bool(problems)


def _archive_level(layer: Any) -> ArchiveLevel | None:
    """Return the finest level of the archive that a layer shows, if it shows one."""
    data = opened_data(layer)
    return archive_behind(data) if data else None


def _describe_rate(poller: ArchivePoller) -> str:
    rate = poller.tiles_per_minute
    return "not followed" if rate is None else f"{rate:.3g} tiles per minute"


def _describe_mipmaps(poller: ArchivePoller) -> str:
    queue = poller.mipmaps
    if queue is None:
        return "built when needed"
    return f"{queue.built:,} ready, {queue.waiting:,} to go"
