"""A job: a thread pool with a memory limit, progress and cancellation."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import copy_context
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Integral
from typing import Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from .._errors import EmgradError, HolesError
from .._units import format_bytes, parse_bytes
from ..geometry import Box, blocks, ceil_div, count_blocks, whole
from ._machine import available_cores, total_memory
from ._memory import HeldMemory, MemoryBudget, Plan, plan_blocks
from ._workspace import Workspace

_LEAST_MEMORY_BYTES = 1000

Progress = Callable[[str, int, int], object]
Item = TypeVar("Item")

HEARTBEAT_SECONDS = 0.2
_SHARE_OF_A_WORKER = 0.6  # dask pauses a worker that uses 0.8 of its memory
_BLOCK_VOXELS = 2**23
_HOLES_LISTED = 10


def single_threaded_blas() -> AbstractContextManager[object]:
    """Keep numpy's linear algebra on the calling thread, for work on many small matrices.

    Its own threads wait for each other by spinning, which takes many times as long on busy cores.
    """
    return threadpool_limits(1, user_api="blas")


@dataclass(frozen=True)
class Capacity:
    """The size of a cluster."""

    all_threads: int
    threads: int
    """Of the worker that has the fewest."""
    memory: int | None
    """Of the worker that has the least, if the workers have limits."""


class TaskRunner(Protocol):
    """Runs tasks in other processes."""

    def capacity(self) -> Capacity: ...

    def run(
        self,
        task: Callable[[Any], Any],
        items: Iterator[tuple[int, Any]],
        threads: int,
        heartbeat: Callable[[], None],
    ) -> Iterator[tuple[int, Any]]:
        """Yield each numbered item's number and result, in the order in which they end."""


@dataclass(frozen=True)
class RefuseHoles:
    """The policy of a job that must stop once a tile of its input proves unreadable."""

    name: str
    unreadable_tiles: Callable[[], list[str]]

    def check(self) -> None:
        if problems := self.unreadable_tiles():
            listed = "".join(f"\n  {problem}" for problem in problems[:_HOLES_LISTED])
            raise HolesError(f"{self.name}: {len(problems)} tile(s) would leave holes:{listed}")


@dataclass(frozen=True)
class _Setting:
    """All that a child job may have differently from its parent."""

    workers: int
    budget: MemoryBudget
    hole_policy: RefuseHoles | None
    machines: int = 1
    workspace: Workspace | None = None
    cluster: TaskRunner | None = None
    label: str = ""
    """Stands before the name of each stage, in progress reports."""
    parts: tuple[str, ...] = ()
    """Stand before the name of each step, in the workspace."""


