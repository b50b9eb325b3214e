"""Notices a new scan under an old name, in which the holes lie somewhere else."""

from dataclasses import replace
from pathlib import Path

from .._errors import EmgradError
from ..formats import checksum_of
from ..layouts import stamp_of
from ._records import Section


def with_fingerprint(section: Section, scan: Path) -> Section:
    """Return a section that knows its scan as it is now, unless that cannot be read.

    The scan is read only if the times of its file have changed.
    """
    stamp = stamp_of(scan.parent, scan.name)
    if stamp is None:
        return section
    times = (stamp.modified, stamp.changed)
    if (stamp.size, times) == (section.length, section.times):
        return section
    try:
        return replace(section, length=stamp.size, times=times, checksum=checksum_of(scan))
    except EmgradError:  # Tracking reports a scan that cannot be read.
        return section


def is_rescanned(before: Section, now: Section) -> bool:
    """Compare two fingerprints. Work that was saved as version 1 knows only the length."""
    if before.checksum:
        return now.checksum != before.checksum
    return bool(before.length) and now.length != before.length


def without_old_scan(section: Section) -> Section:
    """Forget all that held only for the earlier scan, which includes a person's clicks."""
    return replace(section.untracked(), marks={}, refused=(), face_down=None)
