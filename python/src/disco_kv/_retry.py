"""The attempts at one call.

Once any attempt at a write may have been applied, only a server's answer to that same request settles the call. Every
other ending is unknown, since a later refusal says nothing about the earlier attempt.
"""

from __future__ import annotations

import random
import time
from collections.abc import Callable
from types import TracebackType
from typing import TypeVar

import grpc

from . import _proto
from ._cluster import Cluster
from ._deadline import Deadline
from ._errors import (
    ConditionFailedError,
    NamespaceExistsError,
    NotDoneError,
    UnknownOutcomeError,
    final_error,
    may_have_acted,
)
from ._peer import Peer

T = TypeVar("T")

_MAX_PAUSE = 0.025
_FIRST_PATIENCE = 1.0
# Servers decide these by the request's id, so they hold for every attempt.
_SETTLED = (ConditionFailedError, NamespaceExistsError)


class Retry:
    """As a context manager, it turns the errors of a write that is in doubt into `UnknownOutcomeError`."""

    def __init__(self, cluster: Cluster, timeout: float, *, writes: bool) -> None:
        cluster.check_usable()
        self.deadline = Deadline(timeout)
        self.in_doubt = False
        self.patience = min(_FIRST_PATIENCE, timeout / 3)
        """How long the next server may stay silent. It grows, in case all are merely slow."""
        self._cluster, self._writes = cluster, writes
        self._pause = 0.001

    def __enter__(self) -> Retry:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if self.in_doubt and isinstance(error, NotDoneError) and not isinstance(error, _SETTLED):
            message = f"the outcome is unknown, and the change may still take effect: {error}"
            raise UnknownOutcomeError(message) from None

    def attempt(self, peer: Peer, send: Callable[[float], T]) -> T | _proto.Failure:
        """Runs `send`, which makes one RPC to `peer` within the seconds that it is given."""
        began, left = time.monotonic(), self.deadline.left()
        if left == 0:
            raise self.deadline.missed("there was no time left to send it")
        try:
            return send(min(self.patience, left))
        except grpc.RpcError as error:
            failure = peer.explain(error)
        except ValueError:
            # This is how gRPC refuses a channel that another thread has closed.
            self._cluster.check_usable()
            raise
        if time.monotonic() - began > self.patience / 2:
            self.patience *= 1.5
        if may_have_acted(failure):
            peer.lost(failure)
        return failure

    def recover(self, peer: Peer, failure: _proto.Failure) -> None:
        """Returns when it is time for another attempt, or raises the error that ends the call."""
        if error := final_error(failure):
            raise error
        self.in_doubt |= self._writes and may_have_acted(failure)
        if failure.reason == _proto.REASON_WRONG_CLUSTER:
            peer.lost(failure)
        self._cluster.check_usable()
        self._cluster.survey()
        self.pause(failure.message)

    def pause(self, cause: str) -> None:
        pause = self._pause * random.uniform(0.5, 1)
        self._pause = min(2 * self._pause, _MAX_PAUSE)
        # An attempt that the deadline cuts off would turn "not done" into "unknown".
        if self.deadline.left() < pause + min(4 * _MAX_PAUSE, self.deadline.timeout / 10):
            raise self.deadline.missed(cause)
        time.sleep(pause)
