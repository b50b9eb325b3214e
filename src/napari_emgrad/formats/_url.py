"""Opens a volume at a URL."""

from ..volume import VolumeData
from ._zarr import read_remote_zarr


def read_url(url: str) -> VolumeData:
    """Open the store at an address."""
    return read_remote_zarr(url)
