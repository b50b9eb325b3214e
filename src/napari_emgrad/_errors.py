"""The one error and the one warning that users see, and how problems become them."""

import errno
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

_RESTORE = "Restore the file or export it again"
_LONGEST_DETAIL = 200

_CHECK_THE_PATH = "Check the path and its permissions."
_CHECK_THE_DISK = "Check the disk, and its connection if it is on the network. Then try again."
# Faults of the system that are not the file's own, with what to do about each.
_LASTING_FAULTS = {
    **dict.fromkeys((errno.ENOENT, errno.EACCES, errno.EISDIR, errno.ELOOP), _CHECK_THE_PATH),
    errno.ENAMETOOLONG: "Move it to a shorter path.",
    errno.EPERM: "Check its permissions. On macOS, see Privacy & Security in System Settings.",
}
_PASSING_FAULTS = {
    **dict.fromkeys((errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN), _CHECK_THE_DISK),
    **dict.fromkeys((errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENETDOWN), _CHECK_THE_DISK),
    **dict.fromkeys((errno.ENETUNREACH, errno.ECONNRESET, errno.ENODEV), _CHECK_THE_DISK),
    **dict.fromkeys((errno.EMFILE, errno.ENFILE), "Raise the limit on open files (ulimit -n)."),
    **dict.fromkeys((errno.EBUSY, errno.EAGAIN), "Close the program that is using it."),
}
# Python maps these codes of Windows to numbers that hide their cause.
_PASSING_WINDOWS_FAULTS = {
    **dict.fromkeys((32, 33), "Close the program that is using it."),
    **dict.fromkeys((21, 53, 59, 64, 67, 121), _CHECK_THE_DISK),
}


class EmgradError(Exception):
    """Bad input, or a job that cannot run.

    The message names the file, the cause and the remedy.

    Examples
    --------
    >>> import napari_emgrad as eg
    >>> try:
    ...     eg.open_volume("absent.tif")
    ... except eg.EmgradError as error:
    ...     print("absent.tif" in str(error))
    True
    """


class TransientError(EmgradError):
    """The cause is not in the input, so the same job can go on once the cause is gone."""


class HolesError(EmgradError):
    """An export would have holes. The front ends can offer to go on."""

    def __init__(self, summary: str) -> None:
        super().__init__(summary)
        self.summary = summary

    def __str__(self) -> str:
        return f"{self.summary}\nRepair them, or pass --allow-holes (allow_holes=True)."


class SizesDifferError(EmgradError):
    """Slices are not of one size. As scans, they can still be viewed and aligned."""


class SeveralPicturesError(EmgradError):
    """A file that was opened as one picture holds several pages or channels."""


class UnknownFormatError(EmgradError):
    """The input is nothing that we read, so another program may well be the right one for it."""


class EmgradWarning(UserWarning):
    """Something about the input that is worth knowing, but does not stop the job.

    Examples
    --------
    A gap in the numbering of slices is such a thing.

    >>> import os, warnings
    >>> import numpy as np
    >>> import napari_emgrad as eg
    >>> eg.write_volume(np.zeros((5, 8, 8), "uint8"), "slices", voxel_size=(30, 6, 6))
    >>> os.remove("slices/z0002.tif")
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     volume = eg.open_volume("slices")
    >>> caught[0].category.__name__
    'EmgradWarning'
    """


def _warn_in_python(message: str) -> None:
    warnings.warn(message, EmgradWarning, stacklevel=3)


@dataclass(frozen=True)
class WarningSink:
    """Where an open archive reports its problems. By default they become `EmgradWarning`s.

    `show` is called from any thread, and again each time that the cause is met.
    """

    show: Callable[[str], object] = _warn_in_python
    wants_holes: bool = True
    """False for a front end that lists the unreadable tiles itself, at the end."""
    solved: set[str] = field(default_factory=set)
    """The archive keeps here the messages whose cause has gone."""

    def __reduce__(self) -> tuple[type, tuple[type]]:
        return WarningSink, (str,)  # A cluster's worker shows nothing. Its tasks return events.

    def warn(self, message: str) -> None:
        self.show(message)

    def warn_of_hole(self, message: str) -> None:
        if self.wants_holes:
            self.warn(message)


def warn(message: str) -> None:
    """Tell the user something, as an `EmgradWarning`."""
    warnings.warn(message, EmgradWarning, stacklevel=3)


def damaged(name: object, cause: str, remedy: str = _RESTORE) -> EmgradError:
    """The error for a file whose contents are wrong."""
    return EmgradError(f"{name}: {cause}. {remedy}.")


def _remedy_if_passing(error: OSError) -> str | None:
    on_windows = _PASSING_WINDOWS_FAULTS.get(getattr(error, "winerror", 0))
    return on_windows or _PASSING_FAULTS.get(error.errno or 0)


@contextmanager
def reading(name: object, remedy_if_damaged: str = _RESTORE) -> Iterator[None]:
    """Name the file in whatever a decoder raises. On corrupt bytes that can be any exception."""
    try:
        yield
    except EmgradError:
        raise
    except MemoryError as error:
        raise EmgradError(f"{name}: too large to decode in this machine's memory.") from error
    except Exception as error:
        if isinstance(error, OSError):
            problem = f"{name}: cannot be read ({error.strerror})."
            if remedy := _remedy_if_passing(error):
                raise TransientError(f"{problem} {remedy}") from error
            if error.errno in _LASTING_FAULTS:
                raise EmgradError(f"{problem} {_LASTING_FAULTS[error.errno]}") from error
        detail = " ".join(str(error).split())[:_LONGEST_DETAIL] or type(error).__name__
        cause = f"cannot be read, it is damaged or incomplete ({detail})"
        raise damaged(name, cause, remedy_if_damaged) from error


@contextmanager
def writing(name: object, remedy: str = "choose another place") -> Iterator[None]:
    """Name the file, and a remedy, in whatever the system raises while it is written."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            message = f"{name}: the disk is full. Free some space or {remedy}."
        else:
            cause = error.strerror or error
            advice = _remedy_if_passing(error) or f"Fix that or {remedy}."
            message = f"{name}: cannot be written ({cause}). {advice}"
        raise TransientError(message) from error
