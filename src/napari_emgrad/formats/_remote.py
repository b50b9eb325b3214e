"""A Zarr store at a URL, which outlasts a server that fails now and then."""

import asyncio
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore

from .._errors import EmgradError, TransientError

_WAITS_SECONDS = (0, 0, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 4)
_SILENCE_SECONDS = 60
_WORTH_RETRYING = (408, 425, 429)


def remote_store(url: str) -> FsspecStore:
    options: dict[str, Any] = {}
    if url.lower().startswith("http"):
        import aiohttp

        timeout = aiohttp.ClientTimeout(sock_connect=_SILENCE_SECONDS, sock_read=_SILENCE_SECONDS)
        options["client_kwargs"] = {"timeout": timeout, "trust_env": True}
    try:
        return _Patient.from_url(url, options, read_only=True)
    except (ImportError, ValueError) as error:
        raise EmgradError(f"{url}: cannot be opened with the packages here ({error}).") from error


class _Patient(FsspecStore):
    """Only "not found" means an empty chunk. Any other failure ends as an error, never as zeros."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        for wait in _WAITS_SECONDS:
            await asyncio.sleep(wait)
            try:
                return _cut(await super().get(key, prototype, byte_range), byte_range)
            except Exception as error:  # each protocol has its own
                failure, status = error, getattr(error, "status", 500)
                refused = isinstance(error, PermissionError) or 401 <= status < 500
                if refused and status not in _WORTH_RETRYING:
                    break
        cause = getattr(failure, "message", None) or str(failure) or type(failure).__name__
        raise TransientError(
            f"{self.path}/{key}: cannot be fetched ({cause}). Check the URL and server."
        ) from failure


def _cut(data: Buffer | None, part: ByteRequest | None) -> Buffer | None:
    """Simple servers answer a request for a range with the whole file."""
    if data is None or part is None or isinstance(part, OffsetByteRequest):
        return data
    if isinstance(part, RangeByteRequest):
        return data[part.start : part.end] if len(data) > part.end - part.start else data
    return data[-part.suffix :]
