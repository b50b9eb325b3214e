"""Time remaining, as both front ends show it."""

import time


class StageClock:
    def __init__(self) -> None:
        self._stage: str | None = None
        self._start, self._done = 0.0, 0

    def describe(self, stage: str, done: int, total: int) -> str:
        now = time.monotonic()
        if stage != self._stage or done < self._done:
            self._stage, self._start = stage, now
        self._done = done
        if not 0 < done < total:
            return stage
        return f"{stage}, {format_duration((now - self._start) * (total - done) / done)} left"


def format_duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(1, round(seconds))} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 90 else f"{minutes // 60} h {minutes % 60} min"
