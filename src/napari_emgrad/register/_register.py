"""`register_archive`: from stage positions to a ``tiles.csv`` without seams."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import chain
from math import inf
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from .._defaults import TILE_MODEL, TILE_MODELS
from .._errors import EmgradError
from .._open import open_volume
from ..archive import ArchiveLevel, Placement, archive_behind, listed_channels
from ..formats import PathLike, absolute, check_destination, staged, staying_unchanged
from ..jobs import Job, Progress, on_cluster
from ..layouts import (
    FILE_NAME,
    StoredDistortion,
    flat_field_levels,
    save_distortion,
    write_tiles_csv,
)
from ..volume import VolumeData, as_volume_data, pick_channel, split_channels
from ._channels import placed_alike
from ._groups import Painter, Sections
from ._lens import with_saved_lens
from ._mosaics import mosaics_of
from ._positions import Placed, place_tiles
from ._registration import Registration
from ._sections import aligned_sections
from ._tones import Toned, with_even_tones, with_flat_field

_MATCHING_BYTES = 200_000_000  # at most, for the Fourier transforms of the largest search
_BYTES_PER_ROW = 300  # of the new list


def register_archive(
    archive: Any,
    path: PathLike,
    model: str = TILE_MODEL,
    lens: bool | PathLike = False,
    flat_field: bool | PathLike = False,
    *,
    channel: str | int | None = None,
    max_shift: float | None = None,
    match_brightness: bool | str = False,
    align_sections: bool = False,
    overwrite: bool = False,
    memory: int | str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Registration:
    """Remove the seams between an archive's tiles, by correcting their positions.

    This matches many small blocks where neighbouring tiles overlap, solves for all tiles of a
    section together, and writes the new positions to a ``tiles.csv``. The tiles are not changed,
    and no pixels are written. Each section keeps its mean position and size. A z-stack moves as
    one. Print the result to see how well the seams close, and whether a richer model would help.

    Parameters
    ----------
    archive : Volume or path
        A tile archive. To give layout options, open it with `open_volume` first.
    path : path
        The folder for the new ``tiles.csv``, or the list's own path if that ends in ``.csv``.
    model : {"shift", "rigid", "affine"}, default "shift"
        How a tile may be changed. "shift" only moves it, "rigid" also turns it, and "affine" also
        stretches it. Where a simpler model fits as well, that is used.
    lens : bool or path, default False
        Estimate and correct a distortion that all tiles share, or correct the one in this file,
        which an earlier registration has saved. It comes after any distortion that the tiles have.
    flat_field : bool or path, default False
        Estimate and correct a shading that all tiles share, or divide them by this picture of an
        empty field.
    channel : str or int, optional
        If there are several channels, the one to match, by its name or its number from 0. By
        default that is the first. All get its positions. Brightness is corrected in each by itself.
    max_shift : float, optional
        The largest error between two neighbours to search for, in pixels along each axis. By
        default 15% of a tile, raised to 80 pixels, but no more than half of a tile. Unless it
        is given, positions that prove flipped, swapped or in another unit are mended.
    match_brightness : bool or "auto", default False
        Also give each tile a gain and an offset that make it agree with its neighbours. With
        "auto", that is done only if they differ visibly.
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
        If the input is not a tile archive, if a lens or flat field cannot be used, or if the list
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
    if model not in TILE_MODELS:
        raise EmgradError(f"Unknown model {model!r}. Choose from {', '.join(TILE_MODELS)}.")
    lens_file = _file_given("lens", lens)
    flat_file = _file_given("flat_field", flat_field)
    data, levels = _as_archives(archive)
    names = listed_channels(data)
    level = _archive_of(
        pick_channel(data, channel) if channel is not None else split_channels(data)[0]
    )
    tiles = list(level.snapshot.placements())
    if lens_file:
        tiles = with_saved_lens(tiles, lens_file)
    sections = _by_section(tiles)
    if flat_file:
        flat_field_levels(flat_file)  # This fails now if it cannot be read.
        sections = with_flat_field(sections, flat_file)
    (destination,) = absolute(path)
    if destination.suffix.lower() != ".csv":
        destination /= FILE_NAME
    home = destination.parent
    inputs = list(data.input_paths())
    check_destination(
        destination, inputs, _BYTES_PER_ROW * len(tiles), folder=False, overwrite=overwrite
    )

    def check_again() -> None:  # Something may have appeared there while the job ran.
        check_destination(destination, inputs, 0, folder=False, overwrite=overwrite)

    local_job = Job(memory, workers, progress)
    painter = Painter(level.archive, level.snapshot)
    with (
        staged(destination, check_again) as staging,
        staying_unchanged(data),
        on_cluster(local_job, scheduler, [data.source], staging.parent) as full_job,
    ):
        bytes_per_task = _MATCHING_BYTES + level.archive.files.largest_decode
        job = full_job.with_at_most(workers=max(full_job.free_bytes // bytes_per_task, 1))

        finds_lens = bool(lens) and not lens_file
        placed = place_tiles(painter, mosaics_of(sections), model, finds_lens, max_shift, job)
        order = {tile.key: index for index, tile in enumerate(tiles)}
        sections = _by_section(sorted(placed.tiles, key=lambda tile: order[tile.key]))
        finds_flat_field = bool(flat_field) and not flat_file

        def with_tones(painter: Painter, sections: Sections, job: Job) -> Toned:
            if not (match_brightness or finds_flat_field):
                return Toned(sections, None, [])
            return with_even_tones(painter, sections, match_brightness, finds_flat_field, home, job)

        toned = with_tones(painter, sections, job)
        sections = toned.sections
        unaligned: list[int] = []
        if align_sections:
            sections, unaligned = aligned_sections(painter, sections, full_job)
            placed.tally.move_sections(
                {z: (sections[z][0].matrix - toned.sections[z][0].matrix)[:, 2] for z in sections}
            )

        by_channel = {}
        for name, other in zip(names, levels, strict=True):
            of_channel = sections
            if other is not level:
                of_channel, unmoved = placed_alike(
                    other.snapshot.placements(), level.snapshot.placements(), sections
                )
                if unmoved:
                    toned.notes.append(f"{unmoved} tile(s) of {name} have no partner, and stay.")
                if flat_file:
                    of_channel = with_flat_field(of_channel, flat_file)
                other_painter = Painter(other.archive, other.snapshot)
                of_channel = with_tones(other_painter, of_channel, job.phase(name)).sections
            by_channel[name] = list(chain.from_iterable(of_channel.values()))

        write_tiles_csv(
            staging,
            home,
            by_channel,
            level.archive.files.folder,
            data.voxel_size,
            placed.tally.statuses,
            level.snapshot.crop,
        )
        saved_lens = None
        if placed.lens is not None:
            saved_lens = save_distortion(home, StoredDistortion(placed.lens, placed.lens_size))
    return _summary(destination, placed, toned, unaligned, saved_lens)


def _file_given(name: str, value: Any) -> Path | None:
    """Return the path of an option that is either a yes or no, or a file."""
    if isinstance(value, str | os.PathLike):
        return absolute(value)[0]
    if value is not None and not isinstance(value, bool | np.bool_):
        raise EmgradError(
            f"{name} must be True, False or the path of a file, not a {type(value).__name__}."
        )
    return None


def _as_archives(archive: Any) -> tuple[VolumeData, list[ArchiveLevel]]:
    """Return the volume, and the archive of each of its channels."""
    volume = open_volume(archive) if isinstance(archive, str | os.PathLike) else archive
    data = as_volume_data(volume)
    return data, [_archive_of(part) for part in split_channels(data)]


def _archive_of(data: VolumeData) -> ArchiveLevel:
    level = archive_behind(data)
    if level is None:
        raise EmgradError(f"{data.source.name}: is not a tile archive, so has nothing to register.")
    return level


def _by_section(tiles: Iterable[Placement]) -> Sections:
    sections = defaultdict(list)
    for tile in tiles:
        sections[tile.section].append(tile)
    return dict(sorted(sections.items()))


def _summary(
    path: Path, placed: Placed, toned: Toned, unaligned: list[int], lens: Path | None
) -> Registration:
    tally = placed.tally
    tally.remarks += tuple(note for note in toned.notes if "%" in note)
    counts = Counter(seam.status for seam in tally.seams)
    return Registration(
        path=path,
        unmatched=[key[0] for key, status in tally.statuses.items() if status == "unmatched"],
        unaligned=unaligned,
        misfit=tally.after.rms,
        matches=counts["matched"],
        rejected=counts["rejected"],
        failed=counts["failed"],
        loose_groups=tally.loose_groups.total(),
        lens=lens,
        flat_field=toned.flat_field,
        notes=(*placed.notes, *toned.notes),
        tally=tally,
    )
