"""Says what became of each section, as a table and in words."""

from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._units import count_and_list
from ..geometry import Warp, is_mirrored
from ._record import Alignment, Section

if TYPE_CHECKING:
    import pandas as pd

WEAK_CONFIDENCE = 0.5
"""A link with less confidence may be wrong."""

_CHANCE_SCORE = 5.0
_SCORE_RANGE = 6.0
_MOST_FROM_THE_SEARCH = 0.7  # Only blocks that agree can make a link certain.
_FULL_AGREEMENT = 0.7
_NEARBY = 5  # sections on each side, which show what is usual
_DOUBLED_CHANGE = 0.35  # of the usual, where change is one less the correlation
_GAP_RESIDUAL = 1.4  # times the usual
_LEAST_GAP_RESIDUAL = 0.5  # pixels
HIGH_STRAIN = 0.08

MEANINGS = {
    "weak": "weak (the link may be wrong)",
    "unmatched": "unmatched (only moved along)",
    "ambiguous": "ambiguous (as good a fit turned round, or face down)",
    "blank": "blank",
    "lost": "lost (without any pixels)",
    "excluded": "excluded",
    "set by hand": "set by hand",
    "folded": "folded",
    "dirty": "dirty",
    "doubled": "doubled (nearly a copy of the one before)",
    "after a gap": "after a gap (unlike the one before)",
    "face down": "face down (now turned over)",
}


@dataclass(frozen=True)
class Row:
    """The report on one section."""

    section: int
    status: str
    """The first of `findings`, or else "aligned"."""
    confidence: float
    residual: float
    strain: float
    linked_to: int | None
    findings: tuple[str, ...]
    """All that is unusual about it, the most serious first."""

    @property
    def needs_a_look(self) -> bool:
        return self.status in ("weak", "unmatched", "ambiguous")

    @property
    def is_trusted(self) -> bool:
        return not self.needs_a_look and self.status not in ("blank", "lost", "excluded")


def report_rows(alignment: Alignment) -> list[Row]:
    """Return a row for each section."""
    joined = alignment.joined
    index_of = {z: index for index, z in enumerate(joined)}
    linked = [alignment.sections[z] for z in joined]
    rows = []
    for z, (section, warp) in enumerate(zip(alignment.sections, alignment.warps, strict=True)):
        if z not in index_of or warp is None:
            rows.append(Row(z, section.role, 0.0, np.nan, 0.0, None, (section.role,)))
            continue
        index = index_of[z]
        before = joined[index - 1] if index else None
        is_alone = len(linked) == 1 and len(alignment.sections) > 1
        confidence = float(not is_alone) if before is None else _confidence(section)
        nearby = linked[max(index - _NEARBY, 1) : index] + linked[index + 1 : index + 1 + _NEARBY]
        # Beside a section that fits nothing, a poor likeness has its explanation.
        is_next = before == z - 1 and min(confidence, rows[-1].confidence) >= WEAK_CONFIDENCE
        applies = {
            "weak": before is not None and confidence < WEAK_CONFIDENCE,
            "unmatched": is_alone,
            "ambiguous": section.is_ambiguous,
            "set by hand": section.is_set_by_hand,
            section.damage: bool(section.damage),
            "doubled": before is not None and _is_doubled(section, nearby),
            "after a gap": is_next and _follows_gap(section, nearby),
            "face down": is_mirrored(warp.matrix),
        }
        findings = tuple(finding for finding, is_found in applies.items() if is_found)
        status = findings[0] if findings else "aligned"
        residual = 0.0 if before is None else section.residual
        residual = np.nan if residual is None else residual
        rows.append(Row(z, status, confidence, residual, strain_of(warp), before, findings))
    return rows


def _confidence(section: Section) -> float:
    """Combine the two kinds of evidence, either of which can vouch for a link."""
    if section.is_set_by_hand:
        return 1.0
    of_search = np.clip((section.score - _CHANCE_SCORE) / _SCORE_RANGE, 0, _MOST_FROM_THE_SEARCH)
    of_blocks = min(section.agreement / _FULL_AGREEMENT, 1)
    return round(float(1 - (1 - of_search) * (1 - of_blocks)), 3)


