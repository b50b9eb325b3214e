"""The Deflicker dock widget. It collects settings and shows results; `Tuner` computes them."""

from dataclasses import replace
from math import sqrt
from typing import TYPE_CHECKING, Any

import napari
from magicgui.widgets import CheckBox, ComboBox, Container, FloatSpinBox, PushButton
from napari.layers import Image
from qtpy.QtCore import QTimer

from .. import _defaults
from .._errors import EmgradError
from ..formats._write import write_volume
from ..volume._job import Job, Progress
from ..volume._volume import Volume, as_stack
from ._comparison import Comparison
from ._job_panel import JobPanel, ask_for_output
from ._layers import display_levels, stack_of

if TYPE_CHECKING:
    from ..gradient._tuner import Trial, Tuner

_SHORTEST_LENGTH, _LONGEST_LENGTH = 1.0, 3000.0
_SETTLE_MILLISECONDS = 250
_COPIED_PROPERTIES = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
_RESULT_KEY = "emgrad_preview"


class DeflickerWidget(Container):
    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        self._viewer = viewer
        self._tuner: Tuner | None = None
        self._tuned: tuple[Image, Any] | None = None
        self._result: Volume | None = None
        self._result_layer: Image | None = None
        self._exporting = False
        self._build_form()
        self.deflicker_button = PushButton(text="Deflicker")
        self.export_button = PushButton(text="Export…", enabled=False)
        self.jobs = JobPanel()
        self.comparison = Comparison()
        buttons = Container(
            widgets=[self.deflicker_button, self.export_button], layout="horizontal", labels=False
        )
        super().__init__(widgets=[self._form, self.advanced, buttons, self.jobs], labels=False)
        for container in (self._form, self.advanced, buttons):
            container.margins = (0, 0, 0, 0)
        self.advanced.hide()
        self.native.layout().addWidget(self.comparison, 1)
        self._settle = QTimer(self.native)
        self._settle.setSingleShot(True)
        self._settle.timeout.connect(self.deflicker)
        self._connect()

    def _build_form(self) -> None:
        self.layer = ComboBox(label="Layer", choices=self._layer_choices)
        self.length = FloatSpinBox(
            label="Length (px)",
            min=_SHORTEST_LENGTH,
            max=_LONGEST_LENGTH,
            step=0.1,
            value=1 / sqrt(_defaults.ALPHA),
            tooltip="Brightness changes wider than this are evened out along z. A shorter length "
            "is stronger, and starts to fade structures of that size. The paper uses 10.",
        )
        self.length.native.setSingleStep(2)
        self.match_contrast = CheckBox(
            text="Match contrast", tooltip="First give every slice the stack's median contrast."
        )
        self.show_advanced = CheckBox(text="Advanced")
        self.alpha = FloatSpinBox(label="alpha", max=1, tooltip="1 / length²")
        self.alpha.native.setDecimals(8)
        self.alpha.native.setRange(_LONGEST_LENGTH**-2, _SHORTEST_LENGTH**-2)
        self.alpha.native.setStepType(self.alpha.native.StepType.AdaptiveDecimalStepType)
        self.alpha.value = _defaults.ALPHA
        self.beta_z = FloatSpinBox(
            label="beta_z",
            max=1000,
            step=0.001,
            value=_defaults.BETA_Z,
            tooltip="Weight of smoothness along z, against 1 for the gradients within a slice.",
        )
        self.beta_z.native.setSingleStep(0.02)
        self.method = ComboBox(label="method", choices=_defaults.METHODS, value=_defaults.METHOD)
        self._form = Container(
            widgets=[self.layer, self.length, self.match_contrast, self.show_advanced]
        )
        self.advanced = Container(widgets=[self.alpha, self.beta_z, self.method])
        for box in (self.length, self.alpha, self.beta_z):
            box.native.setKeyboardTracking(False)

    def _connect(self) -> None:
        self.length.changed.connect(self._length_changed)
        self.alpha.changed.connect(self._alpha_changed)
        for setting in (self.length, self.alpha, self.beta_z, self.method, self.match_contrast):
            setting.changed.connect(self._settings_changed)
        self.show_advanced.changed.connect(self._toggle_advanced)
        self.deflicker_button.clicked.connect(self.deflicker)
        self.export_button.clicked.connect(self._ask_and_export)
        self.jobs.busy_changed.connect(self._update_buttons)
        self.layer.changed.connect(self._layer_changed)

    def _layer_choices(self, _: Any) -> list[tuple[str, Image]]:
        return [
            (layer.name, layer)
            for layer in self._viewer.layers
            if isinstance(layer, Image) and _RESULT_KEY not in layer.metadata
        ]

    def reset_choices(self, *_: Any) -> None:
        super().reset_choices()
        self._layer_changed()  # losing its last choice is no change to a combo box

    def _toggle_advanced(self, shown: bool) -> None:
        self.advanced.visible = shown

    def _length_changed(self, length: float) -> None:
        with self.alpha.changed.blocked():
            self.alpha.value = length**-2

    def _alpha_changed(self, alpha: float) -> None:
        with self.length.changed.blocked():
            self.length.value = 1 / sqrt(alpha)

    def _settings_changed(self) -> None:
        if self._tuned is not None and not self._exporting:
            self._settle.start(_SETTLE_MILLISECONDS)
            self._update_buttons()

    def _layer_changed(self) -> None:
        if self._tuned is not None and self._tuned[0] != self.layer.value and not self._exporting:
            self.jobs.cancel()
            self._settle.stop()
            self._tuner = self._tuned = self._result = self._result_layer = None
            self.comparison.show_pairs((), (), (0, 1))
            self._update_buttons()

    def _update_buttons(self) -> None:
        busy = self.jobs.busy
        self._exporting &= busy
        self.deflicker_button.enabled = not busy
        self.export_button.enabled = self._result is not None and not (
            busy or self._settle.isActive()
        )
        self._form.enabled = self.advanced.enabled = not self._exporting

    def deflicker(self) -> None:
        layer = self.layer.value
        if layer is None:
            self.jobs.message.value = "Open a stack first, or try File > Open Sample."
            return
        self.jobs.cancel()
        data, state, _ = layer.as_layer_data_tuple()
        finest = data[0] if layer.multiscale else data
        known = self._tuned is not None and self._tuned[0] == layer and self._tuned[1] is finest
        tuner = self._tuner if known else None
        values = (self.alpha.value, self.beta_z.value, self.method.value, self.match_contrast.value)
        self._tuner, self._tuned = tuner, (layer, finest)

        def work(progress: Progress) -> "tuple[Trial, list[Any]]":
            # Imported here, since numba and scipy take a second to load.
            from ..gradient._settings import Settings
            from ..gradient._tuner import Tuner

            current = tuner or Tuner(stack_of(data, state))
            progress("Starting", 0, 1)
            if self._tuned is not None and self._tuned[1] is finest:
                self._tuner = current
            trial = current.run(Settings.checked(*values), Job(progress=progress))
            return trial, display_levels(as_stack(trial.volume))

        self.jobs.start(work, lambda result: self._show(layer, *result))

    def _show(self, original: Image, trial: "Trial", levels: list[Any]) -> None:
        self._result = trial.volume
        if self._result_layer is not None and self._result_layer in self._viewer.layers:
            self._result_layer.data = levels
        else:
            self._result_layer = self._add_layer(original, levels)
        self.comparison.show_pairs(trial.side_views, trial.brightness, original.contrast_limits)
        self.jobs.message.value = (
            "Flick the new layer's eye to compare. "
            f"Clipped in the side view: {100 * trial.side_view_clipped_share:.2g}%."
        )
        self._update_buttons()

    def _add_layer(self, original: Image, levels: list[Any]) -> Image:
        placement = {"affine": original.affine} if original.ndim == 3 else {}
        for name in _COPIED_PROPERTIES if original.ndim == 3 else ():
            placement[name] = getattr(original, name)
        layer = Image(
            levels,
            name=f"{original.name} deflickered",
            multiscale=True,
            rgb=original.rgb,
            cache=False,
            contrast_limits=original.contrast_limits,
            colormap=original.colormap,
            gamma=original.gamma,
            metadata={_RESULT_KEY: True},
            **placement,
        )
        self._viewer.add_layer(layer)
        return layer

    def _ask_and_export(self) -> None:
        if output := ask_for_output(self.native, f"{self.layer.value.name}-deflickered"):
            self.export(**output)

    def export(self, path: Any, format: str | None = None, overwrite: bool = False) -> None:
        result: Any = self._result
        if result is None or self._tuned is None:
            raise EmgradError("There is nothing to export yet. Press Deflicker first.")
        # The layer's scale may have been set since the filter ran.
        size = stack_of(*self._tuned[0].as_layer_data_tuple()[:2]).voxel_size
        volume = Volume(replace(as_stack(result), voxel_size=size))

        def work(progress: Progress) -> float:
            write_volume(volume, path, format=format, overwrite=overwrite, progress=progress)
            return result.clipped_share

        def done(clipped: float) -> None:
            self.jobs.message.value = f"Wrote {path}. Clipped: {100 * clipped:.2g}% of the values."

        self._exporting = True
        self.jobs.start(work, done)
