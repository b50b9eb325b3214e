"""What the pin-hole widget says: how things stand, what to do, and what its colours mean."""

from collections.abc import Iterable

from ...pinholes import STATUS_COLOURS, Alignment
from ._layers import ALIGNED, FILL_COLOUR, MARK_COLOURS, OVERLAY, QUESTIONED

NO_SCANS = "Open a folder of scans, or try File > Open Sample."
_FIRST_STEP = "Go to a good section, click near each pin hole, and press Track."
_MARK_MEANINGS = {
    "seed": "seed",
    "found": "found",
    "manual": "clicked",
    "rejected": "expected, not found",
    QUESTIONED: "questioned",
}
_OVERLAY_KEY = (
    ("#00c000", "this section"),
    ("#ff00ff", "the one before"),
    ("#999999", "both agree"),
)
_ADVICE = {
    "doubtful": "It is unclear which side is up. If the pictures match, press Y. "
    "If they are mirrored, switch Face down.",
    "proposed": "A piece is placed by its tissue alone. Look at the overlay, "
    "and press Y if it lies right.",
    "failed": "Its tissue could not be placed. Click each hole in the scan, or tick Exclude.",
    "aligned": "There is nothing to do.",
    "accepted": "You have accepted it as it lies.",
    "excluded": "It is left out. Untick Exclude to bring it back.",
    "waiting": "It is not tracked yet.",
}


def summarize(alignment: Alignment, flagged_count: int) -> str:
    """Give the next step, or say how much of a tracked alignment is still to be looked at."""
    if not alignment.seeds:
        return _FIRST_STEP
    if not alignment.piece_count:
        ringed = "1 hole is" if len(alignment.seeds) == 1 else f"{len(alignment.seeds)} holes are"
        return f"{ringed} ringed in section {alignment.seed}. If that is all, press Track."
    section_count = len(alignment.paths)
    sentences = [f"{flagged_count} of {section_count} sections need a look."]
    waiting = sum(alignment.status(z) == "waiting" for z in range(section_count))
    if waiting:
        sentences.append(f"{waiting} are not tracked yet.")
    if alignment.piece_count > 1:
        sentences.append(f"The tissue is in {alignment.piece_count} pieces.")
    return " ".join(sentences)


def describe_section(alignment: Alignment, z: int, name: str | None) -> str:
    """Give a section's file name and status, and say what to do about it or its hole `name`."""
    status = alignment.status(z)
    return f"{alignment.paths[z].name}: {status}. {_advice(alignment, z, name, status)}"


def _advice(alignment: Alignment, z: int, name: str | None, status: str) -> str:
    section = alignment.sections[z]
    if section.problem and status == "failed":
        return "The scan cannot be used. Scan the slide again, or tick Exclude."
    missing = {other: mark for other, mark in section.marks.items() if not mark.holds}
    if not missing or status not in ("partial", "proposed", "doubtful"):
        return _ADVICE.get(status, "")
    if name not in missing:
        name = next(iter(missing))
    return f"Hole {name} was not found. Click it, or press Y to accept the section as it lies."


def key_to_view(view: str) -> str:
    """Return the key to the colours on the canvas, as HTML."""
    if view == ALIGNED:
        return "To click a hole, use the close-up, or go back to the scans."
    if view == OVERLAY:
        return _key("■", _OVERLAY_KEY)
    rings = [(MARK_COLOURS[status], meaning) for status, meaning in _MARK_MEANINGS.items()]
    return f"{_key('◉', rings)} {_key('■', [(FILL_COLOUR, 'area of the last click')])}"


def key_to_statuses(statuses: Iterable[str]) -> str:
    """Return the key to the colours of those statuses that occur, as HTML."""
    present = set(statuses)
    return _key("■", [(colour, name) for name, colour in STATUS_COLOURS.items() if name in present])


def _key(symbol: str, entries: Iterable[tuple[str, str]]) -> str:
    """Join the entries so that a line breaks only between them."""
    return " ".join(
        f'<span style="color:{colour}">{symbol}</span>&nbsp;{text.replace(" ", "&nbsp;")}&nbsp;'
        for colour, text in entries
    )
