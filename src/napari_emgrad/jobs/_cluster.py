"""Runs a job's stages on dask.distributed. Only descriptions of the work are sent, never voxels."""

import io
import logging
import os
import pickle
import queue
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, Protocol

from .. import __version__
from .._errors import EmgradError, EmgradWarning, TransientError, writing
from ._disk import cache_folder
from ._job import HEARTBEAT_SECONDS, Capacity, Job
from ._locks import sharing_files
from ._workspace import Workspace

_CONNECT_SECONDS = 10
_DRAIN_SECONDS = 30
_RECOUNT_SECONDS = 2
_TASKS_PER_THREAD = 2
_STAGES_KEPT = 4
_LONGEST_CAUSE = 300


class JobInput(Protocol):
    """Something that a job reads, such as a `Source`."""

    name: str
    portable: bool
    """Whether another process can read it."""


@contextmanager
def on_cluster(
    job: Job, scheduler: Any, inputs: Sequence[JobInput], folder: Path | None = None
) -> Iterator[Job]:
    """Yield a child of `job` that runs on a cluster, or `job` itself if there is none to use.

    With no `scheduler`, an active client is used if it can do the job. `folder` is where the
    output goes. Without one, the child gets a workspace in the cache.
    """
    held_here = [item for item in inputs if not item.portable]
    if held_here and scheduler is not None:
        raise EmgradError(
            f"{held_here[0].name}: is held by this process, where workers cannot read it. Save it "
            "and open it with open_volume, give each step the scheduler, or leave that out."
        )
    with ExitStack() as cleanup:
        if scheduler is not None:
            client = _connect(scheduler, cleanup)
        else:
            client = None if held_here else _active_client()
        if client is not None:
            job = _moved_to(Cluster(client), job, folder, required=scheduler is not None)
        yield job


def _moved_to(cluster: "Cluster", job: Job, folder: Path | None, *, required: bool) -> Job:
    workspace = job.workspace
    if folder is None:
        workspace = Workspace.temporary(cache_folder())
        folder = workspace.folder
    cluster.await_workers(job)
    problem = cluster.problem(folder)
    if problem is None:
        return job.with_workspace(workspace).with_cluster(cluster)
    if required:
        raise TransientError(problem)
    # The level is that of the user's call, past the context manager and the public function.
    warnings.warn(f"{problem} Working here instead.", EmgradWarning, stacklevel=5)
    return job


