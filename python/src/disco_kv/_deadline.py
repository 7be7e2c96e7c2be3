"""The time that a call may take, retries included."""

from __future__ import annotations

import time

from ._errors import InvalidError, UnavailableError

# A longer timeout is cut to this, which locks and gRPC can hold on every system.
_MAX_SECONDS = 30 * 24 * 60 * 60


def to_timeout(seconds: float) -> float:
    if not seconds > 0:
        raise InvalidError(f"the timeout is {seconds}, and must be a positive number of seconds")
    return min(seconds, _MAX_SECONDS)


class Deadline:
    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self._end = time.monotonic() + timeout

    def left(self) -> float:
        return max(0.0, self._end - time.monotonic())

    def missed(self, cause: str) -> UnavailableError:
        return UnavailableError(f"timed out after {self.timeout:g} s: {cause}")
