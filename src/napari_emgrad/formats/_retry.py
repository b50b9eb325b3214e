"""The one rule for trying a remote read again."""

import time
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from urllib.parse import urlsplit

_WAITS_SECONDS = (0, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 4)
_PATIENT_WAITS_SECONDS = (8, 15, 30, 30, 30)
_LONGEST_ASKED_WAIT_SECONDS = 120
_PASSING_REFUSALS = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS)

_working_servers: set[str] = set()


class Retries:
    """The tries at one address.

    A server that has been working is waited for for two minutes, so that a long job outlasts its
    restart. Any other gets eight seconds, so that a wrong address or a lasting outage shows soon.
    """

    def __init__(self, url: str) -> None:
        self._server = urlsplit(url).netloc
        is_patient = self._server in _working_servers
        self._waits = iter(_WAITS_SECONDS + (_PATIENT_WAITS_SECONDS if is_patient else ()))
        self._asked_seconds_left = float(_LONGEST_ASKED_WAIT_SECONDS)

    def succeeded(self) -> None:
        _working_servers.add(self._server)

    def wait_after(self, error: Exception) -> float | None:
        """Return the seconds until the next try, or None if there should be none."""
        if is_lasting_refusal(error):
            return None
        wait = next(self._waits, None)
        if wait is None:
            _working_servers.discard(self._server)
            return None
        asked = min(_asked_wait(error), self._asked_seconds_left)
        self._asked_seconds_left -= asked
        return max(wait, asked)


def is_lasting_refusal(error: Exception) -> bool:
    """Tell whether a server has said no, or a library has no credentials to show it."""
    if type(error).__name__.endswith("CredentialsError"):
        return True
    status = getattr(error, "status", None) or HTTPStatus.INTERNAL_SERVER_ERROR
    is_refusal = isinstance(error, PermissionError) or (
        HTTPStatus.UNAUTHORIZED <= status < HTTPStatus.INTERNAL_SERVER_ERROR
    )
    return is_refusal and status not in _PASSING_REFUSALS


def _asked_wait(error: Exception) -> float:
    """Read the header Retry-After, which gives either seconds or a date."""
    text = (getattr(error, "headers", None) or {}).get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    try:
        return max(parsedate_to_datetime(text).timestamp() - time.time(), 0)
    except (ValueError, OverflowError):
        return 0