def _active_client() -> Any:
    """The client that the user's program has started, if there is one that we may use."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    with suppress(ValueError):
        distributed.get_worker()
        return None  # We are in a task, and waiting for other tasks could hold up the cluster.
    with suppress(ValueError):
        client = distributed.default_client()
        if client.status == "running" and not client.asynchronous:
            return client
    return None


def _connect(scheduler: Any, cleanup: ExitStack) -> Any:
    """A client for an address, for a scheduler's file, or the user's own."""
    try:
        import distributed
    except ImportError:
        raise EmgradError(
            'A scheduler needs dask.distributed: pip install "napari-emgrad[distributed]".'
        ) from None
    if isinstance(scheduler, distributed.Client):
        return scheduler
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # Our error says it better.
    is_file = isinstance(scheduler, str | Path) and os.path.isfile(scheduler)
    where = {"scheduler_file": str(scheduler)} if is_file else {"address": scheduler}
    try:
        client = distributed.Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise TransientError(
            f"{scheduler}: no dask scheduler answers there ({error}). Check the address."
        ) from error
    cleanup.callback(client.close)
    return client


class Cluster:
    """A dask client, as a job's `TaskRunner`."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def await_workers(self, job: Job) -> None:
        while not self._client.nthreads():
            job.report("Waiting for workers", 0, 1)
            time.sleep(HEARTBEAT_SECONDS)

    def capacity(self) -> Capacity:
        threads = list(self._client.nthreads().values()) or [1]
        workers = self._client.scheduler_info()["workers"].values()
        limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
        return Capacity(sum(threads), min(threads), min(limits, default=None))

    def problem(self, folder: Path) -> str | None:
        """Why the workers cannot do a job that writes to `folder`, if there is a reason."""
        probe = folder / uuid.uuid4().hex
        with writing(folder):
            probe.touch()
        try:
            answers = self._client.run(_inspect, probe, on_error="return")
        except Exception as error:
            answers = {"of the cluster": error}
        finally:
            probe.unlink()
        for worker, answer in answers.items():
            if isinstance(answer, OSError):  # The worker has just gone.
                continue
            version, sees_probe = (None, False) if isinstance(answer, Exception) else answer
            if version != __version__:
                return f"The worker {worker} lacks napari-emgrad {__version__}. Install it there."
            if not sees_probe:
                return (
                    f"The worker {worker} cannot see {folder.parent}. Put the inputs, the output "
                    "and EMGRAD_CACHE on storage that all share."
                )
        return None

    def run(
        self,
        task: Callable[[Any], Any],
        items: Iterator[tuple[int, Any]],
        threads: int,
        heartbeat: Callable[[], None],
    ) -> Iterator[tuple[int, Any]]:
        """Yield each item's number and result as they end. `threads` is the most on one worker."""
        client = self._client
        stage = f"emgrad-{uuid.uuid4().hex}"
        # Sent as a task, not as scattered data, so that it outlives the workers that hold it.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            packed = client.submit(bytes, pack(task), key=stage)
        running: dict[Any, int] = {}
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        most_running = 0
        next_recount = 0.0
        try:
            while True:
                heartbeat()
                if time.monotonic() > next_recount:  # Workers come and go.
                    with _cluster_errors():
                        most_running = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
                    next_recount = time.monotonic() + _RECOUNT_SECONDS
                for number, item in islice(items, max(most_running - len(running), 0)):
                    arguments = (stage, packed, threads, pickle.dumps(item))
                    with _cluster_errors():
                        future = client.submit(_work, *arguments, key=(stage, number))
                    running[future] = number
                    future.add_done_callback(ended.put)
                if not running:
                    return
                try:
                    future = ended.get(timeout=HEARTBEAT_SECONDS)
                except queue.Empty:
                    continue
                number = running.pop(future)
                yield number, _result_of(future)
        finally:
            self._drain(running)

    def _drain(self, futures: Iterable[Any]) -> None:
        """Wait for running tasks, which cannot be stopped and must not write after the clean-up."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        with suppress(Exception):
            while any(not future.done() for future in futures) and time.monotonic() < deadline:
                if not self._client.nthreads():
                    break
                time.sleep(HEARTBEAT_SECONDS)
            self._client.cancel(list(futures))


def _result_of(future: Any) -> Any:
    with _cluster_errors():
        result, error = future.result()
    future.release()
    if error is not None:
        raise error
    return result


@contextmanager
def _cluster_errors() -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A cancelled future raises no plain Exception.
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE] or type(error).__name__
        raise TransientError(f"The cluster failed ({cause}). Check its logs.") from error


def pack(task: Any) -> bytes:
    """Pickle a task for a worker, where each of its locks becomes a new one."""
    import cloudpickle

    lock_type = type(threading.Lock())

    class Packer(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, lock_type):
                return _new_lock, ()
            return super().reducer_override(part)

    packed = io.BytesIO()
    Packer(packed).dump(task)
    return packed.getvalue()


# The rest runs on the workers.

_unpacked_stages: dict[str, tuple[Callable[[Any], Any], threading.Semaphore]] = {}
_unpacking = threading.Lock()


def _new_lock() -> Any:
    return threading.Lock()


def _inspect(probe: Path) -> tuple[str, bool]:
    return __version__, probe.exists()


def _work(stage: str, packed: bytes, threads: int, item: bytes) -> tuple[Any, Exception | None]:
    """Run one task. Its error is returned, so that whatever dask raises is the cluster's own."""
    try:
        with _unpacking:
            if stage not in _unpacked_stages:
                _unpacked_stages[stage] = (pickle.loads(packed), threading.Semaphore(threads))
                for old in list(_unpacked_stages)[:-_STAGES_KEPT]:
                    del _unpacked_stages[old]
            task, free_thread = _unpacked_stages[stage]
        with free_thread, sharing_files():
            return task(pickle.loads(item)), None
    except Exception as error:
        return None, error
