"""Makes outputs appear whole or not at all, and loses no work on the way.

An output ``OUT`` is *staged*: it is written inside a folder beside it, and renamed at the end::

    OUT.emgrad-partial/
        lock          held by the job that is writing
        <identity>/   that job's workspace
            new       the output so far
            complete  marks an output that only has to be renamed
        old           what OUT was before, while the two are being swapped

If a resumable job is interrupted, its workspace stays. A later job with the same identity, which is
a hash of the inputs and settings, goes on from it. Any other job leaves it until it has succeeded.
"""

import filecmp
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._errors import EmgradError, TransientError, warn, writing
from .._units import format_bytes
from ..jobs import Job, Workspace, acquire_lock, free_disk_bytes
from ._authorship import is_all_ours, name_for_replaced, seal
from ._destination import staging_folder
from ._durable import flush, flush_all, rename_patiently
from ._versions import IDENTITY_LENGTH, InputChangedError, Resume, check_unchanged, watched

_LOCK = "lock"
_NEW_OUTPUT = "new"
_OLD_OUTPUT = "old"
_COMPLETE = "complete"
_SECONDS_WORTH_KEEPING = 60

LastCheck = Callable[[], object]
"""Raises if a finished output may no longer be put in its place."""


@contextmanager
def staged(path: Path, last_check: LastCheck | None = None) -> Iterator[Path]:
    """Yield a path to write to, which becomes `path` only if the block succeeds.

    Give a `last_check` if the user chose the name. Then what others wrote there is moved aside.
    """
    with staged_job(path, Job(), None, last_check=last_check) as (new, _):
        yield new


@contextmanager
def staged_job(
    path: Path,
    job: Job,
    resume: Resume | None,
    output_bytes: int = 0,
    last_check: LastCheck | None = None,
) -> Iterator[tuple[Path, Job]]:
    """Do as `staged` does, and also yield the job that should do the work.

    With `resume`, that is a child with a workspace, which an interruption leaves for the next run.
    Its scratch files leave `output_bytes` free.
    """
    inputs = [watched(data) for data in resume.inputs] if resume else []
    staging = _Staging(path, job, resume, output_bytes)
    with staging.opened() as worker:
        yield staging.new, worker
        if last_check:
            seal(staging.new)
        flush_all(staging.new, job)
        check_unchanged(*inputs)  # after the flush, which may take long
        staging.put_in_place(last_check)


@contextmanager
def resumable_beside(path: Path, job: Job, resume: Resume | None) -> Iterator[tuple[Path, Job]]:
    """Yield a working folder and a job as `staged_job` does, for an output that saves itself."""
    staging = _Staging(path, job, resume, output_bytes=0)
    with staging.opened() as worker:
        yield staging.new.parent, worker


