"""Lets zarr read the chunks of an array on a server."""

import asyncio
from collections.abc import Iterable
from typing import Any, NoReturn

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest

from ._remote import FETCHING_THREADS
from ._store_folder import StoreFolder

_MOST_INDEXES = 1024


class RemoteStore(Store):
    """The files of one array. They are only ever read, and by their names."""

    supports_writes = False
    supports_deletes = False
    supports_listing = False

    def __init__(self, folder: StoreFolder) -> None:
        super().__init__(read_only=True)
        self._folder = folder
        # The ends of shards, which say where their chunks lie and are needed for every read.
        self._indexes: dict[tuple[str, int], bytes] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other._folder == self._folder

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        loop = asyncio.get_running_loop()
        data = await loop.run_in_executor(FETCHING_THREADS, self._read, key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    def _read(self, key: str, part: ByteRequest | None) -> bytes | None:
        if isinstance(part, RangeByteRequest):
            return self._folder.read(key, part.start, part.end)
        if isinstance(part, SuffixByteRequest):
            return self._read_index(key, part.suffix)
        data = self._folder.read(key)
        return data[part.offset :] if part and data else data

    def _read_index(self, key: str, length: int) -> bytes | None:
        index = self._indexes.get((key, length))
        if index is None and (index := self._folder.read(key, -length)) is not None:
            if len(self._indexes) >= _MOST_INDEXES:
                self._indexes.clear()
            self._indexes[key, length] = index
        return index

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    def _unsupported(self, *arguments: Any, **options: Any) -> NoReturn:
        raise NotImplementedError

    exists = set = delete = list = list_dir = list_prefix = _unsupported
