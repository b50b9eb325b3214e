"""Says how a section stands, and why."""

from ._records import Section


def verdict_on(section: Section, piece_of: dict[str, int], is_seed: bool) -> tuple[str, str]:
    """Return a section's status, and what is amiss. `piece_of` gives the piece of each hole."""
    if section.excluded:
        return "excluded", ""
    if not section.pieces:
        return "waiting", ""
    rejections = [
        f"hole {name}: {mark.reason}" for name, mark in section.marks.items() if not mark.holds
    ]
    loose = [] if is_seed else _loose_pieces(section, piece_of)
    holeless = [
        f"piece {piece + 1} "
        + ("has no hole, and fits doubtfully" if section.pieces[piece] else "was not found")
        for piece in loose
        if piece not in piece_of.values()
    ]
    doubts = [piece.doubt for piece in section.pieces if piece and piece.doubt]
    reason = section.problem or "; ".join(dict.fromkeys(rejections + holeless + doubts))
    if section.accepted:
        return "accepted", reason
    if not all(section.pieces):
        return "failed", reason
    if loose:
        return "proposed", reason
    if doubts:
        return "doubtful", reason
    if rejections:
        return "partial", reason
    return "aligned", reason


def _loose_pieces(section: Section, piece_of: dict[str, int]) -> list[int]:
    """List the pieces that nothing holds in place. Firm tissue holds one that has no pin."""
    pinned = {piece_of.get(name) for name, mark in section.marks.items() if mark.holds}
    firm = {piece for piece, record in enumerate(section.pieces) if record and record.is_firm}
    held = pinned | (firm - set(piece_of.values()))
    return [piece for piece in range(len(section.pieces)) if piece not in held]
