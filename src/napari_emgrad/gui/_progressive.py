"""Levels that never keep napari's window waiting.

napari reads a view on the GUI thread and shows nothing until it has all of it. So a read that is
part of drawing gets what arrives within a moment, and the layer is refreshed as the rest comes in.
Every other read, from the console or another plugin, waits for the exact voxels.
"""

import inspect
import threading
import time
import weakref
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import EmgradError
from ..volume._boxes import (
    Box,
    blocks,
    bounds,
    count_blocks,
    extent,
    grow_in_plane,
    whole,
    within,
)
from ..volume._job import available_cores
from ..volume._source import FillingSource, Source
from ._messages import notify_error, on_gui_thread

_WAIT_SECONDS = 0.15
_REFRESH_SECONDS = 0.2
_PIECE_VOXELS = 2**20
_THUMBNAIL_PIECES = 64


class _Request:
    """One box, filled piece by piece on threads of its own until it is done or dropped."""

    def __init__(
        self, source: Source, box: Box, slots: threading.Semaphore, most_pieces: float
    ) -> None:
        self.key = (source, bounds(box))
        self.box, self.voxels = box, np.zeros(extent(box) + source.shape[3:], source.dtype)
        self.changed = self.dropped = False
        self._slots = slots
        self.errors: deque[str] = deque(maxlen=1)
        piece = source.chunks
        if piece == (1, 1, 1):
            piece = grow_in_plane(piece, source.shape, _PIECE_VOXELS)
        count = count_blocks(box, piece)
        self._source, self._pieces, self._lock = source, blocks(box, piece), threading.Lock()
        self._threads = [
            threading.Thread(target=self._load, name="emgrad-view", daemon=True)
            for _ in range(min(count, available_cores()) if count <= most_pieces else 0)
        ]
        for thread in self._threads:
            thread.start()

    def _load(self) -> None:
        while not self.dropped:
            with self._lock:
                piece = next(self._pieces, None)
            if piece is None:
                return
            try:
                with self._slots:
                    if not self.dropped:
                        self.voxels[within(piece, self.box)] = self._source.read(piece)
            except EmgradError as error:
                self.errors.append(str(error))
            self.changed = True

    def wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    @property
    def loading(self) -> bool:
        return any(thread.is_alive() for thread in self._threads)


class _Loader:
    """The latest view and thumbnail of one layer."""

    def __init__(self, last_level: int) -> None:
        self._last_level = last_level
        self._requests: dict[str, _Request] = {}
        # Dragging the slider makes many requests; their reads must not pile up in memory.
        self._slots = threading.Semaphore(max(2, available_cores()))
        self._polling = False
        self._reported: set[str] = set()

    def read(self, layer: Any, level: int, source: Source, box: Box) -> np.ndarray:
        wanted = box
        if level == self._last_level:  # whole planes, which serve the thumbnail too
            across = int(np.argmin(extent(box)))
            wanted = tuple(
                box[a] if a == across else side for a, side in enumerate(whole(source.shape))
            )
        role = "view" if level == layer.data_level else "thumbnail"
        request = self._requests.get(role)
        if request is None or request.key != (source, bounds(wanted)):
            self._drop(*([role] if role == "thumbnail" else ["view", "thumbnail"]))
            # A thumbnail is not worth reading a whole giant section for.
            most = _THUMBNAIL_PIECES if role == "thumbnail" else np.inf
            request = self._requests[role] = _Request(source, wanted, self._slots, most)
            request.wait(_WAIT_SECONDS if role == "view" else _WAIT_SECONDS / 5)
        request.changed = False
        if not self._polling and (request.loading or request.errors):
            self._schedule(weakref.ref(layer), _REFRESH_SECONDS)
        return request.voxels[within(box, wanted)]

    def _drop(self, *roles: str) -> None:
        for role in roles:
            if request := self._requests.pop(role, None):
                request.dropped = True

    def _schedule(self, layer: "weakref.ref[Any]", seconds: float) -> None:
        from qtpy.QtCore import QTimer

        self._polling = True
        QTimer.singleShot(round(1000 * seconds), lambda: self._poll(layer))

    def _poll(self, reference: "weakref.ref[Any]") -> None:
        layer, start = reference(), time.monotonic()
        # No canvas listens to a layer that was removed.
        if layer is None or not layer.visible or not layer.events.set_data.callbacks:
            self._drop("view", "thumbnail")
        requests = list(self._requests.values())
        unfinished = any(request.loading for request in requests)
        for message in {message for r in requests for message in r.errors} - self._reported:
            self._reported.add(message)
            notify_error(message)
        if layer is not None and any(request.changed for request in requests):
            for request in requests:
                request.changed = False
            layer.refresh(extent=False)
        self._polling = False
        if unfinished or any(request.loading for request in self._requests.values()):
            volume = any(min(request.voxels.shape[:3]) > 1 for request in requests)
            self._schedule(
                reference,
                max(_REFRESH_SECONDS * (10 if volume else 1), 5 * (time.monotonic() - start)),
            )


class _ProgressiveLevel(FillingSource):
    def __init__(self, source: Source, level: int, loader: _Loader) -> None:
        super().__init__(source.name, source.shape, source.dtype)
        self.chunks = source.chunks
        self._source, self._level, self._loader = source, level, loader

    @property
    def schedules_reads(self) -> bool:  # type: ignore[override]
        return _layer_being_drawn() is not None

    def read_into(self, box: Box, out: np.ndarray) -> None:
        if (layer := _layer_being_drawn()) is None:
            self._source.read_into(box, out)
        else:
            out[...] = self._loader.read(layer, self._level, self._source, box)


def _layer_being_drawn() -> Any:
    """napari gives an array no sign of who asks, so look for `Layer.set_view_slice` on the stack.

    Should that method go, reads block as they do for any other array.
    """
    frame = inspect.currentframe() if on_gui_thread() else None
    while frame is not None:
        if frame.f_code.co_name == "set_view_slice":
            owner = frame.f_locals.get("self")
            layer = getattr(owner, "layer", owner)
            return layer if hasattr(layer, "data_level") else None
        frame = frame.f_back
    return None


def progressive(levels: Sequence[Source]) -> list[Source]:
    loader = _Loader(len(levels) - 1)
    return [_ProgressiveLevel(source, index, loader) for index, source in enumerate(levels)]
