"""Opens a path as layers, and asks for its tile layout where that is needed."""

from collections.abc import Callable
from typing import Any, TypeVar

from ..._errors import EmgradError, SizesDifferError
from ..._open import open_quietly
from ...formats import scans_data
from ...jobs import Progress
from ...layouts import LayoutOptions, NeedsOptions
from ...volume import VolumeData, as_volume_data
from ..common import notifications, notify_warning, on_gui_thread
from ._layers import LayerData, all_layers

Result = TypeVar("Result")


def run_and_wait(title: str, work: Callable[[Progress], Result]) -> Result:
    """Return the result of some work, showing a progress dialog if there is a window."""
    if not on_gui_thread():
        return work(lambda stage, done, total: None)
    from ..common import run_modally

    return run_modally(title, work)


def open_layers(path: str | list[str]) -> list[LayerData]:
    """Open a volume. If its files do not say where its tiles lie, ask the user."""
    try:
        return _open_with_layout(path, {})
    except NeedsOptions as error:
        if on_gui_thread() and isinstance(path, str):
            layers = ask_and_open(path, LayoutOptions(), str(error))
            if layers is not None:
                return layers
        raise


def ask_and_open(path: str, options: LayoutOptions, message: str = "") -> list[LayerData] | None:
    """Open an archive with the layout that the user gives, or return None if they cancel.

    The dialog starts with `path` and `options`, and comes back with each error.
    """
    from ._layout_dialog import LayoutDialog

    dialog = LayoutDialog(path, options, message)
    try:
        while dialog.exec():
            try:
                return _open_with_layout(dialog.path.text().strip(), dialog.layout_keywords())
            except EmgradError as error:
                dialog.show_error(str(error))
        return None
    finally:
        dialog.deleteLater()


def _open_with_layout(path: str | list[str], layout: dict[str, Any]) -> list[LayerData]:
    def work(_: Progress) -> tuple[VolumeData, list[LayerData]]:
        data = _open_volume_or_scans(path, layout)
        return data, all_layers(data)

    data, layers = run_and_wait("Opening", work)
    for note in data.notes:
        notify_warning(f"{data.name}: {note}")
    return layers


def _open_volume_or_scans(path: str | list[str], layout: dict[str, Any]) -> VolumeData:
    try:
        return as_volume_data(open_quietly(path, sink=notifications(), **layout))
    except SizesDifferError:  # Scans may also differ in type, and some may be damaged.
        return scans_data(path)
