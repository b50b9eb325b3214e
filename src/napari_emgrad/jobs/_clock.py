"""The time that a stage still needs, as the command and the widgets show it."""

import time

from .._units import format_duration


class StageOfWholeJob(str):
    """The name of a stage that is reported with the progress of its whole job, not its own."""


class StageClock:
    """Estimates the time left from the pace of the current stage, or of a whole job."""

    def __init__(self) -> None:
        self._stage: str | None = None
        self._start = 0.0
        self._done_at_start = 0  # A resumed stage does not start from zero.
        self._done = 0

    def describe(self, stage: str, done: int, total: int) -> str:
        """The stage's name, with the time left once that can be told."""
        now = time.monotonic()
        timed = "the whole job" if isinstance(stage, StageOfWholeJob) else stage
        if timed != self._stage or done < self._done:
            self._stage = timed
            self._start = now
            self._done_at_start = done
        self._done = done
        if not self._done_at_start < done < total:
            return stage
        seconds = (now - self._start) * (total - done) / (done - self._done_at_start)
        return f"{stage}, {format_duration(seconds)} left{' in all' if timed != stage else ''}"
