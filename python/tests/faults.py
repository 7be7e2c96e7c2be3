"""Faults between the client and its real servers, at moments that a signal cannot be aimed at.

They need the fixture `proxied`.
"""

from __future__ import annotations

from collections.abc import Callable

import pytest

from protocol import _proto
from proxy import Proxy

# Given the server's address, the request, and a function that really sends it.
Fault = Callable[[str, _proto.Calls, Callable[[], object]], object]


def on_next_attempts(monkeypatch: pytest.MonkeyPatch, *faults: Fault) -> None:
    """Puts one fault on each of the next gets and writes that go out."""
    waiting, real = list(faults), Proxy.call

    def call(proxy: Proxy, calls: _proto.Calls, timeout: float) -> object:
        if not waiting:
            return real(proxy, calls, timeout)
        return waiting.pop(0)(proxy.address, calls, lambda: real(proxy, calls, 60))

    monkeypatch.setattr(Proxy, "call", call)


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
    real = Proxy.get_range

    def get_range(proxy: Proxy, request: bytes) -> object:
        asked.append(proxy.address)
        return real(proxy, request)

    monkeypatch.setattr(Proxy, "get_range", get_range)
    return asked


def refuse_keys(monkeypatch: pytest.MonkeyPatch, reason: int, *keys: bytes) -> None:
    """Refuses every get and put of these keys."""
    real = Proxy.call

    def call(proxy: Proxy, calls: _proto.Calls, timeout: float) -> object:
        [only] = calls.calls
        if {only.get, *only.peek.keys, *(mutation.key for mutation in only.write.mutations)} & set(keys):
            return refuse(reason)(proxy.address, calls, lambda: None)
        return real(proxy, calls, timeout)

    monkeypatch.setattr(Proxy, "call", call)