class Job:
    """Runs the stages of one operation.

    `progress(stage, done, total)` is called on the calling thread, at least five times a second
    while a stage runs. An exception that it raises cancels the job.

    A job's settings never change. Where some of the work needs other settings, derive a child
    with `part`, `phase`, `local` or a ``with_`` method. Children share their parent's progress
    reports and its count of held memory.
    """

    def __init__(
        self,
        memory: int | str | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
        hole_policy: RefuseHoles | None = None,
    ) -> None:
        if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
            raise EmgradError(f"workers must be a whole number from 1 up, not {workers!r}.")
        limit = total_memory() // 2 if memory is None else parse_bytes(memory)
        if limit < _LEAST_MEMORY_BYTES:
            raise EmgradError(f"No job fits into {format_bytes(limit)}. Raise --memory to 500MB.")
        self._setting = _Setting(
            int(workers or available_cores()), MemoryBudget(limit, HeldMemory()), hole_policy
        )
        self._memory_was_chosen = memory is not None
        self._workers_were_chosen = workers is not None
        self._progress = progress

    @property
    def workers(self) -> int:
        """The number of threads, here or on each machine of the cluster."""
        return self._setting.workers

    @property
    def workspace(self) -> Workspace | None:
        """Where the steps are kept, if the job is resumable or runs on a cluster."""
        return self._setting.workspace

    @property
    def cluster(self) -> TaskRunner | None:
        return self._setting.cluster

    # Children

    def _child(self, **changes: Any) -> "Job":
        child = copy.copy(self)
        child._setting = replace(self._setting, **changes)
        return child

    def part(self, name: str) -> "Job":
        """A child whose steps are named under `name`, for work that a job does more than once."""
        return self._child(parts=(*self._setting.parts, name))

    def phase(self, label: str) -> "Job":
        """A `part` that the user sees: its stages are reported with `label` in front."""
        return self.part(label)._child(label=label)

    def local(self) -> "Job":
        """A child that runs in this process, and keeps nothing for a later run."""
        return self._child(workspace=None, cluster=None)

    def with_workspace(self, workspace: Workspace | None) -> "Job":
        return self._child(workspace=workspace)

    def with_at_most(self, workers: int) -> "Job":
        """A child with no more than this many threads."""
        return self._child(workers=min(self.workers, workers))

    def with_holes_allowed(self) -> "Job":
        return self._child(hole_policy=None)

    def with_cluster(self, cluster: TaskRunner) -> "Job":
        """A child whose limits hold for each machine, and by default suit the smallest one."""
        capacity = cluster.capacity()
        budget = self._setting.budget
        if capacity.memory and not self._memory_was_chosen:
            share = round(_SHARE_OF_A_WORKER * capacity.memory)
            budget = replace(budget, limit=min(budget.limit, share))
        workers = capacity.threads
        if self._workers_were_chosen:
            workers = min(workers, self.workers)
        machines = ceil_div(capacity.all_threads, capacity.threads)
        return self._child(cluster=cluster, budget=budget, workers=workers, machines=machines)

    def claim_step(self, name: str) -> str:
        """The full name of a step in the workspace. A run may claim each name only once."""
        assert self.workspace is not None
        return self.workspace.claim((*self._setting.parts, name))

    # Memory

    @property
    def free_bytes(self) -> int:
        """The memory that a stage may use."""
        return self._setting.budget.free_bytes

    def hold(self, size: int) -> None:
        """Count memory that stays in use for the whole job."""
        self._setting.budget.held.size += size

    def try_hold(self, size: int, share: float = 1) -> bool:
        """Count `size` bytes if they are within `share` of what may still be held."""
        fits = size <= share * self._setting.budget.holdable_bytes
        if fits:
            self.hold(size)
        return fits

    def require(self, name: str, size: int, what: str = "a window") -> None:
        """Count memory that the job cannot do without, or refuse to go on."""
        if size > self.free_bytes:
            raise self._setting.budget.refusal(name, f"{what} of {format_bytes(size)}", size)
        self.hold(size)

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Memory that is counted inside this context is free again after it."""
        held = self._setting.budget.held
        before = held.size
        try:
            yield
        finally:
            held.size = before

    def plan(
        self,
        name: str,
        shape: Sequence[int],
        *,
        bytes_per_voxel: float,
        align: Sequence[int] = (1, 1, 1),
        chunks: Sequence[int] = (1, 1, 1),
        extra_bytes: int = 0,
        voxels: int = _BLOCK_VOXELS,
    ) -> Plan:
        """Choose blocks of about `voxels` whose sides are multiples of `align` and cover `chunks`.

        A task takes `bytes_per_voxel` for each voxel of its block, and `extra_bytes` besides.
        `name` is the volume's, for the error if even the smallest block does not fit.
        """
        return plan_blocks(
            name,
            tuple(shape[:3]),
            self._setting.budget,
            workers=self.workers,
            machines=self._setting.machines,
            bytes_per_voxel=bytes_per_voxel,
            extra_bytes=extra_bytes,
            align=align,
            chunks=chunks,
            voxels=voxels,
        )

    # Running

    def run_blocks(self, stage: str, work: Callable[[Box], object], plan: Plan) -> None:
        """`run` over the blocks of a plan."""
        box = whole(plan.shape)
        self.run(stage, work, blocks(box, plan.block), count_blocks(box, plan.block), plan.workers)

    def run(
        self,
        stage: str,
        work: Callable[[Item], object],
        items: Iterable[Item],
        total: int,
        workers: int | None = None,
        done: int = 0,
    ) -> None:
        """Call `work` on each item, on threads of this process. `run_stage` can also resume.

        Items are taken only as threads come free, so `items` may be a long generator.
        """
        workers = workers or self.workers
        waiting = iter(items)
        running: set[Future[object]] = set()
        pool = ThreadPoolExecutor(workers, thread_name_prefix="emgrad")
        try:
            while True:
                self.report(stage, done, total)
                self.check_holes()
                for item in islice(waiting, 2 * workers - len(running)):
                    # The context tells a task where its receipts go.
                    running.add(pool.submit(copy_context().run, work, item))
                if not running:
                    return
                finished, running = wait(running, HEARTBEAT_SECONDS, FIRST_COMPLETED)
                for future in finished:
                    future.result()  # raises the task's error
                done += len(finished)
        finally:
            pool.shutdown(cancel_futures=True)

    def check_holes(self) -> None:
        """Stop if a tile has proved unreadable and the job's policy refuses that."""
        if self._setting.hole_policy is not None:
            self._setting.hole_policy.check()

    def report(self, stage: str, done: int, total: int) -> None:
        """Tell the user how far a stage has come. This is also where a job can be cancelled."""
        if self._progress is not None:
            names = [name for name in (self._setting.label, stage) if name]
            self._progress(": ".join(names), done, total)
