"""The state of one series' alignment, and what a person can do to it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import dist
from pathlib import Path
from typing import Any

import numpy as np

from .._defaults import MODEL, MOST_MARKS
from .._errors import EmgradError
from ..formats import open_scan
from ..geometry import apply_matrix, fit_matrix, is_mirrored, without_stretch
from ._hole import Fill
from ._records import ODD_SIZE, Mark, Section
from ._rescans import with_fingerprint
from ._snap import snap
from ._verdict import verdict_on

NEEDS_ATTENTION = ("failed", "proposed", "doubtful", "partial")
"""The statuses of the sections that a person should look at."""
_USUAL_RADIUS = 0.005  # of the scan's longer side, for a seed that was not measured
_LEAST_RADIUS = 2  # pixels
_UNSCALED = ("rigid", "elastic")
_SAME_CLICK = 0.05  # pixels


@dataclass
class Alignment:
    """The marks and decisions of a series of scans, from which each section's matrix follows.

    This is the work that `align_sections` and the pin-hole widget save and resume. Sections are
    counted from 0, and positions are pixels of a scan. The methods change only this object: they
    neither track nor save.

    Attributes
    ----------
    paths : sequence of pathlib.Path
        The scans, in order.
    folder : pathlib.Path
        Where the results are written.
    sections : list
        For each scan, its marks, its pieces of tissue, and what a person has said about it.
    seed : int or None
        The section in which the holes were first clicked. The others are aligned to it.
    piece_of : dict
        For the name of each hole, the piece of tissue that it is in.
    stale : list of (int, int)
        Sections to track again, each with the direction to go on in, 1 or -1.
    model : {"rigid", "similarity", "affine", "elastic"}
        How a section may be moved.
    one_piece : bool
        Whether each scan moves as a whole, even if its tissue is in several pieces.
    search_radius : float or None
        How far a hole may be from where the tissue puts it, in pixels.
    stamp : object
        Identifies the saved file as it was last read or written.
    checksums : dict
        For the name of each other file in the folder, its checksum as it was written.
    notes : list of str
        What the person has yet to be told about edited files and replaced scans.

    Examples
    --------
    >>> from pathlib import Path
    >>> from napari_emgrad.pinholes import open_alignment
    >>> alignment = open_alignment([Path("scans/1.png"), Path("scans/2.png")], Path("aligned"))
    >>> alignment.exclude(1, True)
    >>> [alignment.status(z) for z in (0, 1)]
    ['waiting', 'excluded']
    """

    paths: Sequence[Path]
    folder: Path
    sections: list[Section]
    seed: int | None = None
    piece_of: dict[str, int] = field(default_factory=dict)
    stale: list[tuple[int, int]] = field(default_factory=list)
    model: str = MODEL
    one_piece: bool = False
    search_radius: float | None = None
    stamp: Any = None
    checksums: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def seeds(self) -> dict[str, Mark]:
        """The marks of the seed section, by name."""
        return {} if self.seed is None else self.sections[self.seed].clicked

    @property
    def radius(self) -> float:
        """The mean radius of the seeds' holes, in pixels."""
        return float(np.mean([mark.radius for mark in self.seeds.values()]))

    @property
    def linear_model(self) -> str:
        """The model of the matrices. An elastic section is placed rigidly, and then bent."""
        return "rigid" if self.model in _UNSCALED else self.model

    @property
    def piece_count(self) -> int:
        """The number of pieces of tissue, which is 0 until tracking has begun."""
        return 0 if self.seed is None else len(self.sections[self.seed].pieces)

    def names_in(self, piece: int) -> list[str]:
        """List the holes that lie in one piece of tissue.

        Parameters
        ----------
        piece : int
            The piece, counted from 0.

        Returns
        -------
        list of str
            The names of the holes.
        """
        return [name for name, owner in self.piece_of.items() if owner == piece]

    def click(
        self,
        z: int,
        name: str,
        y: float,
        x: float,
        *,
        snapping: bool = True,
        status: str = "manual",
    ) -> Fill:
        """Place a mark. The first section that is clicked becomes the seed section.

        Parameters
        ----------
        z : int
            The section.
        name : str
            The hole. A new name can be given only in the seed section.
        y, x : float
            A point in or near the hole, in pixels.
        snapping : bool, default True
            Move the mark to the centre of the hole.
        status : {"manual", "seed"}, default "manual"
            The mark's status. In the seed section it is always "seed".

        Returns
        -------
        Fill
            The hole that was measured and the area that it fills. It is empty without `snapping`.
        """
        is_seed_section = self.seed in (None, z)
        if name not in self.seeds:
            self._check_new_hole(z, name, is_seed_section)
        radius = None if is_seed_section else self.seeds[name].radius
        fill = Fill()
        if snapping:
            fill = snap(self.paths[z], y, x, radius)
            y, x = fill.holes[0].centre.tolist()
            radius = fill.holes[0].radius
        radius = radius or self._usual_radius(z)

        clicked = self.sections[z].clicked
        for other, mark in clicked.items():
            if other != name and dist(mark.place or (), (y, x)) < radius:
                raise EmgradError(
                    f"{self.paths[z].name}: the click for hole {name} is in hole {other}. "
                    "Click another hole."
                )
        if name in clicked and _repeats(clicked[name], (y, x), radius, snapping):
            return fill
        if is_seed_section:
            self.seed = z
            status = "seed"
        self.sections[z] = with_fingerprint(self.sections[z], self.paths[z])
        self._change_marks(z, clicked | {name: Mark((y, x), status, radius)})
        return fill

    def _check_new_hole(self, z: int, name: str, is_seed_section: bool) -> None:
        if not is_seed_section:
            raise EmgradError(
                f"{self.paths[z].name}: hole {name} is not among those of the first clicked "
                f"section, {self.paths[self.seed or 0].name}. Click it there first."
            )
        if len(self.seeds) >= MOST_MARKS:
            raise EmgradError(f"{self.paths[z].name}: there can be at most {MOST_MARKS} holes.")

    def _usual_radius(self, z: int) -> float:
        """Guess the radius of a hole that was not measured."""
        if self.seeds:
            return self.radius
        longer_side = max(open_scan(self.paths[z]).shape[1:3])
        return max(_LEAST_RADIUS, _USUAL_RADIUS * longer_side)

    def remove(self, z: int, name: str) -> None:
        """Take a mark off.

        A clicked mark is then tracked again, and a found one stays rejected. A seed is taken off
        in every section.

        Parameters
        ----------
        z : int
            The section.
        name : str
            The hole.
        """
        section = self.sections[z]
        if z == self.seed:
            self.sections = [
                replace(other, marks=_without(other.marks, name)) for other in self.sections
            ]
        elif name not in section.clicked:
            self.sections[z] = replace(section, refused=(*section.refused, name))
        self._change_marks(z, _without(section.clicked, name))
        if not self.seeds:
            self.seed = None

    def _change_marks(self, z: int, clicked: dict[str, Mark]) -> None:
        refused = tuple(name for name in self.sections[z].refused if name not in clicked)
        self.sections[z] = replace(self.sections[z], marks=clicked, refused=refused).untracked()
        if z == self.seed:
            self.start_over()

    def start_over(self) -> None:
        """Forget what tracking has found, and keep what a person has said."""
        self.sections = [section.untracked() for section in self.sections]
        self.stale = []

    def configure(self, model: str, one_piece: bool, search_radius: float | None) -> None:
        """Change the options, and forget the tracking that they affect.

        Parameters
        ----------
        model : {"rigid", "similarity", "affine", "elastic"}
            How a section may be moved.
        one_piece : bool
            Move each scan as a whole.
        search_radius : float or None
            How far a hole may be from where the tissue puts it, in pixels. None stands for 10% of
            the tissue's diameter.
        """
        if (one_piece, search_radius) != (self.one_piece, self.search_radius):
            self.start_over()
        elif (model in _UNSCALED) != (self.model in _UNSCALED):  # another scale may fit
            for z in self.needing_attention():
                self.sections[z] = self.sections[z].untracked()
        self.model = model
        self.one_piece = one_piece
        self.search_radius = search_radius

    def exclude(self, z: int, excluded: bool) -> None:
        """Leave a section out of the volume, or bring it back.

        Parameters
        ----------
        z : int
            The section.
        excluded : bool
            Whether to leave it out.
        """
        self.sections[z] = replace(self.sections[z], excluded=excluded)

    def accept(self, z: int) -> None:
        """Accept a flagged section as it lies, if any of its tissue was placed.

        Parameters
        ----------
        z : int
            The section.
        """
        if self.status(z) in NEEDS_ATTENTION and any(self.sections[z].pieces):
            self.sections[z] = replace(self.sections[z], accepted=True)

    def turn_over(self, z: int) -> None:
        """Say that a section lies on its other side, so that it is tracked again that way.

        Parameters
        ----------
        z : int
            Any section but the seed section.
        """
        if z == self.seed:
            raise EmgradError("The first clicked section sets which side is up for the others.")
        self.sections[z] = replace(self.sections[z], face_down=not self.is_face_down(z)).untracked()

    def is_face_down(self, z: int) -> bool:
        """Tell whether a section was found to be a mirror image of the seed section.

        Parameters
        ----------
        z : int
            The section.

        Returns
        -------
        bool
            Whether its first piece is mirrored.
        """
        first = self.sections[z].piece(0)
        return first is not None and is_mirrored(first.guess)

    def fit(self, marks: dict[str, Mark], guess: np.ndarray) -> np.ndarray:
        """Fit the model's matrix that takes some marks to their seeds.

        Parameters
        ----------
        marks : dict
            Marks of one section, by name. Rejected ones are ignored.
        guess : numpy.ndarray
            A 3 x 3 matrix that supplies what the marks leave open, and the mirroring.

        Returns
        -------
        numpy.ndarray
            A 3 x 3 matrix on ``(y, x, 1)``.
        """
        return fit_matrix(*self._places_and_seeds(marks), self.linear_model, guess)

    def _places_and_seeds(self, marks: dict[str, Mark]) -> tuple[np.ndarray, np.ndarray]:
        """Return the places of the marks that hold, and those of their seeds."""
        seeds = self.seeds
        places = [(mark.place, seeds[name].place) for name, mark in marks.items() if mark.holds]
        pairs = np.array(places, float).reshape(-1, 2, 2)
        return pairs[:, 0], pairs[:, 1]

    def _marks_in(self, z: int, piece: int) -> dict[str, Mark]:
        return {name: self.sections[z].marks[name] for name in self.names_in(piece)}

    def pins(self, z: int, piece: int) -> tuple[np.ndarray, np.ndarray]:
        """List the holes that hold a piece in place.

        Parameters
        ----------
        z : int
            The section.
        piece : int
            The piece of tissue, counted from 0.

        Returns
        -------
        holes, seeds : numpy.ndarray
            Their places in this scan and in the seed section's, as rows of y and x.
        """
        return self._places_and_seeds(self._marks_in(z, piece))

    def matrix(self, z: int, piece: int) -> np.ndarray | None:
        """Work out the matrix that aligns a piece. The elastic model then bends it.

        Parameters
        ----------
        z : int
            The section.
        piece : int
            The piece of tissue, counted from 0.

        Returns
        -------
        numpy.ndarray or None
            A 3 x 3 matrix from the scan's ``(y, x, 1)`` to the seed section's, or None if the
            piece has not been placed.
        """
        record = self.sections[z].piece(piece)
        if record is None:
            return None
        if z == self.seed:
            return np.eye(3)
        guess = without_stretch(record.guess, self.linear_model, record.outline_points)
        return self.fit(self._marks_in(z, piece), guess)

    def residual(self, z: int) -> float | None:
        """Measure how far the aligned marks of a section are from their seeds.

        Parameters
        ----------
        z : int
            The section.

        Returns
        -------
        float or None
            The RMS distance in pixels, over the pieces that have at least two marks. It is None
            if there is no such piece.
        """
        distances = []
        for piece in range(len(self.sections[z].pieces)):
            places, seeds = self.pins(z, piece)
            if len(places) < 2:
                continue
            matrix = self.matrix(z, piece)
            if matrix is not None:
                distances += np.hypot(*(apply_matrix(matrix, places) - seeds).T).tolist()
        return float(np.sqrt(np.mean(np.square(distances)))) if distances else None

    def status(self, z: int) -> str:
        """Say how a section stands.

        Parameters
        ----------
        z : int
            The section.

        Returns
        -------
        str
            One of "aligned", "partial", "doubtful", "proposed", "failed", "accepted", "excluded"
            and "waiting".
        """
        return self.verdict(z)[0]

    def verdict(self, z: int) -> tuple[str, str]:
        """Say how a section stands, and why.

        Parameters
        ----------
        z : int
            The section.

        Returns
        -------
        status : str
            As from `status`.
        reason : str
            What is amiss, or an empty string.
        """
        return verdict_on(self.sections[z], self.piece_of, z == self.seed)

    def needing_attention(self) -> list[int]:
        """List the sections that a person should look at.

        Returns
        -------
        list of int
            Those that are "failed", "proposed", "doubtful" or "partial".
        """
        return [z for z in range(len(self.sections)) if self.status(z) in NEEDS_ATTENTION]


def _repeats(mark: Mark, place: tuple[float, float], radius: float, snapping: bool) -> bool:
    """Tell whether a click gives a mark again, or has snapped to a mere part of its hole."""
    is_part = snapping and radius < ODD_SIZE * mark.radius
    return dist(mark.place or (), place) < (mark.radius if is_part else _SAME_CLICK)


def _without(marks: dict[str, Mark], name: str) -> dict[str, Mark]:
    return {other: mark for other, mark in marks.items() if other != name}
