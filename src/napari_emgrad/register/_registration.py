"""The result of `register_archive`, and the words in which it is reported."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from .._units import count_and_list
from ._tally import Tally

if TYPE_CHECKING:
    import pandas as pd

_ADVICE_ON_FAILURES = (
    "If the overlaps are not just empty, check the layout with --columns, --snake, --flip, "
    "--swap-axes and --overlap, or raise --max-shift in emgrad register."
)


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
        How far the tissue still jumps at the seams: the root mean square in pixels, over small
        blocks that were kept out of the fit.
    matches : int
        The number of overlaps that were matched and kept.
    rejected : int
        The number of matches that were dropped for disagreeing with the others.
    failed : int
        The number of overlaps in which no match was found.
    loose_groups : int
        The number of groups of matched tiles that are not joined to the rest of their section.
    lens : pathlib.Path or None
        The file of the lens that was estimated, which can be given for another acquisition.
    flat_field : pathlib.Path or None
        The same for the flat field.
    notes : tuple of str
        What else was found, and what would help.
    tally : Tally
        The measurements behind `seams` and the summary. The function supplies this.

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
    failed: int = 0
    loose_groups: int = 0
    lens: Path | None = None
    flat_field: Path | None = None
    notes: tuple[str, ...] = ()
    tally: Tally = field(default_factory=Tally, repr=False, compare=False)

    @property
    def seams(self) -> "pd.DataFrame":
        """A row for each pair of neighbours, with its ``section``, ``first`` and ``second`` tile.

        ``status`` is "matched", "failed", "rejected", or "touching" for tiles that do not overlap.
        ``before`` and ``after`` are its misfit in pixels, as listed and as registered.
        """
        import pandas as pd  # It is slow to import.

        rows = [
            (seam.sections[0], seam.first, seam.second, seam.status, seam.before, seam.after)
            for seam in self.tally.seams
        ]
        return pd.DataFrame(
            rows, columns=["section", "first", "second", "status", "before", "after"]
        )

    def __str__(self) -> str:
        overlaps = self.matches + self.failed + self.rejected
        lines = [
            f"{self.matches} of {overlaps} overlaps agree; {self.failed} failed to match, and "
            f"{self.rejected} rejected."
        ]
        before, after = self.tally.before.median_and_95(), self.tally.after.median_and_95()
        if before and after:
            lines.append(
                f"The seams are off by {after[0]:.2f} px in the median, and 95% by under "
                f"{after[1]:.2f} px. Before, it was {before[0]:.2f} and {before[1]:.2f} px."
            )
        if touching := sum(seam.status == "touching" for seam in self.tally.seams):
            lines.append(f"{touching} pair(s) of tiles do not overlap, so they were not compared.")
        if self.loose_groups:
            description = (
                f"section(s) have {self.loose_groups} group(s) of tiles that are not joined"
            )
            lines.append(count_and_list(sorted(self.tally.loose_groups), description))
        if self.unmatched:
            lines.append(count_and_list(self.unmatched, "tile(s) keep their stage position"))
        if self.loose_groups or self.failed > self.matches:
            lines.append(_ADVICE_ON_FAILURES)
        if self.unaligned:
            description = "section(s) could not be aligned to the one before"
            lines.append(count_and_list(self.unaligned, description))
        files = {"lens": self.lens, "flat field": self.flat_field}
        saved = [f"The {name} is saved in {file}." for name, file in files.items() if file]
        return "\n".join([*lines, *self.notes, *saved])
