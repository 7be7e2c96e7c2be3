"""Locks that are held, which an election's leader has too."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from . import _native
from ._connection import Connection
from ._errors import Error, InvalidError, LockLostError, LockTakenError
from ._mailbox import run
from ._values import Data, Seconds, to_key, to_wait


class _Lock:
    def __init__(self, connection: Connection, name: Data, native: _native.Lock | None, /) -> None:
        self._name = repr(to_key(name))[1:]
        if native is None:
            raise LockTakenError(f"the lock {self._name} is held already")
        self._connection, self._native = connection, native
        self._knows_the_end = False

    @property
    def fence(self) -> int:
        """The fencing token: the version of the lock's key. Each later holder has a greater one."""
        return self._native.fence

    @property
    def is_held(self) -> bool:
        """Whether nobody else can have the lock just now. Once it is false it stays so."""
        is_held = self._connection.is_usable() and self._native.is_held()
        self._knows_the_end |= not is_held
        return is_held

    def _loss(self, timeout: Seconds | None) -> _native.Call[bool] | None:
        wait = to_wait("the timeout", timeout)
        return self._native.lost(wait) if self.is_held else None

    def _release(self) -> tuple[bool, _native.Call[bool] | None]:
        """Whether it was held, and the call that waits for its release."""
        was_held, self._knows_the_end = self.is_held, True
        call = self._native.release() if self._connection.is_usable() else None
        # A lock that was lost needs no waiting for, least of all in the outage that lost it.
        return was_held, call if was_held else None

    def _enter(self) -> None:
        if self._knows_the_end:
            raise InvalidError(f"the lock {self._name} was released or lost; call `lock` again to take it")

    @contextlib.contextmanager
    def _leaving(self, error: object) -> Iterator[bool]:
        """Says whether a loss would be news. The block's own exception comes before any other."""
        with contextlib.suppress(*([Error] if error else [])):
            yield not self._knows_the_end and not self._connection.is_inherited()

    def _lost(self) -> LockLostError:
        return LockLostError(f"the lock {self._name} was lost before its block ended, so another may have held it")

    def __repr__(self) -> str:
        return f"<disco_kv.Lock {self._name}, fence {self.fence}>"


class Lock(_Lock):
    """A lock that has been taken, and is renewed in the background. Leaving its `with`, or dropping it, releases it.

    Leaving raises `LockLostError` if the lock was lost, unless `is_held` or `wait_lost` has said so already.
    """

    def wait_lost(self, timeout: Seconds | None = None) -> bool:
        """Waits until the lock is lost or released. Returns False if it is still held after `timeout`."""
        if call := self._loss(timeout):
            with self._connection.unless_closed():
                call.wait()
        return not self.is_held

    def release(self) -> bool:
        """Frees the lock, and returns whether it was held until now. In an outage, it is left to expire."""
        was_held, call = self._release()
        with self._connection.unless_closed():
            return call is not None and call.wait()
        return was_held

    def __enter__(self) -> Lock:
        self._enter()
        return self

    def __exit__(self, error: object, *details: object) -> None:
        with self._leaving(error) as must_tell:
            if not self.release() and must_tell:
                raise self._lost()


class AsyncLock(_Lock):
    """`disco_kv.Lock` for asyncio. It is renewed even while the event loop is blocked."""

    async def wait_lost(self, timeout: Seconds | None = None) -> bool:
        """Waits until the lock is lost or released. Returns False if it is still held after `timeout`."""
        if call := self._loss(timeout):
            with self._connection.unless_closed():
                await run(call)
        return not self.is_held

    async def release(self) -> bool:
        """Frees the lock, even if this is cancelled, and returns whether it was held until now."""
        was_held, call = self._release()
        with self._connection.unless_closed():
            return call is not None and await run(call)
        return was_held

    async def __aenter__(self) -> AsyncLock:
        self._enter()
        return self

    async def __aexit__(self, error: object, *details: object) -> None:
        with self._leaving(error) as must_tell:
            if not await self.release() and must_tell:
                raise self._lost()
