"""What is known about an aligned series. All else, such as each status, is derived from this."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from .._defaults import STACK_MODELS
from ..geometry import Warp

Role = Literal["joined", "blank", "lost", "unmatched", "excluded"]


@dataclass(frozen=True)
class Section:
    """What was measured on one section. Only one that is joined takes part in the solution."""

    role: Role = "joined"
    score: float = 0.0
    """That of the search, for what ties it to the sections before it."""
    agreement: float = 0.0
    """The share of its blocks that agree on how it lies against those, from 0 for chance to 1."""
    correlations: tuple[float, ...] = (0.0, 0.0)
    """With the joined section before it, and with the one before that."""
    residual: float | None = None
    is_ambiguous: bool = False
    """Whether it would fit about as well at another angle, or turned over."""
    damage: str = ""
    """Either "folded", "dirty" or nothing."""
    is_set_by_hand: bool = False


@dataclass(frozen=True)
class Alignment:
    """The warps of a series, and the evidence for them."""

    model: str
    warps: list[Warp | None]
    """An excluded section has none."""
    shape: tuple[int, int]
    sections: list[Section]
    is_steadied: bool = False
    """Whether the sections were taken for block faces, whose slow movement is the tissue's."""
    reason: str = ""
    """Why the model was chosen, if the user left that open."""

    @property
    def is_idle(self) -> bool:
        """Whether it leaves every section where it is."""
        return all(
            warp is not None and warp.offsets is None and np.array_equal(warp.matrix, np.eye(2, 3))
            for warp in self.warps
        )

    @property
    def joined(self) -> list[int]:
        return [z for z, section in enumerate(self.sections) if section.role == "joined"]

    def partner_of(self, z: int) -> int | None:
        """Return the last joined section before `z`, or else the first one after it."""
        others = (*range(z - 1, -1, -1), *range(z + 1, len(self.sections)))
        return next((other for other in others if self.sections[other].role == "joined"), None)

    def details(self) -> dict[str, Any]:
        """Return all but the geometry, as JSON can hold it."""
        sections = [asdict(section) for section in self.sections]
        return {"model": self.model, "is_steadied": self.is_steadied, "sections": sections}

    @classmethod
    def restored(
        cls, warps: list[Warp | None], shape: tuple[int, int], details: dict[str, Any]
    ) -> "Alignment":
        """Undo `details`. Raises KeyError, TypeError or ValueError if they are damaged."""
        sections = [_restored_section(**stored) for stored in details["sections"]]
        is_excluded = [section.role == "excluded" for section in sections]
        if details["model"] not in STACK_MODELS or is_excluded != [warp is None for warp in warps]:
            raise ValueError("its record does not fit its transforms")
        return cls(details["model"], warps, shape, sections, bool(details["is_steadied"]))


def _restored_section(**stored: Any) -> Section:
    section = Section(**stored)
    if section.role not in get_args(Role) or section.damage not in ("", "folded", "dirty"):
        raise ValueError("a section has an unknown status")
    nearer, further = map(float, section.correlations)
    return replace(
        section,
        score=float(section.score),
        agreement=float(section.agreement),
        correlations=(nearer, further),
        residual=None if section.residual is None else float(section.residual),
    )
