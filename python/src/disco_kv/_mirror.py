"""A local map that follows a prefix."""

from __future__ import annotations

from . import _native
from ._connection import Connection
from ._mailbox import run
from ._results import Entry
from ._values import Data, Seconds, to_key, to_wait


class _Mirror:
    def __init__(self, connection: Connection, native: _native.Mirror, /) -> None:
        self._connection, self._native = connection, native

    def get(self, key: Data) -> bytes | None:
        """Returns the key's value, or None. The key is whole, with the prefix."""
        return self._usable().get(to_key(key))

    def entries(self) -> list[Entry]:
        """Returns all of them as they are at one moment, in key order. They have no `ttl`."""
        return self._usable().entries()

    @property
    def age(self) -> float:
        """The seconds since every shard was last heard from: as a rule under two, and more in an outage."""
        return self._usable().age()

    def __len__(self) -> int:
        return self._usable().count()

    def _change(self, timeout: Seconds | None) -> _native.Call[bool]:
        return self._usable().wait(to_wait("the timeout", timeout))

    def _usable(self) -> _native.Mirror:
        self._connection.check_usable()
        return self._native


class Mirror(_Mirror):
    """The keys of a prefix, in memory, and kept current in the background. Close it, or drop it, to stop.

    It lags the cluster a little, and never shows half a batch. Once its watch has ended, every read raises that error.
    """

    def wait_changed(self, timeout: Seconds | None = None) -> bool:
        """Waits until the keys have changed since this last returned. Returns False if `timeout` runs out."""
        self._change(timeout).wait()
        return self._usable().take_change()

    def close(self) -> None:
        """Stops following the keys, and frees them."""
        self._native.close()

    def __enter__(self) -> Mirror:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class AsyncMirror(_Mirror):
    """`disco_kv.Mirror` for asyncio. Its reads need no `await`."""

    async def wait_changed(self, timeout: Seconds | None = None) -> bool:
        """Waits until the keys have changed since this last returned. Returns False if `timeout` runs out."""
        await run(self._change(timeout))
        return self._usable().take_change()

    async def close(self) -> None:
        """Stops following the keys, and frees them."""
        self._native.close()

    async def __aenter__(self) -> AsyncMirror:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
