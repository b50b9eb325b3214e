"""Telling the user, with or without a window."""

import sys
from typing import Any


def on_gui_thread() -> bool:
    """False also in scripts that use napari's models without Qt."""
    if "qtpy" not in sys.modules:
        return False
    from qtpy.QtCore import QThread
    from qtpy.QtWidgets import QApplication

    application: Any = QApplication.instance()
    return application is not None and QThread.currentThread() == application.thread()


def as_plain_text(message: str) -> str:
    """napari's labels take what looks like a tag for HTML. A word joiner breaks the tag."""
    return message.replace("<", "<\u2060")


def notify_warning(message: str) -> None:
    from napari.utils.notifications import show_warning

    show_warning(as_plain_text(message))


def notify_error(message: str) -> None:
    from napari.utils.notifications import show_error

    show_error(as_plain_text(message))
