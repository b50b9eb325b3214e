"""Reads and writes ``alignment.json``, from which work is resumed."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from math import isfinite
from pathlib import Path
from typing import Any

from .._errors import EmgradError, reading, writing
from ..formats import decode, protect_inputs, write_atomically
from ..layouts import FILE_NAME, PIN_HOLE_STATE_NAME, stamp_of
from ._alignment import Alignment
from ._edited_files import FOREIGN, replacing, take_up_edited_marks
from ._marks_csv import MARKS_NAME, encode_marks
from ._records import STATUSES, Mark, Section, TissuePiece
from ._rescans import is_rescanned, with_fingerprint, without_old_scan

STATE_NAME = PIN_HOLE_STATE_NAME
_VERSION = 2
_SETTINGS = ("model", "one_piece", "search_radius", "piece_of")
"""The attributes of `Alignment` that are stored as they are, under their own names."""


def open_alignment(paths: Sequence[Path], folder: Path, overwrite: bool = False) -> Alignment:
    """Return the alignment that was saved in a folder, or a new one. Nothing is written yet."""
    check_folder(folder, paths)
    stamp = stamp_of(folder, STATE_NAME)
    if not overwrite:
        if (folder / STATE_NAME).exists():
            return _load(paths, folder, stamp)
        for name in (FILE_NAME, MARKS_NAME):
            if (folder / name).exists():
                raise EmgradError(
                    f"{folder / name}: exists, without an {STATE_NAME} to resume from. "
                    "Choose another folder, or pass --overwrite."
                )
    # Without saved work beside them, files of these names are someone else's.
    checksums = {} if stamp else dict.fromkeys((FILE_NAME, MARKS_NAME), FOREIGN)
    if _has_manual_marks(folder / MARKS_NAME):
        checksums[MARKS_NAME] = FOREIGN  # so that a copy keeps them
    return Alignment(paths, folder, [Section()] * len(paths), stamp=stamp, checksums=checksums)


def _has_manual_marks(log: Path) -> bool:
    with reading(log):
        return log.is_file() and "manual" in decode(log.read_bytes()).casefold()


def check_folder(folder: Path, paths: Sequence[Path]) -> None:
    """Raise unless results for these scans may be written into a folder."""
    with writing(folder):
        if folder.exists() and not folder.is_dir():
            raise EmgradError(f"{folder}: is a file. Name a folder for the results.")
        if folder.resolve() == paths[0].parent.resolve():
            raise EmgradError(f"{folder}: holds the scans. Choose another folder for the results.")
        protect_inputs(folder / STATE_NAME, paths)


def saved_scans(folder: Path) -> list[Path]:
    """List the scans that a folder's saved work names, and that are still there."""
    with reading(folder / STATE_NAME):
        saved = _read(folder / STATE_NAME)
        paths = [
            Path(os.path.normpath(folder / saved["scans"] / name)) for name in saved["sections"]
        ]
        return [path for path in paths if path.exists()]


def _read(path: Path) -> Any:
    saved = json.loads(path.read_bytes())
    if saved["version"] > _VERSION:
        raise EmgradError(f"{path}: was written by a later napari-emgrad. Upgrade to open it.")
    return saved


