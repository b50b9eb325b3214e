"""One streaming pass over a level, with only a window of its slices in memory.

As the window's front advances, the slices behind it are relaxed, front to back, several times
over. Meanwhile the next slices are loaded, and the finished ones are handed on.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, wait
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from math import prod

import numpy as np

from ...kernels._relax import relax, residuals
from ...volume._boxes import Shape
from ._operators import Operator
from ._planes import ring_segments

Handler = Callable[[slice, np.ndarray], object]
ResidualHandler = Callable[[slice, np.ndarray, np.ndarray, np.ndarray], object]
"""Given the slices' numbers, their residual, solution and right side."""

_SHARED_PIXELS = 2**16  # smaller slices are batched instead of shared among threads
_BATCH_VOXELS = 2**18


@dataclass(frozen=True)
class Smoothing:
    iterations: int
    """The slices in the window. Each is relaxed once per pass as the window moves over it."""
    passes: int


def _batch(shape: Shape) -> int:
    pixels = prod(shape[1:])
    return 1 if pixels >= _SHARED_PIXELS else min(_BATCH_VOXELS // pixels, shape[0])


def window_voxels(shape: Shape, smoothing: Smoothing, plane_count: int, *, coupled: bool) -> int:
    """Of the rings, the residual, and the handlers' temporary slices."""
    batch = _batch(shape)
    slots = min(3 * batch + (smoothing.iterations + 2) * coupled, shape[0])
    return ((2 + plane_count) * slots + 4 * batch) * prod(shape[1:])


@dataclass(frozen=True)
class Sweeper:
    pool: Executor
    workers: int
    advance: Callable[[int], object]
    """Told of the voxels done. It may raise to cancel."""

    def sweep(
        self,
        operator: Operator,
        smoothing: Smoothing | None,
        *,
        load_solution: Handler,
        load_right_side: Handler,
        take_solution: Handler | None = None,
        take_residual: ResidualHandler | None = None,
    ) -> None:
        depth, rows, columns = operator.shape
        batch, reach = _batch(operator.shape), int(operator.coupled)
        lags = np.zeros(0, np.intp)
        if smoothing is not None:
            lags = np.tile(np.arange(1, smoothing.iterations + 1) * reach, smoothing.passes)
        lag = int(lags.max(initial=0))
        slots = min(3 * batch + lag + 2 * reach, depth)
        u, b = np.empty((2, slots, rows, columns), operator.dtype)
        planes = np.empty((slots, operator.plane_count, rows, columns), operator.dtype)
        residual = np.empty((batch if take_residual else 0, rows, columns), operator.dtype)
        stencil = operator.stencil(planes)
        bands, seams = self._bands(rows, 2 * len(lags), shared=batch == 1)

        def behind(front: int, distance: int) -> slice:
            return slice(max(front - distance, 0), min(front - distance + batch, depth))

        def hand(handler: Handler, ring: np.ndarray, sections: slice) -> None:
            for run, part in ring_segments(ring, sections):
                handler(run, part)

        def finish(sections: slice) -> None:
            assert take_residual is not None
            for run, solution in ring_segments(u, sections):
                out, slot = residual[: len(solution)], run.start % slots
                residuals(u, b, stencil, run.start, 0, rows, out)
                take_residual(run, out, solution, b[slot : slot + len(out)])

        def transfers(front: int) -> list[Callable[[], object]]:
            ahead, final = behind(front, -batch), behind(front, batch + lag)
            tasks = [
                partial(hand, load_solution, u, ahead),
                partial(hand, load_right_side, b, ahead),
            ]
            if operator.plane_count:
                tasks.append(partial(hand, operator.load, planes, ahead))
            if take_solution:
                tasks.append(partial(hand, take_solution, u, final))
            if take_residual:
                tasks.insert(0, partial(finish, behind(front, batch + lag + reach)))
            return list(tasks)

        for front in range(-batch, depth + lag + reach + batch, batch):
            fronts = np.arange(max(front, 0), min(front + batch, depth + lag))
            relax_band = partial(relax, u, b, stencil, fronts, lags)
            busy = len(fronts) and len(lags)
            work = [partial(relax_band, band) for band in bands] if busy else []
            if batch == depth:  # one batch leaves nothing worth overlapping
                for task in (*work, *transfers(front)):
                    task()
            else:
                self._together([*work, *transfers(front)])
            for seam in seams if busy else ():
                relax_band(seam)
            now = behind(front, lag)
            self.advance(max(0, now.stop - now.start) * rows * columns)

    def _bands(self, rows: int, steps: int, *, shared: bool) -> tuple[np.ndarray, np.ndarray]:
        count = max(1, min(self.workers, rows // (2 * steps + 2))) if shared else 1
        cuts = [rows * index // count for index in range(count + 1)]
        bands = [(top, end, top > 0, -(end < rows)) for top, end in pairwise(cuts)]
        return np.array(bands), np.array([(cut, cut, -1, 1) for cut in cuts[1:-1]])

    def _together(self, tasks: Sequence[Callable[[], object]]) -> None:
        futures = [self.pool.submit(task) for task in tasks[1:]]
        try:
            tasks[0]()
        finally:
            wait(futures)
        for future in futures:
            future.result()
