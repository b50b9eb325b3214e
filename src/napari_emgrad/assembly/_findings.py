"""Gathers the figures of all steps into one table, and picks the sections that need a look."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..alignment import HIGH_STRAIN, MEANINGS
from ._survey import Survey

_NEARBY = 11  # sections, whose median is what is usual
_EMPTY_PATCH = 0.3  # of the usual coarse detail
_BLURRED = 0.78  # of the usual sharpness
_BLURRED_PATCH = 0.55
_BAD_SEAM_PIXELS = 2.0
_HARMLESS = ("face down", "set by hand", "excluded")

EXPLANATIONS = {
    **MEANINGS,
    "out of focus": "out of focus (less fine detail than its neighbours)",
    "partly out of focus": "partly out of focus",
    "open seams": f"open at its seams (by over {_BAD_SEAM_PIXELS:g} px)",
    "unplaced tiles": "not fully registered (more tiles than usual could not be placed)",
    "strained": f"strained (by over {HIGH_STRAIN:.0%})",
}
"""Each finding, as words that follow "The section is"."""


def section_table(
    numbers: Sequence[int], files: Sequence[str], figures: Mapping[str, list[Any]], survey: Survey
) -> pd.DataFrame:
    """Return a row for each section. `figures` are the columns that the steps have measured."""
    table = pd.DataFrame({"section": numbers})
    if any(files):
        table["file"] = files
    for name, values in figures.items():
        if name != "alignment":
            table[name] = np.array(values, float)
    table["sharpness"], found = _focus(survey)
    if "seam_mismatch" in table:
        found["open seams"] = table["seam_mismatch"] > _BAD_SEAM_PIXELS
        unplaced = table["unplaced_tiles"] = table["unplaced_tiles"].astype(int)
        found["unplaced tiles"] = unplaced > _usual(unplaced.to_numpy(float))
    if "strain" in table:
        found["strained"] = table["strain"] > HIGH_STRAIN

    of_alignment = figures.get("alignment") or [[]] * len(table)
    findings = [
        _most_telling([*(name for name, is_found in found.items() if is_found[z]), *aligned])
        for z, aligned in enumerate(of_alignment)
    ]
    table.insert(1, "needs_a_look", [not set(each) <= set(_HARMLESS) for each in findings])
    table.insert(2, "findings", [", ".join(each) for each in findings])
    return table


def _most_telling(findings: list[str]) -> list[str]:
    """A section without tissue fails in many ways, which need not all be listed."""
    for cause in ("excluded", "lost", "blank"):
        if cause in findings:
            return [cause]
    return findings


def _focus(survey: Survey) -> tuple[np.ndarray, dict[str, Any]]:
    """Return each section's sharpness, and which are blank or blurred.

    A patch is compared with the same place in the sections nearby, which show the same tissue.
    """
    with warnings.catch_warnings(), np.errstate(invalid="ignore", divide="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # for sections without any patch
        richest = np.nanmax(survey.coarse, axis=1)
        usual_richest = _usual(richest)
        has_tissue = survey.coarse > _EMPTY_PATCH * usual_richest[:, np.newaxis]
        of_patches = np.where(has_tissue, survey.fine / survey.coarse, np.nan)
        against_usual = of_patches / _usual(of_patches)
        is_blurred = np.nanmedian(against_usual, axis=1) < _BLURRED
        found = {
            "blank": richest < _EMPTY_PATCH * usual_richest,
            "out of focus": is_blurred,
            "partly out of focus": (against_usual < _BLURRED_PATCH).any(axis=1) & ~is_blurred,
        }
        return np.nanmedian(of_patches, axis=1), found


def _usual(values: np.ndarray) -> np.ndarray:
    """Return the median of the sections nearby, for each column."""
    medians = pd.DataFrame(values).rolling(_NEARBY, center=True, min_periods=1).median()
    return medians.to_numpy().reshape(values.shape)


def verdict(table: pd.DataFrame) -> str:
    """Say in a sentence whether the volume is ready."""
    count = int(table["needs_a_look"].sum())
    if not count:
        return f"Nothing unusual was found in the {len(table)} section(s)."
    if 2 * count > len(table):
        return f"Do not use this volume unchecked: {count} of {len(table)} sections need a look."
    return f"{count} of {len(table)} sections need{'s' if count == 1 else ''} a look."


def sections_by_finding(table: pd.DataFrame) -> dict[str, list[int]]:
    """Return the sections that need a look, by what was found in them."""
    sections: dict[str, list[int]] = {}
    for row in table[table["needs_a_look"]].itertuples():
        for finding in row.findings.split(", "):
            sections.setdefault(finding, []).append(row.section)
    return sections
