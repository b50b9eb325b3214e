"""Turns the progress of each stage into that of the whole job."""

import re

from ..jobs import Progress, StageOfWholeJob

_STEPS_OF_THE_BAR = 10_000
_COUNTED = re.compile(r"(Part|Pass) (\d+) of (\d+)")

# The stages of each step in their order, with the share of its time that each usually takes.
_STAGES = {
    "registering": {"Matching": 0.7, "Solving": 0.1, "Measuring": 0.05, "Comparing": 0.15},
    "aligning": {"Reducing": 0.25, "Search": 0.15, "Trying": 0.0, "Pass": 0.55, "Inspecting": 0.05},
    "deflickering": {"Reading": 0.7, "Bridging gaps": 0.1, "Finding flicker": 0.2},
    "writing": {"Writing level": 0.0, "Writing": 0.95, "Saving to disk": 0.05},
    "reporting": {"Surveying": 1.0},
}


class WholeProgress:
    """A progress callback for all steps, which reports to the user's as one bar.

    `seconds` is a guess at what each step will take. Only their ratios matter.
    """

    def __init__(self, progress: Progress | None, seconds: dict[str, float]) -> None:
        self._progress = progress
        self._seconds = dict(seconds)
        self._step = next(iter(seconds))
        self._share_of_step = 0.0

    def begin(self, step: str) -> None:
        self._step = step
        self._share_of_step = 0.0
        self("Starting", 0, 1)

    def skip(self, *steps: str) -> None:
        """Leave out steps that an earlier run has done."""
        self._seconds |= {step: 0.0 for step in steps if step in self._seconds}

    def __call__(self, stage: str, done: int, total: int) -> None:
        if self._progress is None:
            return
        # A stage may come several times, but the bar must not go back.
        share = _share_of_step(self._step, stage, done / max(total, 1))
        self._share_of_step = max(self._share_of_step, share)
        steps = list(self._seconds)
        number = steps.index(self._step)
        past = sum(self._seconds[step] for step in steps[:number])
        past += self._share_of_step * self._seconds[self._step]
        share_of_job = past / (sum(self._seconds.values()) or 1)
        text = StageOfWholeJob(f"Step {number + 1} of {len(steps)}, {self._step}: {stage}")
        self._progress(text, round(_STEPS_OF_THE_BAR * share_of_job), _STEPS_OF_THE_BAR)


def _share_of_step(step: str, stage: str, share_of_stage: float) -> float:
    counted = _COUNTED.search(stage)
    if counted and counted[1] == "Pass":
        share_of_stage = (int(counted[2]) - 1 + share_of_stage) / int(counted[3])
    share = 0.0
    for name, weight in _STAGES[step].items():
        if name in stage:
            share += weight * share_of_stage
            break
        share += weight
    else:
        return 0.0
    if counted and counted[1] == "Part":
        return (int(counted[2]) - 1 + share) / int(counted[3])
    return share
