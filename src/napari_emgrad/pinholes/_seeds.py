"""Questions a seed whose hole is much smaller than the others, as when a bubble crosses it."""

from dataclasses import replace

import numpy as np

from .._errors import EmgradError
from ._alignment import Alignment
from ._records import ODD_SIZE
from ._snap import snap


def question_seeds(alignment: Alignment) -> None:
    """Measure each odd seed again at the size of the others, and leave a note either way."""
    assert alignment.seed is not None
    path = alignment.paths[alignment.seed]
    seeds = alignment.seeds
    for name, mark in seeds.items():
        others = [other.radius for key, other in seeds.items() if key != name]
        usual = float(np.median(others or [mark.radius]))
        if mark.place is None or mark.is_typed or mark.radius >= ODD_SIZE * usual:
            continue
        note = f"{path}: hole {name} has a radius of {mark.radius:.1f} pixels, beside {usual:.1f}."
        try:
            hole = snap(path, *mark.place, usual).holes[0]
        except EmgradError:
            hole = None
        if (
            hole
            and hole.radius >= ODD_SIZE * usual
            and hole.distance_to(np.array(mark.place)) < usual
        ):
            section = alignment.sections[alignment.seed]
            whole = replace(mark, place=tuple(hole.centre.tolist()), radius=hole.radius)
            alignment.sections[alignment.seed] = replace(
                section, marks=section.marks | {name: whole}
            )
            alignment.notes.append(f"{note} It was centred again on its outer rim. Check it.")
        else:
            advice = "Unless its pin was thinner, start from a section in which it is whole."
            alignment.notes.append(f"{note} {advice}")
