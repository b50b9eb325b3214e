"""What the header of an MRC file means, by MRC2014 and by IMOD's ``mrc_format.txt``."""

import struct
from enum import IntFlag
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from .._errors import damaged
from .._units import to_nanometres
from ._header import AxisSizes

HEADER_BYTES = 1024
ANGSTROMS_PER_NANOMETRE = 10

_IMOD_STAMP = 1146047817
_IMOD_STAMP_OFFSET = 152  # IMOD's flags follow its stamp
_FIRST_STANDARD = 20140
_VOLUME_STACK_GROUPS = range(401, 631)
_UNSET_SIZE = 0.1  # Programs write 1 angstrom for a size that they do not know.

# Where FEI's extended headers hold the pixel size of the first picture, in metres.
_FEI_SIZES = struct.Struct("<156x2d")
_OLD_FEI_SIZE = struct.Struct("<44xf")
_OLD_FEI_HEADER_BYTES = 1024 * 128
_LARGEST_FEI_METRES = 1e-3  # A diffraction pattern has reciprocal metres there.


class ImodFlag(IntFlag):
    """What IMOD says about how it has stored a file."""

    SIGNED_BYTES = 1
    STANDARD_ORIGIN = 4
    HALF_BYTES = 16


class MrcHeader:
    """The header of one file, in either byte order. Its `fields` have mrcfile's names."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            raw = file.read(HEADER_BYTES)
            self._extended = file.read(_FEI_SIZES.size)
        if len(raw) < HEADER_BYTES:
            raise damaged(path, "is truncated: it is shorter than an MRC header")
        self.byte_order = _likelier_byte_order(raw, path.stat().st_size)
        self.fields = _parse(raw, self.byte_order)
        self.shape = [int(self.fields[f"n{axis}"]) for axis in "zyx"]
        """The numbers of sections, rows and columns."""
        self.data_offset = HEADER_BYTES + int(self.fields["nsymbt"])
        if min(self.shape) < 1 or self.data_offset < HEADER_BYTES:
            raise damaged(path, "has no valid MRC header")
        self.mode = int(self.fields["mode"])
        self.labels = [label.decode("ascii", "replace").strip() for label in self.fields["label"]]
        stamp, flags = struct.unpack_from(f"{self.byte_order}2I", raw, _IMOD_STAMP_OFFSET)
        self.has_imod_stamp = stamp == _IMOD_STAMP
        self._imod_flags = flags if self.has_imod_stamp else 0

    def has_flag(self, flag: ImodFlag) -> bool:
        return bool(self._imod_flags & flag.value)

    @property
    def is_standard(self) -> bool:
        return bool(self.fields["nversion"] // 10 == _FIRST_STANDARD // 10)

    @property
    def is_from_imod_or_serialem(self) -> bool:
        is_from_serialem = self.fields["exttyp"] == b"SERI" or self.labels[0].startswith("SerialEM")
        return self.has_imod_stamp or is_from_serialem

    @property
    def has_top_row_first(self) -> bool:
        """Whether IMOD shows the first row at the top, which it does for few files."""
        is_early_fei = self._has_fei_header and self.fields["nversion"] == _FIRST_STANDARD
        return not self.has_imod_stamp and bool(is_early_fei or self.fields["mapr"] == -2)

    @property
    def _has_fei_header(self) -> bool:
        return bool(self.fields["exttyp"].startswith(b"FEI"))

    @property
    def has_unsigned_bytes(self) -> bool:
        """MRC2014 makes bytes signed. IMOD flags their sign. Older files are mostly unsigned."""
        if self.has_imod_stamp:
            return not self.has_flag(ImodFlag.SIGNED_BYTES)
        if self.fields["dmax"] > np.iinfo(np.int8).max:
            return True
        return not (self.is_standard or self.fields["dmin"] < 0)

    @property
    def has_half_bytes(self) -> bool:
        """Whether each byte of mode 0 holds two pixels, as SerialEM saves a camera's frames."""
        is_labelled_so = self.fields["nlabl"] == 1 and "4 bits packed" in self.labels[0]
        return self.mode == 0 and (self.has_flag(ImodFlag.HALF_BYTES) or is_labelled_so)

    @property
    def axes(self) -> str:
        """Along which of z, y and x the sections, rows and columns run."""
        numbers = [abs(int(self.fields[name])) for name in ("maps", "mapr", "mapc")]
        if sorted(numbers) != [1, 2, 3]:  # Many programs leave them at zero.
            return "zyx"
        return "".join("xyz"[number - 1] for number in numbers)

    @property
    def volume_count(self) -> int:
        """How many volumes follow each other in the file."""
        depth = int(self.fields["mz"])
        is_stack = int(self.fields["ispg"]) in _VOLUME_STACK_GROUPS and depth > 1
        return max(1, self.shape[0] // depth) if is_stack else 1

    @property
    def is_skewed(self) -> bool:
        """Whether the axes are not at right angles, as in the map of a crystal."""
        return any(
            0 < angle < 180 and abs(angle - 90) > 0.01 for angle in self.fields["cellb"].item()
        )

    def sizes(self) -> AxisSizes:
        """Return the voxel size that the cell gives, or else the microscope's extended header."""
        sizes = {axis: self._size_in_cell(axis) for axis in "zyx"}
        if _UNSET_SIZE == sizes["y"] == sizes["x"] or not (sizes["y"] and sizes["x"]):
            return self._fei_sizes()
        return sizes | {"z": None} if sizes["z"] == _UNSET_SIZE else sizes

    def _size_in_cell(self, axis: str) -> float | None:
        count = int(self.fields[f"m{axis}"])
        if count < 1:
            return None
        return to_nanometres(float(self.fields["cella"][axis]) / count, "angstrom")

    def _fei_sizes(self) -> AxisSizes:
        extended_bytes = self.data_offset - HEADER_BYTES
        if min(extended_bytes, len(self._extended)) < _FEI_SIZES.size:
            return {}
        if self._has_fei_header:
            x, y = _FEI_SIZES.unpack_from(self._extended)
        elif extended_bytes == _OLD_FEI_HEADER_BYTES and self.labels[0].lower().startswith("fei"):
            x = y = _OLD_FEI_SIZE.unpack_from(self._extended)[0]
        else:
            return {}
        if max(x, y) > _LARGEST_FEI_METRES:
            return {}
        return {"y": to_nanometres(y, "m"), "x": to_nanometres(x, "m")}

    def origin(self) -> dict[str, float]:
        """Return where the first voxel lies in nanometres, or nothing if that is not set."""
        origin = {axis: float(self.fields["origin"][axis]) for axis in "zyx"}
        has_origin_field = self.fields["map"].startswith(b"MAP")  # since the year 2000
        if not (has_origin_field and any(origin.values())):
            return {}
        # IMOD once stored where zero lies as seen from the first voxel, which is the opposite.
        is_standard = self.is_standard or self.has_flag(ImodFlag.STANDARD_ORIGIN)
        sign = -1 if self.has_imod_stamp and not is_standard else 1
        return {axis: sign * at / ANGSTROMS_PER_NANOMETRE for axis, at in origin.items()}

    def start(self) -> dict[str, int]:
        """Return the number of the first voxel along each axis. IMOD does not keep it up."""
        if self.has_imod_stamp:
            return dict.fromkeys("zyx", 0)
        numbers = (int(self.fields[f"n{name}start"]) for name in "zyx")
        return dict(zip(self.axes, numbers, strict=True))


def _parse(raw: bytes, byte_order: str) -> Any:
    return np.frombuffer(raw, HEADER_DTYPE.newbyteorder(byte_order))[0]


def _likelier_byte_order(raw: bytes, file_bytes: int) -> str:
    """Take the order in which the header makes sense: many programs get its machine stamp wrong."""

    def implausibility(byte_order: str) -> tuple[bool, int]:
        header = _parse(raw, byte_order)
        has_absurd_mode = not 0 <= header["mode"] < 256
        voxels = int(header["nx"]) * int(header["ny"]) * int(header["nz"])
        return has_absurd_mode, abs(voxels - file_bytes)

    return min("<", ">", key=implausibility)
