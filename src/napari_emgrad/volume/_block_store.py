"""Arrays that the tasks of one stage put aside for those of a later one."""

import tempfile
import threading
from pathlib import Path

import numpy as np

from .._errors import writing
from ..jobs import Job, TemporaryFolder, cache_folder, record_files

Arrays = dict[str, np.ndarray]


class BlockStore:
    """Keeps named sets of arrays: up to `room` bytes in memory, and the rest in temporary files.

    If the job has a workspace, everything goes to files there, as the step called `step`.
    """

    def __init__(self, room: int, job: Job, step: str) -> None:
        self._workspace = job.workspace  # A temporary one lasts while something refers to it.
        self.portable = job.workspace is not None
        self._room = room
        self._folder: Path | None = None
        self._held: dict[str, Arrays] = {}
        self._lock = threading.Lock()
        if job.workspace is not None:
            self._folder = job.workspace.folder / job.claim_step(step)
            with writing(job.workspace.folder):
                self._folder.mkdir(exist_ok=True)

    def _path(self, name: str) -> Path:
        with self._lock:
            if self._folder is None:
                self._temporary = TemporaryFolder(cache_folder())
                self._folder = self._temporary.path
        return self._folder / f"{name}.npz"

    def put(self, name: str, **arrays: np.ndarray) -> None:
        size = sum(array.nbytes for array in arrays.values())
        with self._lock:
            if not self.portable and size <= self._room:
                self._room -= size
                self._held[name] = arrays
                return
        with writing(self._folder or cache_folder()):
            path = self._path(name)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                np.savez(file, allow_pickle=False, **arrays)
            Path(file.name).replace(path)
            record_files(path)

    def get(self, name: str) -> Arrays:
        if name in self._held:
            return self._held[name]
        with np.load(self._path(name)) as arrays:
            return dict(arrays)

    def drop(self, name: str) -> None:
        """Free a set's memory. A file stays until the end, so that a resumed job can read it."""
        with self._lock:
            arrays = self._held.pop(name, {})
            self._room += sum(array.nbytes for array in arrays.values())
