"""Opens a volume at a URL: takes the address apart, and finds a route and a format for it."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from .._errors import EmgradError, TransientError, UnknownFormatError
from ..volume import VolumeData
from ._remote import BucketRoute, RemoteFolder, Route, WebRoute
from ._store_folder import StoreFolder
from ._store_kinds import METADATA_FILES, has_n5, has_precomputed, has_zarr

# Neuroglancer names the format before an address, or after it.
_FORMAT_BEFORE = re.compile(r"(zarr|n5|precomputed)[23]?://(?=[a-z0-9+]+://)", re.IGNORECASE)
_FORMAT_AFTER = re.compile(r"\|(?:neuroglancer-)?(zarr|n5|precomputed)[23]?:?$")
_WEB = ("http", "https")
_DETECTORS: dict[str, Callable[[StoreFolder], bool]] = {
    "zarr": has_zarr,
    "n5": has_n5,
    "precomputed": has_precomputed,
}


class _Cloud(NamedTuple):
    """Where the settings for one provider's library are kept."""

    variables: tuple[str, ...]
    """How the names of its environment variables start."""
    folders: tuple[str, ...]


_AMAZON = _Cloud(("AWS_",), ("~/.aws",))
_GOOGLE = _Cloud(("GOOGLE_", "GCSFS_"), ("~/.config/gcloud", "~/AppData/Roaming/gcloud"))
_CLOUDS = {"s3": _AMAZON, "s3a": _AMAZON, "gs": _GOOGLE, "gcs": _GOOGLE}


def read_url(url: str) -> VolumeData:
    """Open the store at an address."""
    kind, address = _split_format(url)
    failures: list[EmgradError] = []
    for folder in _ways_to(address):
        try:
            found = _detect(folder, kind)
        except TransientError as failure:
            failures.append(failure)
            continue
        if found:
            return _open(folder, found)
        failures += folder.refusals
    if failures:
        raise failures[0]
    raise UnknownFormatError(
        f"{without_secrets(url)}: has no metadata of Zarr, N5 or Neuroglancer precomputed. "
        "Check the address. No other format opens from a URL."
    )


def without_secrets(url: str) -> str:
    """Return an address that may be shown and recorded: one without a signature or a password."""
    if not re.search("https?://", url, re.IGNORECASE):
        return re.sub(r":[^/:@]*@", "@", url, count=1)
    return re.sub(r"(?<=://)[^/]*@", "", url.partition("?")[0])


def name_in_url(url: str) -> str:
    """Return what to call the volume at an address."""
    name = unquote(_store_path(without_secrets(_split_format(url)[1])).rpartition("/")[2])
    return re.sub(r"(\.ome)?(\.zarr|\.n5|\.precomputed)?$", "", name)


def _split_format(url: str) -> tuple[str | None, str]:
    """Return the format that an address names, if any, and the rest of it."""
    if match := _FORMAT_BEFORE.match(url):
        return match[1].lower(), url[match.end() :]
    if match := _FORMAT_AFTER.search(url):
        return match[1], url[: match.start()]
    return None, url


def _store_path(path: str) -> str:
    folder, _, name = path.rstrip("/").rpartition("/")
    return folder if name in METADATA_FILES else path.rstrip("/")


def _detect(folder: StoreFolder, kind: str | None) -> str | None:
    kinds = [kind] if kind else sorted(_DETECTORS, key=lambda name: f".{name}" not in str(folder))
    return next((name for name in kinds if _DETECTORS[name](folder)), None)


def _open(folder: StoreFolder, kind: str) -> VolumeData:
    if kind == "n5":
        from ._n5 import open_n5

        return open_n5(folder)
    if kind == "precomputed":
        from ._precomputed import open_precomputed

        return open_precomputed(folder)
    from ._zarr import open_zarr

    return open_zarr(folder)


def _ways_to(url: str) -> list[RemoteFolder]:
    """Return the folder at an address once for each route to it, in the order to try them."""
    parts = urlsplit(url)
    root = f"{parts.scheme}://{parts.netloc}"
    if parts.scheme in _WEB:
        path = _store_path(unquote(parts.path)) or "/"
        return [RemoteFolder(WebRoute(root, parts.query), without_secrets(root), path)]
    if parts.scheme not in _CLOUDS:
        return [_through_fsspec(url)]

    key = _store_path(url.partition(parts.netloc)[2]) or "/"
    public = RemoteFolder(BucketRoute(_bucket_address(parts.scheme, parts.netloc)), root, key)
    if not _has_library(parts.scheme):
        return [public]
    private = RemoteFolder(Route(root), f"{parts.scheme}://", parts.netloc + key)
    # A library without settings spends long on searching for some, so then it comes last.
    return [private, public] if _has_settings(parts.scheme) else [public, private]


def _through_fsspec(url: str) -> RemoteFolder:
    import fsspec

    try:
        path = _store_path(fsspec.url_to_fs(url)[1])
    except (ImportError, ValueError) as error:
        problem = f"cannot be opened with the packages here ({error})"
        raise EmgradError(f"{without_secrets(url)}: {problem}.") from error
    shown = _store_path(without_secrets(url))
    root = shown.removesuffix(path) if path and shown.endswith(path) else f"{shown}/"
    return RemoteFolder(Route(url), root, path)


def _bucket_address(scheme: str, bucket: str) -> str:
    """Return where anyone may read a public bucket. The variables are the providers' own."""
    if _CLOUDS[scheme] is _GOOGLE:
        server = os.environ.get("STORAGE_EMULATOR_HOST") or "https://storage.googleapis.com"
    else:
        server = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL", "")
        if not server and "." not in bucket:
            return f"https://{bucket}.s3.amazonaws.com"
        # Amazon's certificate does not cover a name with dots.
        server = server or f"https://s3.{os.environ.get('AWS_REGION', 'us-east-1')}.amazonaws.com"
    return f"{'' if '://' in server else 'http://'}{server.rstrip('/')}/{bucket}"


def _has_library(scheme: str) -> bool:
    import fsspec

    try:
        fsspec.get_filesystem_class(scheme)
    except (ImportError, ValueError):
        return False
    return True


def _has_settings(scheme: str) -> bool:
    import fsspec.config

    cloud = _CLOUDS[scheme]
    return (
        any(_CLOUDS.get(protocol) is cloud for protocol in fsspec.config.conf)
        or any(name.startswith(cloud.variables) for name in os.environ)
        or any(Path(os.path.expanduser(folder)).exists() for folder in cloud.folders)
    )
