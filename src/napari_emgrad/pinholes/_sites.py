"""Gives each piece a site of its own, and notices when a slide has more sections than one."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ._follow import Outcome

_FORBIDDEN = -1e6
_CLEAR_LEAD = 3.5  # log odds
_CLOSE_FIT = 0.7  # in correlation
_AS_ALIKE = 0.15  # in correlation


def share_out(options: list[list[Outcome]]) -> list[Outcome | None]:
    """Choose one of each piece's outcomes, or None, so that no two lie on the same tissue.

    A brain's halves are alike, so each alone might well prefer the other's place.
    """
    sites: list[Outcome] = []
    at_site: dict[tuple[int, int], Outcome] = {}
    for piece, outcomes in enumerate(options):
        for outcome in outcomes:
            same = (i for i, site in enumerate(sites) if site.shares_site_with(outcome))
            site = next(same, len(sites))
            if site == len(sites):
                sites.append(outcome)
            at_site.setdefault((piece, site), outcome)
    # The further columns stand for a piece that is missing.
    weights = np.full((len(options), len(sites) + len(options)), _FORBIDDEN)
    weights[:, len(sites) :] = min([0, *(outcome.weight - 1 for outcome in at_site.values())])
    for pair, outcome in at_site.items():
        weights[pair] = outcome.weight

    pieces, columns = linear_sum_assignment(weights, maximize=True)
    chosen: list[Outcome | None] = []
    for pair in zip(pieces.tolist(), columns.tolist(), strict=True):
        without = weights.copy()
        without[pair] = _FORBIDDEN
        second_best = without[linear_sum_assignment(without, maximize=True)].sum()
        is_clear = weights[pieces, columns].sum() - second_best >= _CLEAR_LEAD
        found = at_site.get(pair)
        chosen.append(found if is_clear or not found else replace(found, is_firm=False))
    return chosen


def has_spare_section(options: list[list[Outcome]], chosen: list[Outcome | None]) -> bool:
    """Tell whether a piece would fit about as well on tissue that no piece has taken."""
    taken = {outcome.island for outcome in chosen if outcome}
    for own, others in zip(chosen, options, strict=True):
        if own is None or not own.marks:
            continue
        least = max(own.correlation - _AS_ALIKE, _CLOSE_FIT)
        for other in others:
            # With a piece missing, the spare tissue may be that piece. Then only holes tell.
            is_alike = all(chosen) and other.correlation > least
            if other.island not in taken and (other.suspects or is_alike):
                return True
    return False
