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

    def withdraw(self, ended: asyncio.Future[None]) -> None:
        """An interrupt may have left it first in the queue, with nothing to start it or those behind it."""
        ended.cancel()
        if self.queued and self.queued[0][1] is ended and not self.loop.is_closed():
            self.loop.call_soon(self._start)

    def _start(self) -> None:
        queued, self.queued, calls = self.queued, [], []
        try:
            for call, ended in queued:
                if not ended.cancelled():
                    number = next(self.numbers)
                    self.waiting[number] = ended
                    calls.append((call, number))
            _native.Call.start_all(calls, self.mailbox)
        except BaseException:
            # After an interrupt, a call that never started would wait for ever.
            for _, ended in queued:
                ended.cancel()
            raise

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
        waiters.withdraw(ended)
        raise
    return call.result()
