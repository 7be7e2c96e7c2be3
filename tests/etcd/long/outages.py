"""The ways in which a namespace loses its owner."""

from __future__ import annotations

import contextlib
import signal
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import pytest

from clusters import SecuredCluster

T = TypeVar("T")

# Kubernetes takes 40 s to give up on a connection to a frozen server, and its controllers then back off.
LONG_PATIENCE = 180.0

every_fault = pytest.mark.parametrize("fault", ["killed", "frozen", "moved"])


def eventually(what: str, condition: Callable[[], T | None]) -> T:
    """Like `wait_until`, for conditions that are slow to come and costly to ask about. Returns what it found."""
    end = time.monotonic() + LONG_PATIENCE
    while not (found := condition()):
        assert time.monotonic() < end, f"waited {LONG_PATIENCE} s for {what}"
        time.sleep(0.2)
    return found


@contextlib.contextmanager
def owner_is(fault: str, cluster: SecuredCluster, tenant: str) -> Iterator[None]:
    """The block runs once another server has the namespace. After it, the old owner comes back."""
    owner = eventually("an owner", lambda: cluster.owner(tenant))
    with contextlib.ExitStack() as mending:
        mending.callback(cluster.settle)
        if fault == "killed":
            cluster.kill(owner)
            mending.callback(cluster.start, owner)
        elif fault == "frozen":
            cluster.freeze(owner)
            mending.callback(cluster.servers[owner].send_signal, signal.SIGCONT)
        else:
            cluster.must("drain", owner)
            mending.callback(cluster.must, "undrain", owner)
        eventually("a new owner", lambda: cluster.owner(tenant) not in (None, owner))
        yield
