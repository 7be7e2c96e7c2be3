"""Results that an asyncio caller either awaits or enters."""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Generator
from contextlib import AbstractAsyncContextManager
from typing import Any, TypeVar

from ._mailbox import run
from ._native import Call

Opened = TypeVar("Opened", bound=AbstractAsyncContextManager[Any])
Native = TypeVar("Native")


class Opening(Coroutine[Any, Any, Opened]):
    """A coroutine that also works in `async with`, as its result does."""

    def __init__(self, coroutine: Coroutine[Any, Any, Opened], /) -> None:
        self._coroutine = coroutine

    def send(self, value: Any, /) -> Any:
        return self._coroutine.send(value)

    def throw(self, *exception: Any) -> Any:
        return self._coroutine.throw(*exception)

    def close(self) -> None:
        self._coroutine.close()

    def __await__(self) -> Generator[Any, None, Opened]:
        return self._coroutine.__await__()

    async def __aenter__(self) -> Opened:
        self._opened = await self._coroutine
        return self._opened

    async def __aexit__(self, *exception: Any) -> None:
        await self._opened.__aexit__(*exception)


async def wrap(call: Call[Native], make: Callable[[Native], Opened]) -> Opened:
    return make(await run(call))
