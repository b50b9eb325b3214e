"""What is known of each section.

The records never change, so any thread may read them. Their fields are keys in ``alignment.json``.
"""

from dataclasses import dataclass, field, replace

import numpy as np

CLICKED = ("seed", "manual")
"""The statuses of the marks that a person has placed."""
STATUSES = (*CLICKED, "found", "rejected")
ODD_SIZE = 0.75
"""A seed whose radius is less than this share of the others' may be only a part of its hole."""
SEVERAL_SECTIONS = "several sections on the slide"
"""The problem of a scan that must be split before it can be tracked."""
SPLIT_ADVICE = (
    "shows several sections, and holes are not tracked on such slides. Split them into a series "
    "first, with Split slides or emgrad align --split."
)


@dataclass(frozen=True)
class Mark:
    """Where one pin's hole is in one section, or why it was not found there."""

    place: tuple[float, float] | None
    """The hole's centre. For a rejected mark it is where the hole was expected, if known."""
    status: str
    """One of the `STATUSES`."""
    radius: float
    confidence: float = 1.0
    reason: str = ""
    missed: int = 0
    """The number of sections since the hole was last found."""
    is_typed: bool = False
    """Whether it was typed into the log, so that a table of seeds does not move it back."""

    @property
    def holds(self) -> bool:
        """Whether the section is aligned by this mark."""
        return self.status != "rejected"


@dataclass(frozen=True)
class TissuePiece:
    """How one piece of tissue lies in one section."""

    matrix: tuple[float, ...]
    """Two rows of the matrix to the common frame. It supplies what the marks leave open."""
    outline: tuple[float, ...]
    """The y and x, in turn, of points round the tissue."""
    spread: tuple[float, ...]
    """The fields of the `ExpectedMisfit` that had been learnt by this section."""
    doubt: str = ""
    """Why even its marks do not settle how it lies."""
    is_firm: bool = False
    """Whether its tissue alone places it with confidence."""

    @property
    def guess(self) -> np.ndarray:
        """The whole 3 x 3 `matrix`."""
        return np.array([*self.matrix, 0, 0, 1]).reshape(3, 3)

    @property
    def outline_points(self) -> np.ndarray:
        """The `outline` as rows of y and x."""
        return np.reshape(self.outline, (-1, 2))


@dataclass(frozen=True)
class Section:
    """The result of tracking one section, and what a person has said about it."""

    marks: dict[str, Mark] = field(default_factory=dict)
    """By the name of the hole."""
    pieces: tuple[TissuePiece | None, ...] = ()
    """Empty until the section has been tracked. A piece that was not found is None."""
    size: tuple[int, ...] = ()
    """The height and width of the scan."""
    length: int = 0
    """The size of the file in bytes."""
    checksum: str = ""
    """That of the file, to notice a new scan under the same name."""
    times: tuple[int, ...] = ()
    """Those of the file when its checksum was taken."""
    problem: str = ""
    """Why the scan could not be used."""
    excluded: bool = False
    accepted: bool = False
    face_down: bool | None = None
    """None unless a person has said which side is up."""
    refused: tuple[str, ...] = ()
    """The marks that a person has taken off."""

    @property
    def clicked(self) -> dict[str, Mark]:
        """The marks that a person has placed."""
        return {name: mark for name, mark in self.marks.items() if mark.status in CLICKED}

    @property
    def is_waiting(self) -> bool:
        """Whether the section has yet to be tracked."""
        return not self.pieces and not self.excluded

    def piece(self, index: int) -> TissuePiece | None:
        """Return one piece, or None if it was not found or the section has not been tracked."""
        return self.pieces[index] if self.pieces else None

    def untracked(self) -> "Section":
        """Return the section without what tracking has found."""
        return replace(self, marks=self.clicked, pieces=(), problem="", accepted=False)
