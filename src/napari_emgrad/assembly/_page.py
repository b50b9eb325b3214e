"""The report: one HTML page that needs no other file, and runs no script."""

import platform
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from html import escape
from importlib.metadata import version

import numpy as np
import pandas as pd

from .. import __version__
from .._units import count_and_list, format_shape
from ..geometry import range_about, whole_slices
from ..volume import VolumeData
from ._choices import Choices, Decision
from ._findings import EXPLANATIONS, sections_by_finding, verdict
from ._methods import methods
from ._pictures import Limits, image_tag, limits_of, plot_tag
from ._survey import Survey

_MOST_THUMBNAILS = 48
_THUMBNAIL_SIDE = 200
_MOST_REMARKS = 60
_SIDE_VIEW_HEIGHTS = (120, 420)  # pixels
_LIBRARIES = ("numpy", "scipy", "numba", "tifffile", "zarr")
_PLOTS = {
    "Seam mismatch, in pixels": {
        "registered": "seam_mismatch",
        "as listed": "seam_mismatch_before",
    },
    "Alignment residual against the section before, in pixels": {"": "residual"},
    "Strain, as a share": {"": "strain"},
    "Flicker removed, in grey levels": {
        "brightness": "brightness_removed",
        "patches and bands": "unevenness_removed",
    },
    "Sharpness, as fine over coarse detail": {"": "sharpness"},
}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; overflow-wrap: anywhere }
body { max-width: 960px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.5em }
h2 { font-size: 1.15em; margin-top: 2em }
figure { margin: 0 0 1em }
td, th { text-align: left; vertical-align: top; padding: .2em 1em .2em 0 }
th { white-space: nowrap }
.hint { color: #666 }
.verdict { font-size: 1.2em; padding: .7em 1em }
.verdict { border-left: 6px solid #2e7d32; background: #edf6ed }
.verdict.warns { border-color: #d9730d; background: #fdf3e7 }
.cards { display: grid; grid-template-columns: repeat(auto-fill, minmax(300px, 1fr)); gap: 1em }
.cards img { width: 48%; height: 150px; object-fit: contain; background: #000; margin-right: 2% }
.side img { width: 100%; height: 100%; image-rendering: pixelated }
svg text { font-size: 12px; fill: #666; text-anchor: middle }
svg text.y { text-anchor: end }
polyline { fill: none; stroke-width: 1.2 }
.grid { stroke: #ddd }
.flag { stroke: #f7c999; stroke-width: 4 }
"""


@dataclass(frozen=True)
class Report:
    """All that the page shows."""

    name: str
    source: str
    written: VolumeData
    """The output, or one channel of it."""
    table: pd.DataFrame
    survey: Survey
    decisions: Sequence[Decision]
    chosen: Choices
    remarks: Sequence[str]

    def encode(self) -> bytes:
        limits = limits_of(self.survey.after)
        kind = "verdict warns" if self.table["needs_a_look"].any() else "verdict"
        page = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width">',
            f"<title>{escape(self.name)}</title><style>{_STYLE}</style>",
            f"<h1>{escape(self.name)}</h1>",
            f'<p class="{kind}">{escape(verdict(self.table))}</p>',
            self._sections_to_look_at(limits),
            self._side_views(limits),
            self._plots(),
            self._settings(),
            self._methods(),
            "</html>",
        ]
        return "\n".join(page).encode("utf-8", "backslashreplace")

    def _sections_to_look_at(self, limits: Limits) -> str:
        by_finding = sections_by_finding(self.table)
        if not by_finding:
            middle = self._card(len(self.table) // 2, "in the middle of the stack", limits)
            return f'<div class="cards">{middle}</div>'
        lines = [
            count_and_list(sections, f"section(s) {EXPLANATIONS[finding]}")
            for finding, sections in by_finding.items()
        ]
        flagged = self.table[self.table["needs_a_look"]]
        # Each kind of finding gets its turn, so that a common one does not hide the others.
        turns = flagged.groupby("findings").cumcount().sort_values(kind="stable")
        shown = sorted(turns.index[:_MOST_THUMBNAILS])
        cards = [self._card(z, self.table["findings"][z], limits) for z in shown]
        hint = "Each is shown whole, and its middle at full resolution."
        if len(shown) < len(flagged):
            hint += f" These are {len(shown)} of them. The CSV file beside this page lists all."
        return (
            f"<h2>Sections that need a look</h2>{_list(lines)}"
            f'<p class="hint">{hint}</p><div class="cards">{"".join(cards)}</div>'
        )

    def _card(self, z: int, finding: str, limits: Limits) -> str:
        row = self.table.iloc[z]
        finest = self.written.levels[0].source
        coarsest = next(
            level.source for level in reversed(self.written.levels) if level.factor[0] == 1
        )
        middle = [range_about(size / 2, _THUMBNAIL_SIDE, size) for size in finest.shape[1:3]]
        whole = coarsest.read(whole_slices(coarsest.shape, z, z + 1))[0]
        file = f'<br><span class="hint">{escape(row["file"])}</span>' if "file" in row else ""
        return (
            f"<figure>{image_tag(whole, limits, 'The whole section', _THUMBNAIL_SIDE)}"
            f"{image_tag(finest.read((slice(z, z + 1), *middle))[0], limits, 'Its middle')}"
            f"<figcaption><b>Section {row['section']}</b>: {escape(finding)}{file}</figcaption>"
            "</figure>"
        )

    def _side_views(self, limits: Limits) -> str:
        survey = self.survey
        height = int(np.clip(5 * len(survey.after), *_SIDE_VIEW_HEIGHTS))
        hint = "A cut through the middle, with the first section at the top."
        if survey.stride > 1:
            hint += f" One section in {survey.stride} is shown."
        figures = []
        for title, view in (("Before", survey.before), ("After", survey.after)):
            picture = image_tag(view, limits, f"The side view {title.lower()}")
            figures.append(
                f"<figure><figcaption><b>{title}</b></figcaption>"
                f'<div class="side" style="height:{height}px">{picture}</div></figure>'
            )
        return f'<h2>Side views</h2><p class="hint">{hint}</p>{"".join(figures)}'

    def _plots(self) -> str:
        table = self.table
        plots = [
            plot_tag(
                title,
                table["section"].to_numpy(),
                {name: table[column].to_numpy(float) for name, column in columns.items()},
                table["needs_a_look"].to_numpy(),
            )
            for title, columns in _PLOTS.items()
            if set(columns.values()) <= set(table.columns)
        ]
        hint = "Orange marks those that need a look. The CSV file beside this page has the figures."
        return f'<h2>Section by section</h2><p class="hint">{hint}</p>{"".join(plots)}'

    def _settings(self) -> str:
        source = self.written.source
        libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
        facts = [
            *(str(decision).split(": ", 1) for decision in self.decisions),
            *(
                (name, str(value))
                for name, value in self.chosen.of("channel", "sections", "box").items()
                if value
            ),
            ("input", self.source),
            ("output", f"{self.written.format}, {format_shape(source.shape)} {source.dtype}"),
            ("made", f"{date.today()} by napari-emgrad {__version__}"),
            ("with", f"Python {platform.python_version()}, {libraries}"),
        ]
        rows = "".join(f"<tr><th>{escape(name)}<td>{escape(text)}" for name, text in facts)
        remarks = list(self.remarks[:_MOST_REMARKS])
        if len(self.remarks) > _MOST_REMARKS:
            remarks.append(f"There are {len(self.remarks) - _MOST_REMARKS} more remarks.")
        return f"<h2>What was done, and why</h2><table>{rows}</table>{_list(remarks)}"

    def _methods(self) -> str:
        text, references = methods(self.chosen, self.written)
        return f"<h2>For a paper's methods</h2><p>{escape(text)}</p>{_list(references)}"


def _list(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}' for line in lines)}</ul>"
