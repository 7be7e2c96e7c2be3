"""Keys that live as long as their process."""

from __future__ import annotations

from . import _native
from ._mailbox import run
from ._requests import Requests
from ._values import Data, to_key


class _Ephemeral:
    def __init__(self, requests: Requests, key: Data, native: _native.Ephemeral, /) -> None:
        self._connection, self._place, self._native = requests.connection, (requests.namespace, to_key(key)), native
        self._connection.keep(self._place, native)

    def _deletion(self) -> _native.Call[bool] | None:
        self._connection.forget(self._place, self._native)
        return self._native.delete() if self._connection.is_usable() else None


class Ephemeral(_Ephemeral):
    """A key that is renewed in the background, until it is deleted, its client is closed, or the process ends."""

    def delete(self) -> None:
        """Removes the key, unless somebody has overwritten it. In an outage, it is left to expire."""
        if call := self._deletion():
            with self._connection.unless_closed():
                call.wait()

    def __enter__(self) -> Ephemeral:
        return self

    def __exit__(self, *exception: object) -> None:
        self.delete()


class AsyncEphemeral(_Ephemeral):
    """`disco_kv.Ephemeral` for asyncio."""

    async def delete(self) -> None:
        """Removes the key, even if this is cancelled, unless somebody has overwritten it."""
        if call := self._deletion():
            with self._connection.unless_closed():
                await run(call)

    async def __aenter__(self) -> AsyncEphemeral:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.delete()
