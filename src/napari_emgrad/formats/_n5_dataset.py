"""One array of N5."""

from typing import Any

from .._errors import UnknownFormatError
from ._chunked_array import Cell, ChunkedArray, whole_numbers
from ._ngff import Metadata
from ._store_folder import StoreFolder


class Dataset(ChunkedArray):
    """A folder of numbered blocks, as its `attributes` describe it."""

    label = "N5"

    def __init__(self, folder: StoreFolder, attributes: Metadata) -> None:
        if attributes.get("isLabelMultiset"):
            raise UnknownFormatError(
                f"{folder}: holds Paintera's label multisets, which cannot be read. "
                "Export the labels from Paintera as plain ids."
            )
        sizes = whole_numbers(attributes.get("dimensions"), folder, "dimensions")
        block = whole_numbers(attributes.get("blockSize"), folder, "block size")
        compression = attributes.get("compression") or {"type": attributes.get("compressionType")}
        metadata = {
            "dimensions": sizes,
            "blockSize": block,
            "dataType": attributes.get("dataType"),
            "compression": _for_decoding(compression),
        }
        super().__init__(folder, {"driver": "n5", "metadata": metadata}, sizes[::-1], block[::-1])

    def file_name(self, cell: Cell) -> str:
        return "/".join(map(str, reversed(cell)))


def _for_decoding(compression: Metadata) -> dict[str, Any]:
    """Drop the settings that only a writer needs, since TensorStore refuses unknown ones."""
    kind = compression.get("type")
    if kind == "gzip":
        return {"type": kind, "useZlib": bool(compression.get("useZlib")), "level": 1}
    if kind == "blosc":
        return {"type": kind, "cname": "lz4", "clevel": 1, "shuffle": 0}
    return {"type": kind}
