"""The one error and the one warning that users see."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class EmgradError(Exception):
    """Bad input, or a job that cannot run. The message names the file, cause and remedy."""


class TransientError(EmgradError):
    """The cause is not in the input, so the same job can go on once it is gone."""


class HolesError(EmgradError):
    """An export would have holes. The front ends can offer to go on."""

    def __init__(self, summary: str) -> None:
        super().__init__(summary)
        self.summary = summary

    def __str__(self) -> str:
        return f"{self.summary}\nRepair them, or pass --allow-holes (allow_holes=True)."


class SizesDifferError(EmgradError):
    """Slices are not of one size. A viewer can still show them as scans."""


class EmgradWarning(UserWarning):
    """Something about the input that is worth knowing but does not stop the job."""


def damaged(name: object, cause: str) -> EmgradError:
    return EmgradError(f"{name}: {cause}. Restore the file or export it again.")


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Name the file in whatever a decoder raises: on corrupt bytes that can be any exception."""
    try:
        yield
    except EmgradError:
        raise
    except MemoryError as error:
        raise EmgradError(f"{name}: too large to decode in this machine's memory.") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _ACCESS_ERRORS:
            raise (TransientError if error.errno == errno.EIO else EmgradError)(
                f"{name}: cannot be read ({error.strerror}). Check the path and its permissions."
            ) from error
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise damaged(name, f"cannot be read, it is damaged or incomplete ({detail})") from error


@contextmanager
def writing(name: object, remedy: str = "choose another place") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            message = f"{name}: the disk is full. Free some space or {remedy}."
            raise TransientError(message) from error
        raise TransientError(
            f"{name}: cannot be written ({error.strerror or error}). Fix that or {remedy}."
        ) from error


_ACCESS_ERRORS = (errno.ENOENT, errno.EACCES, errno.EISDIR, errno.EIO, errno.ENAMETOOLONG)
