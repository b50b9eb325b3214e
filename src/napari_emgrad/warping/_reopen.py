"""Opening the series that a saved alignment names, and checking that it is still the same."""

from collections.abc import Callable
from dataclasses import replace

from .._errors import EmgradError
from .._units import count_and_list, format_shape
from ..archive import archive_behind
from ..formats import PathLike
from ..jobs import Job
from ..layouts import is_url
from ..volume import Volume, as_volume_data
from ._folder import holds_alignment, load_alignment, state_path
from ._series import Series
from ._stored import SavedAlignment, Stored, file_samples, names_digest

Opener = Callable[..., Volume]
"""Takes the arguments of `open_volume`."""


def reopen_alignment(
    path: PathLike, open_volume: Opener, fetch: bool
) -> tuple[Series, SavedAlignment]:
    """Read the warps in a folder, and open their series. Only `fetch` allows downloading it."""
    file = state_path(path)
    folder = file.parent
    if not holds_alignment(path):
        raise EmgradError(f"{folder}: holds no {file.name}. Choose the folder of an alignment.")
    stored = load_alignment(path)
    first = stored.source.paths[0]
    # A folder may come from anyone, so it cannot give itself leave to use the network.
    if not fetch and (stored.source.options.get("fetch") or any(map(is_url, stored.source.paths))):
        raise EmgradError(
            f"{folder}: its source {first} has to be downloaded. "
            "Allow that with --fetch (fetch=True)."
        )
    try:
        series = _open_source(stored, open_volume)
    except EmgradError as error:
        if holds_alignment(first):
            raise  # It names the alignment that is at fault.
        raise EmgradError(
            f"{folder}: its source cannot be opened. Move the two only together, or correct the "
            f'"source" in {file.name}. {error}'
        ) from error
    if change := _change(stored, series):
        raise EmgradError(
            f"{folder}: its source {first} has changed since it was aligned: {change}. "
            "Restore it, or align it again."
        )
    return _with_note_on_replaced_files(series, stored), stored.saved


def _with_note_on_replaced_files(series: Series, stored: Stored) -> Series:
    """Only tell the user, since a retouched picture may well lie where the first one did."""
    if not stored.source.samples:
        return series
    pairs = zip(file_samples(series.data).items(), stored.source.samples.split(), strict=False)
    replaced = [path.name for (path, now), before in pairs if now != before]
    if not replaced:
        return series
    listed = count_and_list(replaced, "file(s) have changed since they were aligned")
    notes = (*series.data.notes, f"{listed}. If their tissue has moved, align them again.")
    return replace(series, data=replace(series.data, notes=notes))


def _open_source(stored: Stored, open_volume: Opener) -> Series:
    source = stored.source
    if source.kind == "scans":
        return Series.of_scans(source.paths, source.options.get("voxel_size"))
    if source.kind == "copy":
        return _open_copy(stored, open_volume)

    where = source.paths if len(source.paths) > 1 else source.paths[0]
    volume = open_volume(where, **source.options)
    series = Series.of(as_volume_data(volume), source.reference or None)
    if archive_behind(series.data) and _change(stored, series):
        # Opening assumes the sizes of most tiles. They may have been checked before aligning.
        series.whole.source.prepare(Job())
        volume.refresh()
        series = Series.of(as_volume_data(volume), source.reference or None)
    return series


def _open_copy(stored: Stored, open_volume: Opener) -> Series:
    pixels, *masks = stored.source.paths
    z, y, x = stored.source.origin
    data = as_volume_data(open_volume(pixels, **stored.source.options))
    data = replace(data, origin=(z, y, x), opening=None)
    if masks:
        gaps = as_volume_data(open_volume(masks[0]))
        data = replace(data, uncovered=gaps.levels, inputs=(*data.inputs, *gaps.inputs))
    return replace(Series.of(data, stored.source.reference or None), regions=stored.regions)


def _change(stored: Stored, series: Series) -> str:
    """Say how a series differs from the one that was aligned, if it does."""
    shape = list(series.data.source.shape[:3])
    before = stored.source.shape
    if shape[0] != before[0]:
        return f"it has {shape[0]} sections instead of {before[0]}"
    if shape != before:
        return f"it is {format_shape(shape[1:])} pixels instead of {format_shape(before[1:])}"
    if list(series.data.origin) != stored.source.origin:
        return f"it begins at {series.data.origin} instead of {tuple(stored.source.origin)}"
    if stored.source.names and names_digest(series.data) != stored.source.names:
        return "some of its files have other names, so their order may differ"
    differs = (series.regions != stored.regions).any(axis=(1, 2))
    if differs.any():
        return f"section {differs.argmax()} has another size or place, or cannot be read"
    return ""
