"""Goes through the sections, outwards from each one that a person has clicked.

The work is a series of *sweeps*. A sweep goes in one direction until it reaches the end, the seed
section, or a section that it cannot improve. The sweeps to come are the alignment's `stale` list,
which is saved with it, so tracking can stop after any section and go on later.
"""

import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import islice
from math import dist
from pathlib import Path

import numpy as np

from .._errors import EmgradError
from ..formats import open_scan, read_scan
from ..jobs import Job
from ._alignment import Alignment
from ._follow import Reference
from ._overview import Overview
from ._records import Mark, Section, TissuePiece
from ._scans import reduced, reduction
from ._section import References, SectionTracker
from ._seeds import question_seeds
from ._store import save

_STAGE = "Tracking"
_SECONDS_BETWEEN_SAVES = 1.0  # at least
_SHARE_FOR_SAVING = 0.05  # of the time, at most
_REFERENCES_KEPT = 2
_LEARNING_SECTIONS = 4  # on each side of the seed section
_SAME_PLACE = 1  # pixels
_SAME_TURN = 0.02  # in any entry of a matrix's linear part

_PendingScan = Future[tuple[np.ndarray, Overview]]


def track(alignment: Alignment, job: Job) -> None:
    """Track whatever is waiting or stale. It saves as it goes, and can be stopped at any report."""
    if alignment.seed is None:
        raise EmgradError("No hole has been clicked yet. Click each one in a section.")
    try:
        if not alignment.piece_count:
            question_seeds(alignment)
        _Tracker(alignment, alignment.seed, job).run()
    finally:
        save(alignment)


def _load(path: Path, radius: float) -> tuple[np.ndarray, Overview]:
    """Decode a scan in full, and make its overview.

    One full decoding is quicker than a reduced one and another for the holes.
    """
    pixels = read_scan(path)
    factor = reduction(pixels.shape, radius)
    return pixels, Overview(reduced(pixels, factor), factor, radius, pixels.dtype == np.uint8)