def _load(paths: Sequence[Path], folder: Path, stamp: Any) -> Alignment:
    """Match the saved work to the scans by file name, since scans may have come or gone."""
    state = folder / STATE_NAME
    z_of = {scan.name: z for z, scan in enumerate(paths)}
    with reading(state, "Restore it, or pass --overwrite to start again"):
        saved = _read(state)
        sections = {name: _decode_section(record) for name, record in saved["sections"].items()}
        for name, section in sections.items():
            if name not in z_of and section.clicked:
                raise EmgradError(
                    f"{state}: holds clicks in {name}, which is not among the scans. Bring it "
                    "back, choose another folder, or pass --overwrite to start again."
                )
        settings = {name: saved[name] for name in _SETTINGS}
        seed = z_of.get(saved["seed"])
        stale = [(z_of[name], step) for name, step in saved["stale"] if name in z_of]
        checksums = dict(saved.get("checksums", {}))
    before = [sections.get(scan.name, Section()) for scan in paths]
    alignment = Alignment(
        paths, folder, before, seed=seed, stale=stale, stamp=stamp, checksums=checksums, **settings
    )
    now = [
        with_fingerprint(section, scan) if section.length else section
        for section, scan in zip(before, paths, strict=True)
    ]
    rescanned = [z for z in range(len(paths)) if is_rescanned(before[z], now[z])]
    alignment.sections = now
    take_up_edited_marks(alignment, rescanned)
    _forget_old_scans(alignment, rescanned)
    alignment.sections = [
        section.untracked() if section.problem else section for section in alignment.sections
    ]
    if not alignment.piece_count:
        alignment.start_over()
    return alignment


def _forget_old_scans(alignment: Alignment, rescanned: list[int]) -> None:
    for z in rescanned:
        section = alignment.sections[z]
        alignment.sections[z] = without_old_scan(section)
        if section.clicked:
            alignment.checksums[MARKS_NAME] = FOREIGN  # so that a copy keeps the clicks
            advice = "Give its holes again." if z == alignment.seed else "Check its holes."
            alignment.notes.append(
                f"{alignment.paths[z]}: has changed since its holes were clicked, so those clicks "
                f"are not used. {advice}"
            )
    if alignment.seed in rescanned:
        alignment.seed = None


def _decode_section(record: dict[str, Any]) -> Section:
    section = Section(**_with_tuples(record))
    marks = {name: Mark(**_with_tuples(mark)) for name, mark in record.get("marks", {}).items()}
    pieces = [piece and TissuePiece(**_with_tuples(piece)) for piece in record.get("pieces", ())]
    for mark in marks.values():
        _check_numbers(*(mark.place or ()), mark.radius, mark.missed)
        if mark.status not in STATUSES:
            raise ValueError(f"{mark.status!r} is no status of a hole")
    for piece in filter(None, pieces):
        _check_numbers(*piece.matrix, *piece.outline)
    _check_numbers(*section.size, section.length)
    return replace(section, marks=marks, pieces=tuple(pieces))


def _check_numbers(*values: Any) -> None:
    for value in values:
        if not (isinstance(value, int | float) and isfinite(value)):
            raise ValueError(f"{value!r} stands where a number belongs")


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    """Turn JSON's lists back into tuples."""
    return {
        name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()
    }


def save(alignment: Alignment) -> None:
    """Write ``alignment.json`` and ``marks.csv``, and renew the alignment's `stamp`."""
    folder = alignment.folder
    stamp = stamp_of(folder, STATE_NAME)
    if stamp and not stamp.has_contents_of(alignment.stamp):
        raise EmgradError(
            f"{folder / STATE_NAME}: was changed by another program, so it is not replaced. "
            "Open it again to go on."
        )
    # The work is safe first, since a spreadsheet that has the log open may forbid replacing it.
    _write_state(alignment)
    with replacing(alignment, MARKS_NAME):
        write_atomically(folder / MARKS_NAME, encode_marks(alignment))


def _write_state(alignment: Alignment) -> None:
    """Write the state, with the checksum of the log before it. That log holds no edit."""
    folder = alignment.folder
    names = [path.name for path in alignment.paths]
    state = {
        "version": _VERSION,
        "scans": _relative(alignment.paths[0].parent, folder),
        "seed": None if alignment.seed is None else names[alignment.seed],
        **{name: getattr(alignment, name) for name in _SETTINGS},
        "stale": [(names[z], step) for z, step in alignment.stale if 0 <= z < len(names)],
        "checksums": alignment.checksums,
        "sections": dict(zip(names, alignment.sections, strict=True)),
    }
    write_atomically(folder / STATE_NAME, json.dumps(state, default=vars).encode())
    alignment.stamp = stamp_of(folder, STATE_NAME)


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # on another drive
        return path.as_posix()
