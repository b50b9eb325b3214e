"""Stages that can be resumed, and sent to a cluster.

Their tasks share no memory and may run twice. In a resumable job they must return what JSON can
hold. A task that logs its reads returns its result as `Logged`.

A stage is a step of the job, named after the stage. To run a stage of the same name again, use a
`Job.part`.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, TypeVar

from ..geometry import Box, blocks, count_blocks, whole
from ._events import Logged, MergeEvents
from ._job import Job
from ._memory import Plan
from ._receipts import Receipt, collecting_receipts
from ._workspace import Workspace

Item = TypeVar("Item")


def remember_for_resume(job: Job, name: str, compute: Callable[[], Any]) -> Any:
    """Call `compute` in this process, unless an earlier run of the job has left its value."""
    workspace = job.workspace
    if workspace is None:
        return compute()
    step = job.claim_step(name)
    if "value" not in workspace.notes(step):
        with collecting_receipts() as receipts:
            value = compute()
        workspace.note(step, "value", value, receipts)
    return workspace.notes(step)["value"]


def run_stage(
    job: Job,
    stage: str,
    task: Callable[[Item], Any],
    items: Iterable[Item],
    total: int,
    workers: int | None = None,
    merge_events: MergeEvents | None = None,
) -> list[Any]:
    """Run `task` on each of `total` items, and return the results in order.

    `merge_events` gets each task's events, in this process, wherever and whenever the task ran.
    """
    step = job.claim_step(stage) if job.workspace else ""
    return _StageRun(job, step, stage, merge_events).run(task, items, total, workers or job.workers)


def run_block_stage(
    job: Job,
    stage: str,
    task: Callable[[Box], Any],
    plan: Plan,
    merge_events: MergeEvents | None = None,
    part: Box | None = None,
) -> list[Any]:
    """`run_stage` over the blocks of a plan, or over what they have of one `part`."""
    step = ""
    box = part or whole(plan.shape)
    if job.workspace:
        name = job.claim_step(stage)
        plan = _plan_to_resume(plan, box, job.workspace, name)
        step = _step_for_blocks(name, plan.block)
    return _StageRun(job, step, stage, merge_events).run(
        task, blocks(box, plan.block), count_blocks(box, plan.block), plan.workers
    )


def _step_for_blocks(name: str, block: Iterable[int]) -> str:
    """The journal numbers the tasks, and those numbers mean other boxes with another block."""
    return f"{name} {list(block)}"


def _plan_to_resume(plan: Plan, box: Box, workspace: Workspace, name: str) -> Plan:
    """Keep the blocks of an earlier run, unless some are left and no longer fit in memory."""
    earlier = workspace.notes(name).get("block")
    if earlier:
        done = len(workspace.notes(_step_for_blocks(name, earlier)))
        has_ended = done == count_blocks(box, earlier)
        blocks_that_fit = plan.most_voxels // prod(earlier)
        if has_ended or blocks_that_fit:
            workers = min(plan.workers, max(blocks_that_fit, 1))
            return replace(plan, block=tuple(earlier), workers=workers)
    if list(plan.block) != earlier:
        if earlier:
            workspace.forget(_step_for_blocks(name, earlier))
        workspace.note(name, "block", list(plan.block))
    return plan


def _run_task(
    task: Callable[[Any], Any], wants_receipts: bool, item: Any
) -> tuple[Any, list[Receipt]]:
    if not wants_receipts:
        return task(item), []
    with collecting_receipts() as receipts:
        return task(item), receipts


class _StageRun:
    """Gathers a stage's results from the journal, and from threads or a cluster."""

    def __init__(self, job: Job, step: str, stage: str, merge_events: MergeEvents | None) -> None:
        self._job = job
        self._step = step
        self._stage = stage
        self._merge_events = merge_events
        self._results: dict[int, Any] = {}

    def run(
        self, task: Callable[[Any], Any], items: Iterable[Any], total: int, workers: int
    ) -> list[Any]:
        job = self._job
        results = self._results
        task = partial(_run_task, task, bool(job.workspace and job.workspace.is_journalled))
        if job.workspace:
            for key, stored in job.workspace.notes(self._step).items():
                self._accept(int(key), Logged.from_json(stored))
        remaining = ((number, item) for number, item in enumerate(items) if number not in results)

        def report() -> None:
            job.report(self._stage, len(results), total)
            job.check_holes()

        def run_here(numbered: tuple[int, Any]) -> None:
            number, item = numbered
            self._finish(number, *task(item))

        if total and len(results) == total:
            report()
        elif job.cluster is None:
            job.run(self._stage, run_here, remaining, total, workers, done=len(results))
        else:
            for number, outcome in job.cluster.run(task, remaining, workers, report):
                self._finish(number, *outcome)
            report()
        return [results[number] for number in sorted(results)]

    def _finish(self, number: int, result: Any, receipts: list[Receipt]) -> None:
        logged = result if isinstance(result, Logged) else Logged(result)
        if self._job.workspace:
            self._job.workspace.note(self._step, str(number), logged.to_json(), receipts)
        self._accept(number, logged)

    def _accept(self, number: int, logged: Logged[Any]) -> None:
        self._results[number] = logged.value
        if logged.events and self._merge_events:
            self._merge_events(logged.events)
