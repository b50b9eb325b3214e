"""Cuts the sections of some slides out into a series of scans. The slides are not changed."""

import io
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

from .._errors import EmgradError, warn, writing
from ..formats import read_scan, write_atomically
from ..jobs import Job, Progress
from ..layouts import stamp_of
from ._marks_csv import ScanNames, Seed
from ._order import Cut, overview_of
from ._overview import Overview
from ._store import check_folder

SECTIONS_NAME = "sections"
_RECEIPT_NAME = "cuts.json"
_LEAST_SHARE_INSIDE = 0.98


def section_paths(cuts: Sequence[Cut], folder: Path) -> list[Path]:
    """Return the files that `split_slides` writes."""
    return [folder / f"{number:04}_{cut.slide.stem}.tif" for number, cut in enumerate(cuts, 1)]


def refuse_another_order(cuts: Sequence[Cut] | None, folder: Path) -> None:
    """Raise unless the sections in a folder would keep their numbers, to which clicks belong."""
    written = _read_receipt(folder)
    if written and cuts is None:
        raise EmgradError(
            f"{folder.parent}: was aligned from split slides. Give its table again, with --order."
        )
    paths = section_paths(cuts or (), folder)
    wanted = {path.name: _place(cut) for path, cut in zip(paths, cuts or (), strict=True)}
    for name, origin in written.items():
        if name not in wanted or origin[: len(wanted[name])] != wanted[name]:
            raise EmgradError(
                f"{folder / name}: would get another number or box, but the saved work belongs to "
                "it. Put the order back, and exclude any bad section in napari. To start again, "
                "choose another output, or pass --overwrite."
            )


def split_slides(cuts: Sequence[Cut], folder: Path, progress: Progress | None = None) -> list[Path]:
    """Write each section as a lossless TIFF, named in this order, and return the files.

    Those that an earlier call has written are kept if they are still right, and else removed.
    """
    check_folder(folder, [cut.slide for cut in cuts])
    job = Job(progress=progress)
    paths = section_paths(cuts, folder)
    wanted = {path.name: _origin(cut) for path, cut in zip(paths, cuts, strict=True)}
    written = _read_receipt(folder)
    with writing(folder):
        for path in paths:
            if path.exists() and path.name not in written:
                raise EmgradError(f"{path}: was not cut from a slide here. Move it away.")
        for path in folder.glob("*.tif"):
            if path.name in written and written[path.name] != wanted.get(path.name):
                path.unlink()
    write_atomically(folder / _RECEIPT_NAME, json.dumps(wanted).encode())

    missing = [(cut, path) for cut, path in zip(cuts, paths, strict=True) if not path.exists()]
    done = 0
    for slide, entries in groupby(missing, key=lambda pair: pair[0].slide):
        pixels = read_scan(slide)
        view, _, _ = overview_of(slide)
        of_slide = list(entries)
        if any(path.name in written for _, path in of_slide):
            warn(f"{slide}: was cut again. If it is a new scan, check its boxes with --split.")
        for cut, path in of_slide:
            job.report("Splitting", done, len(missing))
            write_atomically(path, _encode(_cut_out(pixels, view, cut)))
            done += 1
    return paths


def _place(cut: Cut) -> list[object]:
    return [cut.slide.name, cut.top, cut.left, cut.height, cut.width]


def _origin(cut: Cut) -> list[object]:
    stamp = stamp_of(cut.slide.parent, cut.slide.name)
    version = [stamp.size, stamp.modified] if stamp else []
    return [*_place(cut), *version]


def _read_receipt(folder: Path) -> dict[str, list[object]]:
    with suppress(OSError, ValueError, TypeError):
        stored = dict(json.loads((folder / _RECEIPT_NAME).read_bytes()))
        return {name: list(origin) for name, origin in stored.items()}
    return {}


def _cut_out(pixels: np.ndarray, view: Overview, cut: Cut) -> np.ndarray:
    """Copy a box. Where a neighbouring section reaches into it, it gets the colour of the glass."""
    section = pixels[cut.top : cut.top + cut.height, cut.left : cut.left + cut.width].copy()
    labels = range(1, view.labels.max() + 1)
    middles = ndimage.center_of_mass(view.labels > 0, view.labels, labels)
    is_own = np.array([False, *(cut.holds(*view.cell_size * np.array(at)) for at in middles)])
    own = is_own[view.labels]
    cells = (np.argwhere(own) + 0.5) * view.cell_size - (cut.top, cut.left)
    is_inside = ((cells >= 0) & (cells < (cut.height, cut.width))).all(axis=1)
    if not own.any() or is_inside.mean() < _LEAST_SHARE_INSIDE:
        warn(f"{cut.slide}: the box at {cut.top}, {cut.left} does not hold all of a section.")
    foreign = ndimage.maximum_filter((view.labels > 0) & ~own, 5) & ~own
    if own.any():
        rows = (cut.top + np.arange(cut.height)) // view.cell_size
        columns = (cut.left + np.arange(cut.width)) // view.cell_size
        y, x = np.nonzero(foreign[np.ix_(rows, columns)])
        section[y, x] = view.glass[rows[y], columns[x]].clip(0) / abs(view.gain)
    return section


def _encode(pixels: np.ndarray) -> bytes:
    data = io.BytesIO()
    picture = pixels if pixels.shape[2] == 3 else pixels[..., 0]
    tifffile.imwrite(data, picture, compression="zlib", compressionargs={"level": 1})
    return data.getvalue()


def seeds_in_sections(seeds: list[Seed], cuts: Sequence[Cut], paths: Sequence[Path]) -> list[Seed]:
    """Move the seeds that name a slide into the section that they lie in."""
    slides = list(dict.fromkeys(cut.slide for cut in cuts))
    names = ScanNames(slides)
    moved = []
    for seed in seeds:
        index = names.find(seed.file)
        if index is None:
            moved.append(seed)
            continue
        inside = [
            replace(seed, file=path.name, y=seed.y - cut.top, x=seed.x - cut.left)
            for cut, path in zip(cuts, paths, strict=True)
            if cut.slide == slides[index] and cut.holds(seed.y, seed.x)
        ]
        if len(inside) != 1:
            raise EmgradError(
                f"{seed.where}: lies in {len(inside)} of the numbered boxes of {seed.file}. "
                f"Give the point in one of the files in {paths[0].parent} instead."
            )
        moved += inside
    return moved
