"""`align_sections`: from a folder of scans and a few clicks to an aligned volume."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf
from numbers import Real
from pathlib import Path

import numpy as np

from .._defaults import MODELS
from .._errors import EmgradError, EmgradWarning
from ..formats import PathLike, absolute, list_scans
from ..geometry import spans_plane
from ..jobs import Job, Progress
from ..layouts import FILE_NAME
from ._alignment import Alignment
from ._marks_csv import MARKS_NAME, ScanNames, Seed, known_spelling, read_seeds
from ._order import read_order
from ._outputs import write_outputs
from ._records import SEVERAL_SECTIONS, SPLIT_ADVICE
from ._split import SECTIONS_NAME, refuse_another_order, seeds_in_sections, split_slides
from ._store import STATE_NAME, check_folder, open_alignment
from ._tracker import track

_MOST_LISTED = 20


@dataclass(frozen=True)
class AlignedSeries:
    """What `align_sections` has written, and which scans a person should look at.

    It is returned by `align_sections`. Each parameter is also an attribute.

    Parameters
    ----------
    path : pathlib.Path
        The ``tiles.csv`` of the aligned volume, to give to `open_volume`.
    flagged : dict
        For the file name of each scan that needs a look, the reason.
    sections : int
        The number of scans.

    Examples
    --------
    >>> import napari_emgrad as eg
    >>> from pathlib import Path
    >>> from napari_emgrad.simulate import Slides
    >>> slides = Slides(3, shape=(440, 660), fates={(0, 0): "lost"}).save(Path("scans"))
    >>> seeds = [(slides[1].name, pin, y, x) for pin, (y, x) in enumerate(slides[1].pins)]
    >>> list(eg.align_sections("scans", "aligned", seeds=seeds).flagged)
    ['section_0000.jpg']
    """

    path: Path
    flagged: dict[str, str]
    sections: int

    def __str__(self) -> str:
        lines = [f"{len(self.flagged)} of {self.sections} sections need a look."]
        lines += [f"  {name}: {reason}" for name, reason in self.flagged.items()][:_MOST_LISTED]
        if len(self.flagged) > _MOST_LISTED:
            lines.append(f"  The rest are in {MARKS_NAME}.")
        return "\n".join(lines)


def align_sections(
    sections: PathLike | Sequence[PathLike],
    path: PathLike,
    *,
    seeds: PathLike | Iterable[tuple[str, object, float, float]] | None = None,
    order: PathLike | None = None,
    model: str | None = None,
    one_piece: bool | None = None,
    search_radius: float | None = None,
    overwrite: bool = False,
    memory: int | str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> AlignedSeries:
    """Align scanned sections by the holes of pins that were pushed through the block.

    Give the holes in one section, and they are tracked through the others. A section whose holes
    cannot be told from vessels is flagged. No pixels are written: the result names the scans and
    says where each one goes.

    Work that was saved in `path`, also by the widget, is resumed, and options that are left out
    keep their saved value.

    Parameters
    ----------
    sections : path or list of paths
        A folder, a pattern or a list of scans, which may differ in size.
    path : path
        The folder for ``tiles.csv``, ``marks.csv``, IMOD's transforms and the saved work.
    seeds : path or iterable of tuples, optional
        A table with the columns ``file, mark, y, x``, or such rows: a point in or near each hole,
        in the scan's pixels. The others are aligned to the scan with most rows, and rows for
        further scans correct the tracking there. It is needed unless saved work is resumed.
    order : path, optional
        For slides with several sections each: the table that ``emgrad align --split`` proposes,
        once you have checked it. The sections are cut out into `path`, and aligned in that order.
    model : {"rigid", "similarity", "affine", "elastic"}, optional
        How a section may be moved. By default it is rigid. Affine needs three holes, and is a
        similarity where there are two. Elastic bends each piece onto its neighbours, with the
        holes as fixed points.
    one_piece : bool, optional
        Move each scan as a whole. By default each piece of tissue is aligned by itself.
    search_radius : float, optional
        How far a hole may be from where the tissue puts it, in pixels. By default it is 10% of
        the tissue's diameter.
    overwrite : bool, default False
        Discard the saved work.
    memory : int or str, optional
        The memory limit, in bytes or like ``"2GB"``. By default half of the machine's memory.
    workers : int, optional
        The number of threads. By default one per core.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the job.

    Returns
    -------
    AlignedSeries
        It has the ``path`` to give to `open_volume`, the ``flagged`` scans as a dict of file names
        and reasons, and the number of ``sections``.

    Raises
    ------
    EmgradError
        For seeds that cannot be used, after the others have been tracked and saved.

    Examples
    --------
    Align three generated scans by the two holes of the middle one.

    >>> import napari_emgrad as eg
    >>> from pathlib import Path
    >>> from napari_emgrad.simulate import Slides
    >>> slides = Slides(3, shape=(440, 660)).save(Path("scans"))
    >>> seeds = [(slides[1].name, pin, y, x) for pin, (y, x) in enumerate(slides[1].pins)]
    >>> result = eg.align_sections("scans", "aligned", seeds=seeds)
    >>> print(result)
    0 of 3 sections need a look.
    >>> eg.open_volume(result.path).shape[0]
    3
    """
    _check_options(model, search_radius)
    job = Job(memory, workers, progress)
    paths, numbering_notes = list_scans(sections)
    folder = absolute(path)[0]
    given = _as_seeds(seeds)
    check_folder(folder, paths)
    cuts = None if order is None else read_order(absolute(order)[0], paths)
    is_resumed = (folder / STATE_NAME).exists() and not overwrite
    if is_resumed and paths[0].parent != folder / SECTIONS_NAME:
        refuse_another_order(cuts, folder / SECTIONS_NAME)
    if cuts is not None:
        paths = split_slides(cuts, folder / SECTIONS_NAME, progress)
        given = seeds_in_sections(given, cuts, paths)
    alignment = open_alignment(paths, folder, overwrite)
    alignment.configure(
        model or alignment.model,
        alignment.one_piece if one_piece is None else one_piece,
        alignment.search_radius if search_radius is None else float(search_radius),
    )
    problems = _click_seeds(alignment, given)
    if alignment.seed is None:
        problems = problems or ["No seeds were given. List a point in each hole."]
        raise EmgradError("\n".join([*alignment.notes, *problems]))

    try:
        track(alignment, job)
        write_outputs(alignment, job)
    finally:  # Even a run that is stopped has saved, so these would not come up again.
        for note in alignment.notes:
            warnings.warn(note, EmgradWarning, stacklevel=2)

    for note in (*numbering_notes, *_notes(alignment)):
        warnings.warn(note, EmgradWarning, stacklevel=2)
    if problems:
        kept = f"The other seeds were tracked, and the work is saved in {alignment.folder}."
        raise EmgradError("\n".join([*problems[:_MOST_LISTED], kept]))
    flagged = {paths[z].name: alignment.verdict(z)[1] for z in alignment.needing_attention()}
    return AlignedSeries(alignment.folder / FILE_NAME, flagged, len(paths))


def _check_options(model: str | None, search_radius: float | None) -> None:
    if model not in (None, *MODELS):
        raise EmgradError(f"Unknown model {model!r}. Choose from {', '.join(MODELS)}.")
    if search_radius is None:
        return
    if not (isinstance(search_radius, Real) and 1 <= float(search_radius) < inf):
        raise EmgradError(f"search_radius must be pixels, from 1 up, not {search_radius!r}.")


def _as_seeds(seeds: PathLike | Iterable[tuple[str, object, float, float]] | None) -> list[Seed]:
    if seeds is None:
        return []
    if isinstance(seeds, str | os.PathLike):
        return read_seeds(absolute(seeds)[0])
    try:
        return [
            Seed(f"Seed {number}", str(file), str(mark), float(y), float(x))
            for number, (file, mark, y, x) in enumerate(seeds, 1)
        ]
    except (TypeError, ValueError):
        raise EmgradError("seeds must be a path, or rows of (file, mark, y, x).") from None


def _click_seeds(alignment: Alignment, seeds: list[Seed]) -> list[str]:
    """Click every seed that can be used, and return what is wrong with the others."""
    scan_names = ScanNames(alignment.paths)
    located = [(scan_names.find(seed.file), seed) for seed in seeds]
    # The scan with most rows goes first, so that it becomes the seed section.
    counts = Counter(z for z, seed in located if seed.status != "manual")
    located.sort(key=lambda pair: -counts[pair[0]])
    problems = []
    seen = set()
    for z, seed in located:
        name = known_spelling(seed.mark, alignment)
        try:
            if z is None:
                raise EmgradError(
                    f"{seed.file or 'an empty name'} is not one of the scans in "
                    f"{alignment.paths[0].parent}. Correct the name."
                )
            if not name or ((z, name) in seen and not seed.status):
                raise EmgradError("its mark is empty or given twice. Name each hole once.")
            seen.add((z, name))
            _click_seed(alignment, z, name, seed)
        except EmgradError as error:
            problems.append(f"{seed.where}: {error}")
    return problems


def _click_seed(alignment: Alignment, z: int, name: str, seed: Seed) -> None:
    """Place one mark. A manual one is taken as it is, and only another manual one moves it."""
    earlier = alignment.sections[z].clicked.get(name)
    if seed.status == "manual":
        alignment.click(z, name, seed.y, seed.x, snapping=False, status="manual")
    elif earlier is None or not (earlier.status == "manual" or earlier.is_typed):
        alignment.click(z, name, seed.y, seed.x, status="seed")


def _notes(alignment: Alignment) -> list[str]:
    """List what the user should be warned of."""
    notes = [
        f"{path}: {section.problem}"
        for path, section in zip(alignment.paths, alignment.sections, strict=True)
        if section.problem not in ("", SEVERAL_SECTIONS) and not section.excluded
    ][:_MOST_LISTED]
    crowded = [
        z
        for z in alignment.needing_attention()
        if alignment.sections[z].problem == SEVERAL_SECTIONS
    ]
    if crowded and not any(SPLIT_ADVICE in note for note in alignment.notes):
        notes.append(f"{alignment.paths[crowded[0]]}: {SPLIT_ADVICE}")
    places = np.array([mark.place for mark in alignment.seeds.values()])
    if alignment.model == "affine" and not spans_plane(places):
        notes.append("An affine model needs three holes that are not in line. It is a similarity.")
    if alignment.piece_count > 1:
        notes.append(
            f"The tissue is in {alignment.piece_count} pieces, and each is aligned by itself. "
            "If they were mounted together, pass --one-piece."
        )
    return notes
