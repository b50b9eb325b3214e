"""Uses or keeps what a person has changed in the files of an alignment's folder."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace

from .._errors import EmgradError
from .._units import count_and_list
from ..formats import checksum_of, keep_copy
from ._alignment import Alignment
from ._marks_csv import MARKS_NAME, ScanNames, Seed, known_spelling, read_log

FOREIGN = "foreign"
"""Stands for the checksum of a file that must be kept before it is replaced."""


@contextmanager
def replacing(alignment: Alignment, name: str) -> Iterator[None]:
    """Surround the writing of a file. If it is not as we left it, a copy is kept first."""
    path = alignment.folder / name
    expected = alignment.checksums.get(name)
    if expected and path.is_file() and (checksum := checksum_of(path)) != expected:
        copy = keep_copy(path)
        alignment.checksums[name] = checksum  # One copy will do, even if the writing fails.
        alignment.notes.append(f"{path}: is written anew. What it held is kept as {copy.name}.")
    yield
    if path.is_file():
        alignment.checksums[name] = checksum_of(path)


def take_up_edited_marks(alignment: Alignment, rescanned: Collection[int]) -> None:
    """Use the manual rows of ``marks.csv``, and report the other changes to it.

    The rows of `rescanned` sections are passed over.
    """
    path = alignment.folder / MARKS_NAME
    if not path.is_file():
        return
    checksum = checksum_of(path)
    if checksum == alignment.checksums.get(MARKS_NAME):
        return
    log = read_log(path, alignment)
    unused = log.other_changes
    scan_names = ScanNames(alignment.paths)
    for seed in log.manual:
        z = scan_names.find(seed.file)
        if z is None or z in rescanned:
            unused.append(f"hole {seed.mark} of {seed.file}")
            continue
        try:
            _place(alignment, z, seed)
        except EmgradError as error:
            unused.append(f"hole {seed.mark} of {seed.file}")
            alignment.notes.append(f"{seed.where}: {error}")
    if unused:
        alignment.notes.append(
            f"{path}: has {count_and_list(unused, 'change(s) that are not used')}. "
            "To move a mark, edit its y and x, and set its status to manual."
        )
    alignment.checksums[MARKS_NAME] = FOREIGN if unused else checksum


def _place(alignment: Alignment, z: int, seed: Seed) -> None:
    name = known_spelling(seed.mark, alignment)
    if not name:
        raise EmgradError("its mark is empty. Name the hole.")
    alignment.click(z, name, seed.y, seed.x, snapping=False)
    if z == alignment.seed:  # Its marks all have the status "seed".
        section = alignment.sections[z]
        typed = replace(section.marks[name], is_typed=True)
        alignment.sections[z] = replace(section, marks=section.marks | {name: typed})
