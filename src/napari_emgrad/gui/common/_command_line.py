"""Spells out the ``emgrad`` command that repeats what a widget has done."""

import os
import re
import shlex
from typing import Any

import numpy as np

from ...archive import Style, archive_behind
from ...volume import VolumeData

UNSAVED = "SAVED_LAYER"
"""Stands in a command for a layer that has no file."""
_REPEATED_OPTIONS = ("channel", "check_all", "imod_rows")


def command_line(command: str, *paths: Any, **options: Any) -> str:
    """Return a command as the user would type it into this system's shell.

    A `VolumeData` among the values stands for its file. Each option becomes the flag of the same
    name, and those that are None or False are left out.
    """
    words = ["emgrad", command, *map(_as_word, paths)]
    for name, value in options.items():
        words += _flag_words(name, value)
    quote = quoted_for_windows if os.name == "nt" else shlex.quote
    return " ".join(map(quote, words))


def layout_options(data: VolumeData) -> dict[str, Any]:
    """Return the layout options that an archive was opened with. Other volumes have none."""
    level = archive_behind(data)
    return dict(vars(level.archive.options)) if level else {}


def reading_options(data: VolumeData) -> dict[str, Any]:
    """Return the options that make a command open a volume's file as it was opened here."""
    opened_with = data.opening.options if data.opening else {}
    return {
        "voxel_size": data.voxel_size,
        "keep_colour": data.is_rgb,
        **{name: value for name, value in opened_with.items() if name in _REPEATED_OPTIONS},
        **_changed_style_options(data),
        **layout_options(data),
    }


def quoted_for_windows(word: str) -> str:
    """Quote a word for cmd.exe."""
    if re.fullmatch(r"[\w.:/\\+-]+", word):
        return word
    # cmd.exe expands %NAME% even inside quotes, so each % is escaped between two quoted parts.
    return "^%".join(map(_in_double_quotes, word.split("%")))


def _in_double_quotes(text: str) -> str:
    """Quote a text, doubling its quotes and the backslashes that come before any quote."""
    escaped = re.sub(r'(\\*)("|$)', r"\1\1\2\2", text)
    return f'"{escaped}"'


def _flag_words(name: str, value: Any) -> list[str]:
    flag = f"--{name.replace('_', '-')}"
    if value is None or value is False:
        return []
    if value is True:
        return [flag]
    word = _as_word(value)
    if word.startswith("-"):  # On its own, it would be taken for another flag.
        return [f"{flag}={word}"]
    return [flag, word]


def _as_word(value: Any) -> str:
    if isinstance(value, VolumeData):
        return _path_of(value)
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    return ",".join(f"{number:.10g}" for number in np.ravel(value))


def _path_of(data: VolumeData) -> str:
    if data.opened_from:
        return data.opened_from
    if data.opening and len(data.opening.paths) == 1:
        return data.opening.paths[0]
    level = archive_behind(data)
    return str(level.archive.path) if level else UNSAVED


def _changed_style_options(data: VolumeData) -> dict[str, Any]:
    level = archive_behind(data)
    if level is None:
        return {}
    defaults = vars(Style())
    return {name: value for name, value in vars(level.style).items() if value != defaults[name]}
