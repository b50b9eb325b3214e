"""The Pin-hole alignment dock widget."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import napari
from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, ComboBox, Container, FileEdit, PushButton, RadioButtons
from napari.layers import Image
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFileDialog

from ..._defaults import ALIGN_HELP, MODELS
from ...formats import SCANS_FORMAT, is_slice, scans_data
from ...jobs import Progress
from ...pinholes import (
    STATE_NAME,
    STATUS_COLOURS,
    Alignment,
    Editor,
    open_alignment,
    saved_scans,
)
from ...volume import Volume
from ..common import (
    JobPanel,
    LayerBox,
    Row,
    RowsView,
    add_shortcut,
    ask_for_output,
    command_line,
    export_volume,
    form,
    plain_label,
    row,
)
from ..layers import LayerData, layer_data, make_removal_safe, opened_data
from ._layers import SCANS, VIEWS, PinholeLayers
from ._round import RoundResult, align_command, describe_section, run_round, summarize

_REDRAW_MILLISECONDS = 1000
_NEAREST_HOLE = "nearest"
_NAMED_HOLE = "hole "  # Goes before a hole's name, since that may be "nearest" too.
_NO_SCANS = "Open a folder of scans, or try File > Open Sample."
_FIRST_STEP = "Go to a good section, click near each pin hole, and press Track."


class PinholeWidget(Container):
    """Lets the user mark the pin holes of one section, and check how the others are aligned.

    Each click or change is queued in an `Editor`. A *round* is the job that works off that queue.
    The sections that need a look are *flagged*, and listed in a table.
    """

    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        self._viewer = viewer
        self.editor: Editor | None = None
        self.layers: PinholeLayers | None = None
        self._flagged: list[int] = []
        self._work_folders: dict[Path, Path] = {}
        """For a folder of scans, where its work is saved if not in the usual place."""

        self._make_controls()
        super().__init__(labels=False)
        above_table = [
            self.open_button,
            form(self.layer, self.folder, self.model, self.hole),
            row(self.snapping, self.one_piece),
            row(self.track_button, self.export_button),
            self.jobs,
            self.view,
            self.summary,
        ]
        below_table = [
            row(self.previous_button, self.next_button, self.accept_button),
            row(self.excluded, self.face_down),
            self.verdict,
        ]
        self.extend([*above_table, *below_table])
        self.native.layout().insertWidget(len(above_table), self.table, 1)
        self._connect()
        self._load_chosen_layer()

    def _make_controls(self) -> None:
        self.open_button = PushButton(
            text="Open scans…", tooltip="A folder of scans, or one with saved work."
        )
        self.layer = LayerBox(
            label="Scans", choices=self._layer_choices, tooltip="The series to align."
        )
        self.folder = FileEdit(
            label="Save in",
            mode=FileDialogMode.EXISTING_DIRECTORY,
            tooltip="Work is saved as it happens.",
        )
        self.model = ComboBox(label="Model", choices=MODELS, tooltip=ALIGN_HELP["model"])
        self.hole = ComboBox(
            label="A click is",
            choices=self._hole_choices,
            tooltip="Which hole a new point stands for.",
        )
        self.snapping = CheckBox(
            text="Snap to holes", value=True, tooltip="Off, a point stays exactly where it is put."
        )
        self.one_piece = CheckBox(text="One piece", tooltip=ALIGN_HELP["one_piece"])
        self.track_button = PushButton(text="Track", tooltip="Find the holes in all sections.")
        self.export_button = PushButton(text="Export…", tooltip="Write the aligned volume.")
        self.jobs = JobPanel()
        self.view = RadioButtons(choices=VIEWS, orientation="horizontal")
        self.view.value = SCANS
        self.view.tooltip = "The overlay shows a section in green and the one before in magenta."
        self.summary = plain_label()
        self.table = RowsView({"Section": 10, "Status": 10, "Reason": 12}, self._row_at)
        self.previous_button = PushButton(text="Back", tooltip="The last section to look at.")
        self.next_button = PushButton(text="Next", tooltip="The next section to look at.")
        self.accept_button = PushButton(text="Accept", tooltip="This section lies right.")
        self.excluded = CheckBox(text="Exclude", tooltip="Leave this section blank.")
        self.face_down = CheckBox(text="Face down", tooltip="Mirrored against the first clicked.")
        self.verdict = plain_label()

    def _connect(self) -> None:
        self.open_button.clicked.connect(self._ask_and_open)
        self.layer.changed.connect(self._load_chosen_layer)
        self.folder.line_edit.native.editingFinished.connect(self._on_folder_chosen)
        self.folder.choose_btn.clicked.connect(self._on_folder_chosen)
        self.model.changed.connect(self._configure)
        self.one_piece.changed.connect(self._configure)
        self.track_button.clicked.connect(self.track)
        self.export_button.clicked.connect(self._ask_and_export)
        self.jobs.cancel_button.clicked.connect(self._start_round)  # It shows what has been found.
        self.view.changed.connect(self._show_view)
        self.previous_button.clicked.connect(self._go_to_previous)
        self.next_button.clicked.connect(self._go_to_next)
        self.accept_button.clicked.connect(self._accept)
        self.excluded.changed.connect(self._exclude)
        self.face_down.changed.connect(lambda: self._edit(Alignment.turn_over))
        self.table.chosen.connect(lambda index: self._go_to(self._flagged[index]))
        self._viewer.dims.events.point.connect(self._show_section)
        add_shortcut(self.previous_button, ",", self.native)
        add_shortcut(self.next_button, ".", self.native)
        add_shortcut(self.accept_button, "Y", self.native)
        self._timer = QTimer(self.native)
        self._timer.timeout.connect(self._show_tracking_so_far)
        self._timer.start(_REDRAW_MILLISECONDS)

    def _layer_choices(self, _: Any) -> list[tuple[str, Image]]:
        return [(layer.name, layer) for layer in self._viewer.layers if len(_scan_files(layer)) > 1]

    def _hole_choices(self, _: Any) -> list[tuple[str, str]]:
        names = self.editor.alignment.seeds if self.editor else ()
        named = [(f"hole {name}", _NAMED_HOLE + name) for name in names]
        return [("the nearest hole", _NEAREST_HOLE), *named]

    # Choosing the scans

    def open(self, folder: Path) -> None:
        """Open a folder of scans, or the scans of the work that is saved in a folder."""

        def work(_: Progress) -> LayerData:
            if not (folder / STATE_NAME).exists():
                return layer_data(scans_data(folder))
            data = scans_data(saved_scans(folder))
            self._work_folders[next(data.input_paths()).parent] = folder
            return layer_data(data)

        def show(opened: LayerData) -> None:
            levels, options, _ = opened
            layer = self._viewer.add_image(levels, **options)
            make_removal_safe(self._viewer, layer)
            self.layer.choose_new(layer)

        self.jobs.start(work, show)

    def _ask_and_open(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self.native, "Scans, or saved work"):
            self.open(Path(folder))

    def _on_folder_chosen(self) -> None:
        paths = _scan_files(self.layer.value)
        folder = Path(str(self.folder.value)).absolute()
        if paths and (self.editor is None or folder != self.editor.alignment.folder):
            self._work_folders[paths[0].parent] = folder
            self._load_chosen_layer()

    def _load_chosen_layer(self) -> None:
        """Drop the current alignment, and open or begin that of the chosen scans."""
        self.jobs.cancel()
        if self.layers is not None:
            # Not within the removal of another layer. Qt would not keep a bound method alive.
            QTimer.singleShot(0, partial(PinholeLayers.remove, self.layers))
        self.editor = None
        self.layers = None
        self._show_alignment()

        layer = self.layer.value
        paths = _scan_files(layer)
        if not paths:
            return
        scans = paths[0].parent
        folder = self._work_folders.get(scans) or scans.with_name(f"{scans.name}-aligned")
        self.folder.value = folder
        self.jobs.start(lambda _: open_alignment(paths, folder), partial(self._begin, layer))

    def _begin(self, scans: Image, alignment: Alignment) -> None:
        # Set while there is no editor, so that they do not count as edits.
        self.model.value = alignment.model
        self.one_piece.value = alignment.one_piece
        self.editor = Editor(alignment)
        self.layers = PinholeLayers(self._viewer, scans, self._place_mark, self._remove_mark)
        self._show_alignment()
        if alignment.piece_count or alignment.notes:
            self._start_round()

    # Editing

    def track(self) -> None:
        """Start finding the marked holes in all sections."""
        if self.editor is not None:
            self.editor.wants_tracking = True
            self._start_round()

    def _place_mark(self, z: int, y: float, x: float, name: str | None) -> None:
        if self.editor is None or not 0 <= z < len(self.editor.alignment.paths):
            return
        if not name and self.hole.value != _NEAREST_HOLE:
            name = self.hole.value.removeprefix(_NAMED_HOLE)
        self.editor.click(z, y, x, name, self.snapping.value)
        self._start_round()

    def _remove_mark(self, z: int, name: str) -> None:
        self._edit(lambda alignment, _: alignment.remove(z, name))

    def _exclude(self, excluded: bool) -> None:
        self._edit(lambda alignment, z: alignment.exclude(z, excluded))

    def _accept(self) -> None:
        self._edit(Alignment.accept)
        self._go_to_next()

    def _configure(self) -> None:
        model = self.model.value
        one_piece = self.one_piece.value
        self._edit(
            lambda alignment, _: alignment.configure(model, one_piece, alignment.search_radius)
        )

    def _edit(self, edit: Callable[[Alignment, int], None]) -> None:
        """Queue an edit, which is called with the alignment and the section that is in view."""
        if self.editor is not None:
            self.editor.change(partial(edit, self.editor.alignment, self._section_in_view()))
            self._start_round()

    def _start_round(self) -> None:
        """Work off the queue, unless a job is running: its end starts another round if need be."""
        editor = self.editor
        if editor is not None and not self.jobs.busy:
            self.jobs.start(partial(run_round, editor), partial(self._finish_round, editor))

    def _finish_round(self, editor: Editor, result: RoundResult) -> None:
        if editor is not self.editor or self.layers is None:
            return
        self.layers.show_results(result.layers)
        self._show_view()
        self._show_alignment()
        self.jobs.show_command(align_command(editor.alignment))
        if editor.edits or editor.wants_tracking:
            self._start_round()
        if result.problems:
            self.jobs.show_message("\n".join(result.problems))

    # Showing

    def _show_tracking_so_far(self) -> None:
        if self.jobs.busy and self.editor is not None and not self.editor.edits:
            self._show_alignment()

    def _show_view(self) -> None:
        if self.layers is not None:
            self.layers.show_view(self.view.value)

    def _show_alignment(self) -> None:
        alignment = self.editor.alignment if self.editor else None
        self._flagged = alignment.needing_attention() if alignment else []
        self.table.show_rows(len(self._flagged))
        self.hole.reset_choices()
        self.track_button.enabled = bool(alignment and alignment.seeds)
        self.export_button.enabled = bool(self.layers and self.layers.aligned is not None)
        self.summary.value = _FIRST_STEP if alignment else _NO_SCANS
        if self.editor is None or self.layers is None or alignment is None:
            self.verdict.value = ""
            return
        if not self.layers.dragging:
            self.layers.show_marks(alignment)
        if self.editor.last_fill is not None:
            self.layers.show_fill(*self.editor.last_fill)
        if alignment.piece_count:
            self.summary.value = summarize(alignment, len(self._flagged))
        self._show_section()

    def _show_section(self) -> None:
        if self.editor is None or self.layers is None or self._viewer.dims.ndim < 3:
            return
        alignment = self.editor.alignment
        z = self._section_in_view()
        self.verdict.value = describe_section(alignment, z)
        with self.excluded.changed.blocked(), self.face_down.changed.blocked():
            self.excluded.value = alignment.sections[z].excluded
            self.face_down.value = alignment.is_face_down(z)
        self.table.select_silently(self._flagged.index(z) if z in self._flagged else None)

    def _row_at(self, index: int) -> Row:
        assert self.editor is not None
        z = self._flagged[index]
        status, reason = self.editor.alignment.verdict(z)
        return Row((str(z), status, reason), STATUS_COLOURS[status])

    # Moving between sections

    def _section_in_view(self) -> int:
        assert self.layers is not None
        scans = self.layers.scans
        z = round(scans.world_to_data(self._viewer.dims.point)[0])
        return min(max(z, 0), scans.data[0].shape[0] - 1)

    def _go_to_next(self) -> None:
        if self._flagged:
            index = bisect_right(self._flagged, self._section_in_view())
            self._go_to(self._flagged[index % len(self._flagged)])

    def _go_to_previous(self) -> None:
        if self._flagged:
            index = bisect_left(self._flagged, self._section_in_view()) - 1
            self._go_to(self._flagged[index % len(self._flagged)])

    def _go_to(self, z: int) -> None:
        assert self.layers is not None
        self._viewer.dims.set_point(-3, self.layers.scans.data_to_world((z, 0, 0))[0])

    # Exporting

    def _ask_and_export(self) -> None:
        data = opened_data(self.layers.aligned) if self.layers else None
        if data is None:
            return
        if output := ask_for_output(self.native, data.name):
            export_volume(self.jobs, Volume(data), output, self._after_export)
            options = {name: value for name, value in output.items() if name != "path"}
            self.jobs.show_command(command_line("convert", data, output["path"], **options))

    def _after_export(self) -> str:
        """Take up the edits that were made during the export, and return a closing remark."""
        if self.editor is not None and self.editor.edits:
            self._start_round()
        return f"{len(self._flagged)} sections in it still need a look." if self._flagged else ""


def _scan_files(layer: Any) -> list[Path]:
    """Return the files of a layer that shows unprocessed scans. Any other layer has none."""
    data = opened_data(layer)
    if data is None or data.steps or not data.format.endswith((SCANS_FORMAT, " slices")):
        return []
    return [path for path in data.input_paths() if is_slice(path)]