class _Tracker:
    """Decides which section is tracked next, and which of two results for a section is kept."""

    def __init__(self, alignment: Alignment, seed: int, job: Job) -> None:
        self._alignment = alignment
        self._seed = seed
        self._job = job
        self._radius = alignment.radius
        self._sections = SectionTracker(alignment)
        self._done = 0
        self._next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES
        scans_in_memory = job.free_bytes // (3 * open_scan(alignment.paths[seed]).nbytes)
        self._scans_ahead = max(1, min(job.workers + 1, scans_in_memory - 1))

    def run(self) -> None:
        alignment = self._alignment
        self._report()
        is_first_run = not alignment.piece_count
        if is_first_run:
            seed_section, piece_of = self._sections.divide_seed(self._seed)
            alignment.piece_of = piece_of
            alignment.sections[self._seed] = seed_section
        with ThreadPoolExecutor(self._job.workers, thread_name_prefix="emgrad") as pool:
            self._sweep_until_done(pool)
            if is_first_run:
                # The first few were judged before it was known how well holes keep their places.
                alignment.stale += [(z, self._outward(z)) for z in self._early_near_misses()]
                self._sweep_until_done(pool)
        self._job.report(_STAGE, self._done, self._done)

    def _early_near_misses(self) -> list[int]:
        """List the sections beside the seed in which a hole was found, but not surely enough."""
        before = self._onward(self._seed - 1, -1)[:_LEARNING_SECTIONS]
        after = self._onward(self._seed + 1, 1)[:_LEARNING_SECTIONS]
        sections = self._alignment.sections
        return [
            z
            for z in before + after
            if any(mark.confidence and not mark.holds for mark in sections[z].marks.values())
        ]

    def _outward(self, z: int) -> int:
        """Return the direction that leads away from the seed section."""
        return 1 if z > self._seed else -1

    def _onward(self, start: int, step: int) -> list[int]:
        """List the sections from `start` as far as the end or the seed, without excluded ones."""
        sections = self._alignment.sections
        end = len(sections) if step > 0 else -1
        if (self._seed - start) * step >= 0:  # the seed section lies ahead
            end = self._seed
        return [z for z in range(start, end, step) if not sections[z].excluded]

    def _sweep_until_done(self, pool: ThreadPoolExecutor) -> None:
        alignment = self._alignment
        while True:
            if not alignment.stale:
                waiting = [z for z, section in enumerate(alignment.sections) if section.is_waiting]
                if not waiting:
                    return
                nearest = min(waiting, key=lambda z: abs(z - self._seed))
                alignment.stale.append((nearest, self._outward(nearest)))
            self._sweep(pool)
            del alignment.stale[0]

    def _sweep(self, pool: ThreadPoolExecutor) -> None:
        """Make the first of the stale sweeps, and keep its entry up to date."""
        alignment = self._alignment
        start, step = alignment.stale[0]
        order = self._onward(start, step)
        if not order:
            return
        references = [
            deque([self._reference_behind(start, step, piece)], maxlen=_REFERENCES_KEPT)
            for piece in range(alignment.piece_count)
        ]
        with closing(self._load_ahead(order, pool)) as scans:
            for z, scan in zip(order, scans, strict=True):
                old = alignment.sections[z]
                new = self._track_section(z, scan, references)
                is_better = _is_better(new, old)
                if is_better:
                    alignment.sections[z] = new
                alignment.stale[0] = (z + step, step)
                if old.clicked and not old.pieces:  # a new click also helps the sections behind it
                    alignment.stale.append((z - step, -step))
                self._done += 1
                if not is_better and (old.accepted or _count_holding(old) == len(old.marks)):
                    return
                self._save_now_and_then()
                self._report()

    def _reference_behind(self, start: int, step: int, piece: int) -> Reference:
        """Recall the nearest section behind `start` that can be relied on, or else the seed."""
        for z in self._onward(start - step, -step):
            if self._sections.is_reliable(self._alignment.sections[z], piece):
                with suppress(EmgradError):
                    return self._sections.recall(z, piece)
        return self._sections.recall(self._seed, piece)

    def _load_ahead(
        self, order: Sequence[int], pool: ThreadPoolExecutor
    ) -> Generator[_PendingScan, None, None]:
        """Yield the scans in order, while the next few are loaded."""
        to_start = (pool.submit(_load, self._alignment.paths[z], self._radius) for z in order)
        started = deque(islice(to_start, self._scans_ahead))
        try:
            while started:
                started.extend(islice(to_start, 1))
                yield started.popleft()
        finally:
            for scan in started:
                scan.cancel()

    def _track_section(self, z: int, scan: _PendingScan, references: References) -> Section:
        try:
            pixels, view = scan.result()
        except EmgradError as error:
            problem = str(error).removeprefix(f"{self._alignment.paths[z]}: ")
            return self._sections.unusable(z, problem, references)
        return self._sections.track(z, pixels, view, references)

    def _save_now_and_then(self) -> None:
        start = time.monotonic()
        if start > self._next_save:
            save(self._alignment)
            now = time.monotonic()
            self._next_save = now + max(_SECONDS_BETWEEN_SAVES, (now - start) / _SHARE_FOR_SAVING)

    def _report(self) -> None:
        waiting = sum(section.is_waiting for section in self._alignment.sections)
        self._job.report(_STAGE, self._done, self._done + max(waiting, 1))


def _count_holding(section: Section) -> int:
    return sum(mark.holds for mark in section.marks.values())


def _is_better(new: Section, old: Section) -> bool:
    """Tell whether a new result has more holes than the old one, or as many and says more."""
    if not old.pieces:
        return True
    if _count_holding(new) != _count_holding(old):
        return _count_holding(new) > _count_holding(old)
    same_marks = all(_repeats_mark(new.marks[name], mark) for name, mark in old.marks.items())
    return not (same_marks and all(map(_repeats_piece, new.pieces, old.pieces)))


def _repeats_mark(new: Mark, old: Mark) -> bool:
    if new.holds and old.holds:
        return dist(old.place or (), new.place or ()) <= _SAME_PLACE
    return new.holds == old.holds


def _repeats_piece(new: TissuePiece | None, old: TissuePiece | None) -> bool:
    """Tell whether a piece lies as it did before, with no doubt resolved."""
    if new is None:
        return True
    if old is None:
        return False
    lies_alike = abs(old.guess - new.guess)[:2, :2].max() < _SAME_TURN
    return lies_alike and old.doubt in ("", new.doubt)
