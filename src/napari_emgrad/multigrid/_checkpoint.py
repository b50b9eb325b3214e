"""The solver's state after its last whole cycle, in the job's workspace."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from .._errors import writing
from ..jobs import Job
from ..volume import RawArray, Scratch, Source, copy_box
from ._change import Change
from ._terms import Problem


@dataclass(frozen=True)
class CycleState:
    """The numbers that one cycle hands to the next. The default is for before the first."""

    residuals: list[float] = field(default_factory=list)
    step_energy: float = 0.0

    @property
    def cycles_done(self) -> int:
        return len(self.residuals)


class Checkpoint:
    """Keeps one solve's progress for a later run, and its result for workers too."""

    def __init__(self, problem: Problem, dtype: np.dtype, job: Job) -> None:
        assert job.workspace is not None
        self._job = job
        self._workspace = job.workspace
        self._step = job.claim_step("solver")
        self._solution = Scratch(problem.name, problem.shape, dtype, job, persistent_as="solution")

    def saved_state(self) -> CycleState:
        """Return the state after the last cycle that was saved."""
        return CycleState(**self._workspace.notes(self._step).get("cycle", {}))

    def restore(self, state: CycleState, arrays: Sequence[Scratch]) -> None:
        """Fill `arrays` with what they held when `state` was saved."""
        for index, array in enumerate(arrays):
            file = RawArray(self._path(state, index), 0, array.shape, array.dtype)
            self._copy(file, array, "Resuming")

    def save(self, state: CycleState, arrays: Sequence[Scratch]) -> None:
        """Save a cycle. The one before it is removed only once this one is whole."""
        workspace = self._workspace
        with writing(workspace.folder), workspace.noting(self._step, "cycle", asdict(state)):
            for index, array in enumerate(arrays):
                path = self._path(state, index)
                path.touch()
                self._copy(array, RawArray(path, 0, array.shape, array.dtype), "Saving")
        for path in self._files(f"{state.cycles_done - 1}-*"):
            path.unlink()

    def finish(self, change: Change) -> None:
        """Save the result, in place of any cycle."""
        outcome = {"offsets": change.offsets.tolist(), "residuals": change.residuals}
        with self._workspace.noting(self._step, "outcome", outcome):
            self._copy(change.values, self._solution, "Saving")
        for path in self._files("*"):
            self._workspace.retire(path)

    @property
    def is_finished(self) -> bool:
        """Whether this run or an earlier one has saved the result."""
        return "outcome" in self._workspace.notes(self._step)

    def result(self) -> Change:
        """Return the saved result."""
        outcome = self._workspace.notes(self._step)["outcome"]
        return Change(self._solution, np.array(outcome["offsets"]), outcome["residuals"])

    def _copy(self, source: Source, target: Scratch | RawArray, stage: str) -> None:
        self._job.run_blocks(stage, partial(copy_box, source, target), source.plan(self._job))

    def _path(self, state: CycleState, index: int) -> Path:
        return self._workspace.folder / f"{self._step}-{state.cycles_done}-{index}"

    def _files(self, pattern: str) -> list[Path]:
        return list(self._workspace.folder.glob(f"{self._step}-{pattern}"))