def _is_doubled(section: Section, nearby: list[Section]) -> bool:
    if len(nearby) < 2:
        return False
    usual_change = 1 - np.median([other.correlations[0] for other in nearby])
    return bool(1 - section.correlations[0] < _DOUBLED_CHANGE * usual_change - 0.01)


def _follows_gap(section: Section, nearby: list[Section]) -> bool:
    """Whether it is only as like its neighbour as sections two apart usually are."""
    residuals = [other.residual for other in nearby if other.residual is not None]
    if len(residuals) < 3 or section.residual is None or section.damage:
        return False
    if section.residual < max(_GAP_RESIDUAL * np.median(residuals), _LEAST_GAP_RESIDUAL):
        return False
    one_apart, two_apart = np.median([other.correlations for other in nearby], axis=0)
    return bool(section.correlations[0] < (one_apart + two_apart) / 2)


def strain_of(warp: Warp) -> float:
    """Return the median over a section of its largest local stretch or squeeze."""
    slopes = warp.matrix[:, :2]
    if warp.offsets is not None:
        bending = np.stack(np.gradient(warp.offsets, warp.grid[2], axis=(0, 1)), axis=-1)
        slopes = (np.eye(2) + bending) @ slopes
    a, b, c, d = slopes.reshape(-1, 4).T
    turning, mirroring = np.hypot(a + d, b - c) / 2, np.hypot(a - d, b + c) / 2
    # These are the two singular values.
    stretches = np.array([turning + mirroring, abs(turning - mirroring)])
    return round(float(np.median(abs(stretches - 1).max(axis=0))), 5)


def describe_section(row: Row) -> str:
    """Put a row into a sentence or two."""
    meanings = "; ".join(MEANINGS[finding] for finding in row.findings) or "aligned"
    text = f"Section {row.section} is {meanings}."
    if row.linked_to is not None:
        text += f" Against section {row.linked_to}, the confidence is {row.confidence:.2f}"
        text += f" and the residual {row.residual:.1f} px." if np.isfinite(row.residual) else "."
    if row.strain:
        text += f" Its strain is {row.strain:.1%}."
    return text


def report_table(rows: list[Row]) -> "pd.DataFrame":
    import pandas as pd  # It is slow to import.

    table = pd.DataFrame(rows)
    table["linked_to"] = table["linked_to"].astype("Int64")
    table["findings"] = table["findings"].map(", ".join)
    return table


def summary(alignment: Alignment, rows: list[Row]) -> str:
    """Describe the result in a few lines, which name every section that is unusual."""
    sections_with = defaultdict(list)
    for row in rows:
        for finding in row.findings:
            sections_with[finding].append(row.section)
    joined = [rows[z] for z in alignment.joined]
    trusted = [row for row in joined if row.is_trusted]
    first_line = f"Aligned {len(trusted)} of {len(rows)} sections with confidence."
    residuals = [row.residual for row in trusted if row.linked_to is not None and row.residual >= 0]
    if residuals:
        first_line += f" The median residual is {np.median(residuals):.1f} px."
    strain = float(np.median([row.strain for row in joined] or [0]))
    if alignment.model in ("affine", "elastic"):
        first_line += f" The median strain is {strain:.1%}."

    lines = [first_line]
    for finding, meaning in MEANINGS.items():
        if sections_with[finding]:
            lines.append(count_and_list(sections_with[finding], f"section(s) {meaning}"))
    if strained := [row.section for row in rows if row.strain > HIGH_STRAIN]:
        lines.append(count_and_list(strained, f"section(s) strained by over {HIGH_STRAIN:.0%}"))
    if alignment.model == "shift" and 2 * len(trusted) < len(rows):
        lines.append("If the sections are turned, choose the model rigid.")
    if alignment.is_steadied:
        lines.append("The sections only jitter, so their slow movement was left as the tissue's.")
    return "\n".join(lines)
