"""Waits for calls in an event loop."""

from __future__ import annotations

import asyncio
import itertools
from typing import TypeVar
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
        loop.add_reader(self.mailbox.fileno(), self._wake)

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
    number = next(waiters.numbers)
    ended = waiters.waiting[number] = loop.create_future()
    try:
        call.start(waiters.mailbox, number)
        await ended
    except BaseException:
        call.cancel()
        raise
    return call.result()
