"""Lets the user say whether the values of a volume are the ids of objects."""

from dataclasses import replace

from .._errors import EmgradError
from ._data import VolumeData
from ._pyramid import Level, complete_pyramid


def with_labels(data: VolumeData, labels: bool | None) -> VolumeData:
    """Return the volume as labels, as a picture, or for None as its file says."""
    if labels is None:
        return data
    source = data.source
    if labels and (source.dtype.kind == "f" or source.is_colour):
        kind = "several values for each voxel" if source.is_colour else f"{source.dtype} values"
        raise EmgradError(f"{source.name}: holds {kind}. Labels are single integers.")
    if labels == data.holds_labels:
        return replace(data, labels=labels)
    # The coarser levels were made the other way, so they are made again.
    levels = complete_pyramid([Level(source)], labels)
    return replace(data, levels=levels, stored_levels=1, labels=labels)


def require_no_labels(data: VolumeData) -> None:
    """Refuse to change the values of a volume that is marked as labels."""
    if data.labels:
        raise EmgradError(
            f"{data.source.name}: holds labels, whose values are ids and not brightness. If it is "
            "a picture, open it with --no-labels (labels=False)."
        )
