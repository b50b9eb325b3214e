"""`register_archive`: from stage positions to a ``tiles.csv`` without seams."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import chain
from math import inf
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import EmgradError
from .._open import open_volume
from .._units import count_and_list
from ..archive import ArchiveLevel, Placement, archive_behind
from ..formats import PathLike, absolute, check_destination, staged
from ..jobs import Job, Progress, on_cluster
from ..layouts import FILE_NAME, TileKey, require_affine, write_tiles_csv
from ..volume import VolumeData, as_volume_data
from ._brightness import with_even_brightness
from ._groups import Painter, Sections
from ._positions import SolvedSection, solve_positions
from ._sections import aligned_sections

_MATCHING_BYTES = 200_000_000  # at most, for the Fourier transforms of the largest search
_BYTES_PER_ROW = 300  # of the new list


@dataclass(frozen=True)
class Registration:
    """What `register_archive` wrote, and how well the tiles agree. Print it for a summary.

    Parameters
    ----------
    path : pathlib.Path
        The new ``tiles.csv``, which `open_volume` opens.
    unmatched : list of str
        The paths of the tiles that no overlap could place. They keep their stage position, apart
        from any error of the stage's scale or angle that the other tiles reveal.
    unaligned : list of int
        The sections that could not be matched to an earlier one with confidence. It is empty unless
        ``align_sections`` was asked for.
    misfit : float
        How far the matches that were kept disagree with the new positions: the root mean square,
        in pixels.
    matches : int
        The number of overlaps that were matched and kept.
    rejected : int
        The number of matches that were dropped for disagreeing with the others.

    Examples
    --------
    >>> import napari_emgrad as eg
    >>> eg.simulate_archive("acquisition", sections=1, grid=(2, 2), tile_size=256)
    >>> result = eg.register_archive("acquisition", "registered")
    >>> result.path.name, result.unmatched
    ('tiles.csv', [])
    """

    path: Path
    unmatched: list[str]
    unaligned: list[int]
    misfit: float
    matches: int
    rejected: int

    def __str__(self) -> str:
        lines = [
            f"{self.matches} overlaps agree to {self.misfit:.2f} px RMS; {self.rejected} rejected."
        ]
        if self.unmatched:
            lines.append(count_and_list(self.unmatched, "tile(s) keep their stage position"))
        if self.unaligned:
            description = "section(s) could not be aligned to the one before"
            lines.append(count_and_list(self.unaligned, description))
        return "\n".join(lines)


def register_archive(
    archive: Any,
    path: PathLike,
    *,
    max_shift: float | None = None,
    match_brightness: bool = False,
    align_sections: bool = False,
    overwrite: bool = False,
    memory: int | str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Registration:
    """Remove the seams between an archive's tiles, by correcting their positions.

    This measures how neighbouring tiles overlap, solves for all shifts of a section together, and
    writes the new positions to a ``tiles.csv``. The tiles are not changed, and no pixels are
    written. Tiles are only shifted, never turned, and each section stays where it was on average.

    Parameters
    ----------
    archive : Volume or path
        A tile archive whose transforms are affine. To give layout options, open it with
        `open_volume` first.
    path : path
        The folder for the new ``tiles.csv``, or the list's own path if that ends in ``.csv``.
    max_shift : float, optional
        The largest error between two neighbours to search for, in pixels along each axis. By
        default 15% of a tile, raised to 80 pixels, but no more than half of a tile.
    match_brightness : bool, default False
        Also give each tile a gain and an offset that make it agree with its neighbours.
    align_sections : bool, default False
        Also shift each section as a whole, as `align_stack` does with ``model="shift"``.
    overwrite : bool, default False
        Replace an earlier list at `path`. The archive's own list is never replaced.
    memory : int or str, optional
        The memory limit in bytes, or as text like ``"2GB"``. By default half of the machine's.
    workers : int, optional
        The number of threads. By default one for each core.
    scheduler : str or distributed.Client, optional
        The address or file of a dask scheduler, whose workers share the storage. By default an
        active client is used, if there is one. The limits then hold for each worker.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the job.

    Returns
    -------
    Registration
        The path of the new list, how well the overlaps agree, and what could not be matched.

    Raises
    ------
    EmgradError
        If the input is not a tile archive or has a transform that is not affine, or if the list
        may not be written at `path`.

    Warns
    -----
    EmgradWarning
        For each tile that cannot be read. It is listed as unmatched.

    Examples
    --------
    Four tiles have four seams. Open the new list to see them stitched.

    >>> import napari_emgrad as eg
    >>> eg.simulate_archive("acquisition", sections=1, grid=(2, 2), tile_size=256)
    >>> result = eg.register_archive("acquisition", "registered", match_brightness=True)
    >>> result.matches, result.rejected
    (4, 0)
    >>> stitched = eg.open_volume(result.path)
    """
    if max_shift is not None and not (isinstance(max_shift, Real) and 1 <= float(max_shift) < inf):
        raise EmgradError(f"max_shift must be a number of pixels from 1 up, not {max_shift!r}.")
    data, level = _as_archive(archive)
    sections = _by_section(level.snapshot.placements())
    require_affine(data.source.name, _all_tiles(sections))
    (destination,) = absolute(path)
    if destination.suffix.lower() != ".csv":
        destination /= FILE_NAME
    inputs = list(data.input_paths())
    size = _BYTES_PER_ROW * sum(map(len, sections.values()))
    check_destination(destination, inputs, size, folder=False, overwrite=overwrite)

    local_job = Job(memory, workers, progress)
    painter = Painter(level.archive, level.snapshot)
    with (
        staged(destination) as staging,
        on_cluster(local_job, scheduler, [data.source], staging.parent) as full_job,
    ):
        bytes_per_task = _MATCHING_BYTES + level.archive.files.largest_decode
        job = full_job.with_at_most(workers=max(full_job.free_bytes // bytes_per_task, 1))

        solved = solve_positions(painter, sections, max_shift, job)
        sections = {z: section.tiles for z, section in solved.items()}
        if match_brightness:
            sections = with_even_brightness(painter, sections, job)
        unaligned: list[int] = []
        if align_sections:
            sections, unaligned = aligned_sections(painter, sections, full_job)

        statuses = _statuses(solved.values())
        write_tiles_csv(
            staging,
            destination.parent,
            _all_tiles(sections),
            level.archive.files.folder,
            data.voxel_size,
            statuses,
            level.snapshot.crop,
        )
        # Something may have appeared there while the job ran.
        check_destination(destination, inputs, 0, folder=False, overwrite=overwrite)
    return _summary(destination, solved.values(), statuses, unaligned)


def _as_archive(archive: Any) -> tuple[VolumeData, ArchiveLevel]:
    volume = open_volume(archive) if isinstance(archive, str | os.PathLike) else archive
    data = as_volume_data(volume)
    level = archive_behind(data)
    if level is None:
        raise EmgradError(f"{data.source.name}: is not a tile archive, so has nothing to register.")
    return data, level


def _by_section(tiles: Iterable[Placement]) -> Sections:
    sections = defaultdict(list)
    for tile in tiles:
        sections[tile.section].append(tile)
    return dict(sorted(sections.items()))


def _all_tiles(sections: Sections) -> list[Placement]:
    return list(chain.from_iterable(sections.values()))


def _statuses(solved: Iterable[SolvedSection]) -> dict[TileKey, str]:
    """Return what the new list says of each tile in its ``status`` column."""
    statuses = {}
    for section in solved:
        for tile, is_matched in zip(section.tiles, section.is_matched, strict=True):
            if is_matched:
                statuses[tile.key] = "matched"
            elif len(section.tiles) == 1:
                statuses[tile.key] = "alone"
            else:
                statuses[tile.key] = "unmatched"
    return statuses


def _summary(
    path: Path,
    solved: Collection[SolvedSection],
    statuses: dict[TileKey, str],
    unaligned: list[int],
) -> Registration:
    misfits = np.concatenate([section.misfits for section in solved])
    return Registration(
        path=path,
        unmatched=[name for (name, _, _), status in statuses.items() if status == "unmatched"],
        unaligned=unaligned,
        misfit=float(np.sqrt(np.mean(misfits**2))) if len(misfits) else 0.0,
        matches=len(misfits),
        rejected=sum(section.rejected for section in solved),
    )
