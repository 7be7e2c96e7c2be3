"""Waits for calls in an event loop."""

from __future__ import annotations

import asyncio
import itertools
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from . import _native

T = TypeVar("T")


class _Waiters:
    """The calls in flight of one loop. The loop holds this through its reader, and lets go when it is closed."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.mailbox = _native.Mailbox()
        self.numbers = itertools.count()
        self.waiting: dict[int, asyncio.Future[None]] = {}
        self.queued: list[tuple[_native.Call[Any], asyncio.Future[None]]] = []
        loop.add_reader(self.mailbox.fileno(), self._wake)

    def submit(self, call: _native.Call[Any], ended: asyncio.Future[None]) -> None:
        """On a busy loop, the calls of one turn start together, and so share a wake-up and a message."""
        self.queued.append((call, ended))
        if len(self.queued) > 1:
            return
        if self.waiting:
            self.loop.call_soon(self._start)
        else:
            self._start()

    def _start(self) -> None:
        calls = []
        for call, ended in self.queued:
            if not ended.cancelled():
                number = next(self.numbers)
                self.waiting[number] = ended
                calls.append((call, number))
        self.queued.clear()
        _native.Call.start_all(calls, self.mailbox)

    def _wake(self) -> None:
        for number in self.mailbox.take():
            ended = self.waiting.pop(number)
            if not ended.done():
                ended.set_result(None)


# By the id of their loop, which they keep from being reused.
_waiters: WeakValueDictionary[int, _Waiters] = WeakValueDictionary()


async def run(call: _native.Call[T]) -> T:
    loop = asyncio.get_running_loop()
    waiters = _waiters.get(id(loop))
    if waiters is None:
        waiters = _waiters[id(loop)] = _Waiters(loop)
    ended = loop.create_future()
    try:
        waiters.submit(call, ended)
        await ended
    except BaseException:
        call.cancel()
        raise
    return call.result()
