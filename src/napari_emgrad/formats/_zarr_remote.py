"""A Zarr store at a URL."""

import asyncio
from functools import cached_property
from typing import Any

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.storage import FsspecStore

from .._errors import EmgradError, TransientError
from ._retry import Retries

_LONGEST_SILENCE_SECONDS = 60
_MOST_INDEXES = 1024


def remote_store(url: str) -> FsspecStore:
    options: dict[str, Any] = {}
    if url.lower().startswith("http"):
        import aiohttp

        timeout = aiohttp.ClientTimeout(
            sock_connect=_LONGEST_SILENCE_SECONDS, sock_read=_LONGEST_SILENCE_SECONDS
        )
        options["client_kwargs"] = {"timeout": timeout, "trust_env": True}
    try:
        return _RetryingStore.from_url(url, options, read_only=True)
    except (ImportError, ValueError) as error:
        raise EmgradError(f"{url}: cannot be opened with the packages here ({error}).") from error


class _RetryingStore(FsspecStore):
    """A store that outlasts a server which fails now and then.

    Only "not found" means an empty chunk. Any other failure ends as an error, never as zeros.
    """

    @cached_property
    def _indexes(self) -> dict[tuple[str, int], Buffer]:
        """The ends of shards, which say where their chunks lie and are needed for every read."""
        return {}

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if not isinstance(byte_range, SuffixByteRequest):
            return await self._fetch(key, prototype, byte_range)
        index = self._indexes.get((key, byte_range.suffix))
        if index is None and (index := await self._fetch(key, prototype, byte_range)) is not None:
            if len(self._indexes) >= _MOST_INDEXES:
                self._indexes.clear()
            # A copy, since this may be a view of a whole shard.
            self._indexes[key, byte_range.suffix] = prototype.buffer.from_bytes(index.to_bytes())
        return index

    async def _fetch(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None
    ) -> Buffer | None:
        retries = Retries(self.fs.unstrip_protocol(self.path))
        while True:
            try:
                data = await super().get(key, prototype, byte_range)
            except Exception as error:  # each protocol has errors of its own
                wait = retries.wait_after(error)
                if wait is None:
                    cause = getattr(error, "message", None) or str(error) or type(error).__name__
                    raise TransientError(
                        f"{self.path}/{key}: cannot be fetched ({cause}). Check the URL and server."
                    ) from error
                await asyncio.sleep(wait)
            else:
                retries.succeeded()
                return _requested_part(data, byte_range)


def _requested_part(data: Buffer | None, request: ByteRequest | None) -> Buffer | None:
    """Cut out a range ourselves, since simple servers answer a request for one with the file."""
    if data is None or request is None or isinstance(request, OffsetByteRequest):
        return data
    if isinstance(request, RangeByteRequest):
        is_whole_file = len(data) > request.end - request.start
        return data[request.start : request.end] if is_whole_file else data
    return data[-request.suffix :]
