"""One bounded cache of decoded blocks, for viewing and slicing. Whole-volume jobs bypass it."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future

import numpy as np

from ..geometry import Box, Shape, blocks, bounds, overlap, whole, within
from ..jobs import total_memory
from ._source import FillingSource, Source

_ENTRY_BYTES = 1000  # bookkeeping, so that tiny blocks cannot pile up without bound


class BlockCache:
    """Evicts the least recently used block. Threads that want the same block load it once."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.size = 0
        self._blocks: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self._loading: dict[Hashable, Future[np.ndarray]] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, load: Callable[[], np.ndarray]) -> np.ndarray:
        """The block that is kept under `key`, or else the one that `load` gives."""
        with self._lock:
            if key in self._blocks:
                self._blocks.move_to_end(key)
                return self._blocks[key]
            by_another_thread = self._loading.get(key)
            if by_another_thread is None:
                future = self._loading[key] = Future()
        if by_another_thread is not None:
            return by_another_thread.result()
        try:
            block = load()
            self._keep(key, block)
            future.set_result(block)
            return block
        except BaseException as error:
            future.set_exception(error)
            raise
        finally:
            with self._lock:
                del self._loading[key]

    def _keep(self, key: Hashable, block: np.ndarray) -> None:
        with self._lock:
            self._blocks[key] = block
            self.size += block.nbytes + _ENTRY_BYTES
            while self.size > self.capacity and len(self._blocks) > 1:
                _, oldest = self._blocks.popitem(last=False)
                self.size -= oldest.nbytes + _ENTRY_BYTES


_CACHE = BlockCache(min(total_memory() // 8, 4_000_000_000))


def cached_block(key: Hashable, load: Callable[[], np.ndarray]) -> np.ndarray:
    """`BlockCache.get` on the cache that all volumes of this process share."""
    return _CACHE.get(key, load)


class Cached(FillingSource):
    """Another source, read in whole blocks that are kept in the shared cache, or in `cache`."""

    def __init__(self, source: Source, block: Shape, cache: BlockCache | None = None) -> None:
        super().__init__(source.name, source.shape, source.dtype)
        self.chunks = block
        self._source = source
        self._cache = cache
        self._identity = object()

    def read_into(self, box: Box, out: np.ndarray) -> None:
        for block in blocks(box, self.chunks, limit=whole(self.shape)):
            shared = overlap(block, box)
            out[within(shared, box)] = self._block(block)[within(shared, block)]

    def _block(self, block: Box) -> np.ndarray:
        cache = self._cache or _CACHE
        return cache.get((self._identity, bounds(block)), lambda: self._source.read(block))
