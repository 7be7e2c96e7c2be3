"""Faults between the client and its real servers, at moments that a signal cannot be aimed at."""

from __future__ import annotations

from collections.abc import Callable

import pytest

from disco_kv import _proto
from disco_kv._peer import Peer

# Given the server's address, the request, and a function that really sends it.
Fault = Callable[[str, _proto.Calls, Callable[[], object]], object]


def on_next_attempts(monkeypatch: pytest.MonkeyPatch, *faults: Fault) -> None:
    """Puts one fault on each of the next gets and writes that go out."""
    waiting, real = list(faults), Peer.call

    def call(peer: Peer, calls: _proto.Calls, timeout: float) -> object:
        if not waiting:
            return real(peer, calls, timeout)
        return waiting.pop(0)(peer.address, calls, lambda: real(peer, calls, 60))

    monkeypatch.setattr(Peer, "call", call)


def lose_reply(then: Callable[[str], object] = lambda address: None) -> Fault:
    def fault(address: str, calls: _proto.Calls, send: Callable[[], object]) -> None:
        send()
        then(address)

    return fault


def refuse(reason: int, tick: int = 0) -> Fault:
    failure = _proto.Failure(reason=reason, message="refused")
    return lambda address, calls, send: _proto.Replies(replies=[_proto.Reply(failure=failure)], tick=tick)


def watch_ranges(monkeypatch: pytest.MonkeyPatch) -> list[str]:
    """A list that gains the address of each server that is asked for a range."""
    asked: list[str] = []
    real = Peer.get_range

    def get_range(peer: Peer, request: _proto.GetRangeRequest) -> object:
        asked.append(peer.address)
        return real(peer, request)

    monkeypatch.setattr(Peer, "get_range", get_range)
    return asked