class _Staging:
    """One job's use of the folder beside its output."""

    def __init__(self, path: Path, job: Job, resume: Resume | None, output_bytes: int) -> None:
        self._path = path.resolve()
        self._folder = staging_folder(path)
        self._job = job
        self._resume = resume
        self._notify = resume.notify if resume else warn
        # Each job has its own name, since a killed one's tasks may still be running on a cluster.
        name = resume.identity() if resume else uuid.uuid4().hex[:IDENTITY_LENGTH]
        self._workspace = Workspace(
            self._folder / name, journalled=resume is not None, reserved_bytes=output_bytes
        )
        self._old = self._folder / _OLD_OUTPUT
        self.new = self._workspace.folder / _NEW_OUTPUT

    @contextmanager
    def opened(self) -> Iterator[Job]:
        """Hold the lock, yield the job that should do the work, and clear up what can go."""
        with writing(self._path):
            self._folder.mkdir(exist_ok=True)
            lock = acquire_lock(self._folder / _LOCK, self._path)
            try:
                self._recover_old_output()
                others = self._work_of_other_jobs()
                self._open_workspace(others)
                try:
                    yield self._job.with_workspace(self._workspace) if self._resume else self._job
                except BaseException as error:
                    self._keep_or_remove_work(error)
                    raise
                for folder in (self._workspace.folder, *others):
                    _remove_workspace(folder)
            finally:
                lock.release()
                with suppress(OSError):
                    if not any(map(_may_hold_work, self._folder.iterdir())):
                        shutil.rmtree(self._folder)

    def _recover_old_output(self) -> None:
        """Deal with an earlier output that an interrupted swap has left in the staging folder."""
        if not self._old.exists():
            return
        if not self._path.exists():
            rename_patiently(self._old, self._path)
            self._notify(f"{self._path} was put back, since its replacement had been cut short.")
            return
        aside = name_for_replaced(self._path)
        rename_patiently(self._old, aside)
        self._notify(f"What {self._path} held before it was last replaced is now at {aside}.")

    def _work_of_other_jobs(self) -> list[Path]:
        """Return the other workspaces that someone may still want, and remove the rest."""
        wanted = []
        for folder in self._folder.iterdir():
            if not folder.is_dir() or folder == self._workspace.folder:
                continue
            if (folder / _COMPLETE).exists() or Workspace(folder, journalled=True).has_journal_file:
                wanted.append(folder)
            else:
                _remove_workspace(folder)
        return wanted

    def _open_workspace(self, others: list[Path]) -> None:
        workspace = self._workspace
        needed = workspace.reserved_bytes
        if others and not workspace.folder.exists() and free_disk_bytes(self._folder) < needed:
            raise TransientError(
                f"{self._path}: needs up to {format_bytes(needed)}, which the disk lacks beside "
                f"the unfinished work of other inputs or settings. To give that up, delete "
                f"{self._folder}."
            )
        if self._resume:
            workspace.open(self._job)
            (workspace.folder / _COMPLETE).unlink(missing_ok=True)
        else:
            workspace.folder.mkdir()

        if workspace.found_damage:
            self._notify("Some of the unfinished work is missing or damaged, and is done again.")
        if workspace.resumed:
            self._notify("Resuming the unfinished work.")
        elif others:
            self._notify(
                f"Starting anew: the unfinished work in {self._folder} had other inputs or "
                "settings. It is removed once this job has succeeded."
            )

    def _keep_or_remove_work(self, error: BaseException) -> None:
        if self._resume and _is_worth_keeping(self._workspace, error):
            self._notify(
                f"The work so far is kept in {self._folder}. Run the command again to go on."
            )
        elif not isinstance(error, _NotInPlaceError):
            _remove_workspace(self._workspace.folder)

    def put_in_place(self, last_check: LastCheck | None) -> None:
        """Rename the finished output. If that cannot be done, it stays."""
        try:
            if last_check:
                last_check()
            self._swap(spares_others=last_check is not None)
        except (OSError, EmgradError) as error:
            with suppress(OSError):
                (self._workspace.folder / _COMPLETE).touch()
            problem = str(error)
            if isinstance(error, OSError):
                problem = (
                    f"{self._path}: cannot be put in place ({error.strerror or error}). "
                    "Close any program that has it open."
                )
            raise _NotInPlaceError(
                f"{problem} The finished result is kept as {self.new}, which you can move and "
                "rename."
            ) from error
        flush(self._path.parent)

    def _swap(self, spares_others: bool) -> None:
        """Rename the new output. An old one goes only after that, and only if it may."""
        path = self._path
        moved_to = None
        if spares_others and path.exists() and not self._may_delete_old_output():
            moved_to = name_for_replaced(path)
        elif path.is_dir() or (path.exists() and self.new.is_dir()):
            moved_to = self._old  # A rename cannot replace it.
        if moved_to:
            rename_patiently(path, moved_to)
        try:
            rename_patiently(self.new, path)
        except BaseException:
            if moved_to and not path.exists():
                rename_patiently(moved_to, path)
            raise
        if moved_to == self._old:
            with suppress(OSError):  # It goes with the workspace.
                self._old.rename(self._workspace.folder / _OLD_OUTPUT)
        elif moved_to:
            self._notify(f"{path} may have held the work of others, so it was moved to {moved_to}.")

    def _may_delete_old_output(self) -> bool:
        if is_all_ours(self._path):
            return True
        are_files = self._path.is_file() and self.new.is_file()
        return are_files and filecmp.cmp(self._path, self.new, shallow=False)


class _NotInPlaceError(TransientError):
    """An output is finished, but does not have its name."""


def _may_hold_work(entry: Path) -> bool:
    return entry.is_dir() or entry.name == _OLD_OUTPUT


def _remove_workspace(folder: Path) -> None:
    with suppress(OSError):  # These go first, so that what is half removed never counts as work.
        Workspace(folder, journalled=True).abandon()
        (folder / _COMPLETE).unlink(missing_ok=True)
    shutil.rmtree(folder, ignore_errors=True)


def _is_worth_keeping(workspace: Workspace, error: BaseException) -> bool:
    """Decide whether the work of a job that failed is kept for another run.

    Bad input mostly has to be changed, which makes it another job. But holes can be allowed
    instead, so work that took long is kept whatever the error.
    """
    if isinstance(error, InputChangedError):
        return False
    is_passing = isinstance(error, KeyboardInterrupt | MemoryError | OSError | TransientError)
    took_long = workspace.seconds > _SECONDS_WORTH_KEEPING
    return workspace.resumed or (workspace.has_work and (is_passing or took_long))
