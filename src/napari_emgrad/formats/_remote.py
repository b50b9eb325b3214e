"""A folder of a store on a server.

Only "not found" means that a file is absent. Any other failure ends as an error, never as zeros.
"""

import html
import posixpath
import re
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import quote, unquote, urlencode

from .._errors import TransientError
from ._retry import Retries, is_lasting_refusal
from ._store_folder import StoreFolder

FETCHING_THREADS = ThreadPoolExecutor(32, "emgrad-fetch")
"""They only wait for servers, so they do not count among a job's workers."""

_LONGEST_SILENCE_SECONDS = 60
_LISTED_FOLDER = re.compile(r"<CommonPrefixes>\s*<Prefix>([^<]*)/</Prefix>")


class RefusedError(TransientError):
    """A server will not give a file. A bucket that cannot be listed says so of absent ones, too."""


class Route:
    """A way to the files of one server. This one is through whatever fsspec has for a protocol."""

    def __init__(self, url: str) -> None:
        self.url = url

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_files": None}  # A worker connects for itself.

    _files: Any = None

    @property
    def files(self) -> Any:
        if self._files is None:
            self._files = self._connect()
        return self._files

    def _connect(self) -> Any:
        import fsspec

        return fsspec.url_to_fs(self.url)[0]

    def fetch(self, path: str, start: int | None, stop: int | None) -> bytes:
        return bytes(self.files.cat_file(path, start=start, end=stop))

    def list(self, path: str) -> list[str]:
        entries = self.files.ls(path, detail=True)
        folders = (entry["name"] for entry in entries if entry["type"] == "directory")
        return [posixpath.basename(name.rstrip("/")) for name in folders]

    def describe(self, error: Exception) -> str:
        return getattr(error, "message", None) or str(error) or type(error).__name__


class WebRoute(Route):
    """HTTP. The `query`, which may be a signature, is sent with every request just as it is."""

    def __init__(self, url: str, query: str = "") -> None:
        super().__init__(url)
        self._query = f"?{quote(query, safe='%&=+/:,;@~*!$()')}" if query else ""

    def _connect(self) -> Any:
        import aiohttp
        import fsspec

        timeout = aiohttp.ClientTimeout(
            sock_connect=_LONGEST_SILENCE_SECONDS, sock_read=_LONGEST_SILENCE_SECONDS
        )
        options = {"timeout": timeout, "trust_env": True}
        return fsspec.filesystem("http", client_kwargs=options, encoded=True)

    def _address(self, path: str) -> str:
        return f"{self.url}/{quote(path.lstrip('/'), safe='/:@=,')}"

    def fetch(self, path: str, start: int | None, stop: int | None) -> bytes:
        return super().fetch(self._address(path) + self._query, start, stop)

    def list(self, path: str) -> list[str]:
        if self._query:
            return []
        links = self.files.ls(self._address(path).rstrip("/") + "/", detail=False)
        return [unquote(posixpath.basename(link.rstrip("/"))) for link in links if "?" not in link]

    def describe(self, error: Exception) -> str:
        return re.sub(r"\?\S+|(?<=//)[^/\s]+@", "", super().describe(error))


class BucketRoute(WebRoute):
    """A public bucket of S3 or Google Cloud Storage, which list their folders in the same way."""

    def list(self, path: str) -> list[str]:
        prefix = f"{path}/".lstrip("/")
        query = urlencode({"list-type": 2, "delimiter": "/", "prefix": prefix}, quote_via=quote)
        listing = self.files.cat_file(f"{self.url}/?{query}").decode()
        return [posixpath.basename(html.unescape(name)) for name in _LISTED_FOLDER.findall(listing)]


@dataclass(frozen=True)
class RemoteFolder(StoreFolder):
    """A folder that outlasts a server which fails now and then."""

    route: Route = field(repr=False)
    shown_root: str
    """What messages put in front of the `inner_path`. It holds no secret."""
    inner_path: str
    refusals: list[RefusedError] = field(default_factory=list, compare=False, repr=False)
    """The first refusal that a probe has met, which explains why nothing was found."""

    def __str__(self) -> str:
        return self.shown_root + self.inner_path

    def child(self, name: str) -> "RemoteFolder":
        path = posixpath.join(self.inner_path, name.lstrip("/"))
        return replace(self, inner_path=posixpath.normpath(path))

    def parent(self) -> "RemoteFolder | None":
        above = posixpath.dirname(self.inner_path)
        return replace(self, inner_path=above) if above not in ("", self.inner_path) else None

    def subfolders(self) -> list[str]:
        try:
            return sorted(set(self.route.list(self.inner_path)))
        except Exception:  # Most servers do not list, and each says so in its own way.
            return []

    def probe(self, key: str) -> bytes | None:
        try:
            return self.read(key)
        except RefusedError as refusal:
            if not self.refusals:
                self.refusals.append(refusal)
            return None

    def read(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        file = self.child(key)
        retries = Retries(self.route.url)
        while True:
            try:
                data = _requested_part(self.route.fetch(file.inner_path, start, stop), start, stop)
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
                data = None
            except Exception as error:  # each protocol has errors of its own
                wait = retries.wait_after(error)
                if wait is None:
                    # The first error may spell out a signature, so it is not passed on.
                    raise file._failure(error) from None
                time.sleep(wait)
                continue
            retries.succeeded()
            return data

    def _failure(self, error: Exception) -> TransientError:
        problem = f"{self}: cannot be fetched ({self.route.describe(error)})."
        if is_lasting_refusal(error):
            return RefusedError(f"{problem} Check the URL, and that you may read and list it.")
        return TransientError(f"{problem} Check the URL and server.")


def _requested_part(data: bytes, start: int | None, stop: int | None) -> bytes:
    """Cut out a range ourselves, since simple servers answer a request for one with the file."""
    if start is not None and start < 0:
        return data[start:]
    if start is not None and stop is not None and len(data) > stop - start:
        return data[start:stop]
    return data
