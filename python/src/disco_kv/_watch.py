"""Watches, and the observers of an election."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

from ._connection import Connection
from ._errors import InvalidError
from ._mailbox import run
from ._native import Call, Events
from ._opening import Opening
from ._results import Entry
from ._values import Seconds, to_wait

T = TypeVar("T")


@dataclass(frozen=True)
class Event:
    """What a watch tells. A "put", "delete" or "expire" has a `key` and a `version`, and a "put" also a `value`.

    "ready" says that the watch is live, and ends any present keys. "reset" says that changes were missed: forget what
    the watch has told, since the present keys follow as puts, and then "ready".
    """

    kind: Literal["put", "delete", "expire", "reset", "ready", "progress"]
    key: bytes | None = None
    value: bytes | None = None
    version: int | None = None
    ttl: float | None = field(default=None, compare=False)
    _position: object = field(default=None, compare=False, repr=False)

    @property
    def cursor(self) -> str | None:
        """Resumes a watch after this event. It is None before "ready", and between two changes of one batch."""
        return None if self._position is None else str(self._position)


def leader(kind: str, key: bytes, value: bytes, version: int, *rest: object) -> Entry | None:
    return Entry(key, value, version) if kind == "put" else None


class _ClosedError(InvalidError):
    """Ends an iteration."""


class _Watch(Generic[T]):
    def __init__(self, connection: Connection, make: Callable[..., T], events: Events, /) -> None:
        self._connection, self._make, self._events = connection, make, events
        self._page: deque[tuple[Any, ...]] = deque()
        self._closed = False

    def _waits(self, timeout: Seconds | None) -> Iterator[Call[bool]]:
        """The calls to make until the page has an event."""
        wait = to_wait("the timeout", timeout)
        end = None if wait is None else time.monotonic() + wait
        while not self._refill():
            yield self._events.wait(wait)
            if end is not None and (wait := end - time.monotonic()) <= 0 and not self._refill():
                raise TimeoutError("no event came in time")

    def _refill(self) -> bool:
        if self._closed:
            raise _ClosedError("the watch is closed")
        self._connection.check_usable()
        if not self._page:
            self._events.take(self._page)
        return bool(self._page)

    def _close(self) -> None:
        self._closed = True
        self._events.close()


class Watch(_Watch[T]):
    """An iterator that waits for each item, for one reader at a time. Close it, or drop it, to stop."""

    def next(self, timeout: Seconds | None = None) -> T:
        """Returns the next item, or raises `TimeoutError`. The watch goes on after that, and after Ctrl-C."""
        for call in self._waits(timeout):
            call.wait()
        # Python raises an interrupt only around calls, so none follows the removal.
        item = self._make(*self._page[0])
        del self._page[0]
        return item

    def close(self) -> None:
        """Stops the watch, and ends its iteration in any thread."""
        self._close()

    def __iter__(self) -> Watch[T]:
        return self

    def __next__(self) -> T:
        try:
            return self.next()
        except _ClosedError:
            raise StopIteration from None

    def __enter__(self) -> Watch[T]:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class AsyncWatch(_Watch[T]):
    """`disco_kv.Watch` for asyncio. Cancelling a wait loses nothing."""

    async def next(self, timeout: Seconds | None = None) -> T:
        """Returns the next item, or raises `TimeoutError`."""
        for call in self._waits(timeout):
            await run(call)
        return self._make(*self._page.popleft())

    async def close(self) -> None:
        """Stops the watch, and ends its iteration in any task."""
        self._close()

    def __aiter__(self) -> AsyncWatch[T]:
        return self

    async def __anext__(self) -> T:
        try:
            return await self.next()
        except _ClosedError:
            raise StopAsyncIteration from None

    async def __aenter__(self) -> AsyncWatch[T]:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


class OpeningWatch(Opening[AsyncWatch[T]]):
    """It also works in `async for`."""

    async def __aiter__(self) -> AsyncIterator[T]:
        async with self as watch:
            async for item in watch:
                yield item
