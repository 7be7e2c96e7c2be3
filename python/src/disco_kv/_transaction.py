"""Transactions as functions. The Rust client keeps each run's reads and writes, and says whether another follows."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Generator
from typing import TypeVar

from ._connection import Connection
from ._mailbox import run
from ._native import Call, Run
from ._values import Data, Seconds, to_key, to_ttl, to_value

T = TypeVar("T")


class _Handle:
    def __init__(self, connection: Connection, native: Run, /) -> None:
        self._connection, self._native = connection, native

    def _usable(self) -> Run:
        self._connection.check_usable()
        return self._native

    def _put(self, key: Data, value: Data, ttl: Seconds | None) -> None:
        self._usable().write(to_key(key), to_value(value), None if ttl is None else to_ttl(ttl))

    def _delete(self, key: Data) -> None:
        self._usable().write(to_key(key), None, None)

    def _end(self, keep_writes: bool) -> Call[Run | None]:
        return self._usable().end(keep_writes)


class TransactionHandle(_Handle):
    """What the function of `Client.transact` reads and writes with. It works until that run of the function ends."""

    def get(self, key: Data) -> bytes | None:
        """Returns the key's value, or None if it is absent. It sees this run's writes, and reads a key only once."""
        return self._usable().get(to_key(key)).wait()

    def put(self, key: Data, value: Data, *, ttl: Seconds | None = None) -> None:
        """Stores a value at the commit, which with `ttl` expires as in `Client.put`."""
        self._put(key, value, ttl)

    def delete(self, key: Data) -> None:
        """Removes a key at the commit."""
        self._delete(key)


class _Done:
    def __await__(self) -> Generator[None, None, None]:
        yield from ()


class AsyncTransactionHandle(_Handle):
    """What the function of `aio.Client.transact` reads and writes with.

    A put or a delete is noted at once, so that a forgotten `await` cannot drop it from the transaction.
    """

    async def get(self, key: Data) -> bytes | None:
        """Returns the key's value, or None if it is absent. It sees this run's writes, and reads a key only once."""
        return await run(self._usable().get(to_key(key)))

    def put(self, key: Data, value: Data, *, ttl: Seconds | None = None) -> Awaitable[None]:
        """Stores a value at the commit. Awaiting it is optional."""
        self._put(key, value, ttl)
        return _Done()

    def delete(self, key: Data) -> Awaitable[None]:
        """Removes a key at the commit. Awaiting it is optional."""
        self._delete(key)
        return _Done()


Body = Callable[[TransactionHandle], T]
AsyncBody = Callable[[AsyncTransactionHandle], Awaitable[T]]


def transact(connection: Connection, first: Run, function: Body[T]) -> T:
    handle = TransactionHandle(connection, first)
    while True:
        try:
            result = function(handle)
        except Exception:
            if (again := handle._end(False).wait()) is None:
                raise
        else:
            # Its body has not run, so the transaction would seem to succeed and do nothing.
            if inspect.iscoroutine(result):
                result.close()
                raise TypeError("the function is a coroutine function; give it to the client of disco_kv.aio")
            if inspect.isgenerator(result) or inspect.isasyncgen(result):
                raise TypeError("the function gave a generator, which would run after the commit; return a list")
            if (again := handle._end(True).wait()) is None:
                return result
        handle = TransactionHandle(connection, again)


async def transact_async(connection: Connection, first: Run, function: AsyncBody[T]) -> T:
    handle = AsyncTransactionHandle(connection, first)
    while True:
        try:
            result = await function(handle)
        except Exception:
            if (again := await run(handle._end(False))) is None:
                raise
        else:
            if (again := await run(handle._end(True))) is None:
                return result
        handle = AsyncTransactionHandle(connection, again)
