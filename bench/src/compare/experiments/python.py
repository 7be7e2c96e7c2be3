"""STORE ADDRESSES CASE KEYS SECONDS: one run of the experiment `python`. It prints the calls a second."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import platform
import random
import sys
import time
from collections.abc import Callable
from typing import Any

import hiredis
import redis
import redis.asyncio

import disco_kv

TASKS, MANY = 50, 200

store, addresses, case = sys.argv[1:4]
is_disco, seconds = store == "DISCO", float(sys.argv[5])
values = {b"python/%09d" % number: b"%0100d" % number for number in range(int(sys.argv[4]))}
keys = random.sample(list(values), len(values))


def connect_redis(module: Any) -> Any:
    """redis-py is fastest with no pool to go through, and no timeout to set for each call."""
    host, port = addresses.split(":")
    return module.Redis(host=host, port=int(port), single_connection_client=True, socket_timeout=None)


def rate(call: Callable[[Any], object], cases: list[tuple[Any, object]], seconds: float) -> float:
    start = time.perf_counter()
    for done, (argument, expected) in enumerate(itertools.cycle(cases), 1):
        assert call(argument) == expected
        if (elapsed := time.perf_counter() - start) > seconds:
            return done / elapsed
    raise ValueError("there are no keys")


async def rate_of_tasks(clients: list[Any], seconds: float) -> float:
    start, turns, done = time.perf_counter(), itertools.cycle(keys), 0

    async def work(client: Any) -> None:
        nonlocal done
        while time.perf_counter() - start < seconds:
            key = next(turns)
            assert await client.get(key) == values[key]
            done += 1

    await asyncio.gather(*map(work, clients))
    return done / (time.perf_counter() - start)


async def run_tasks() -> float:
    async with contextlib.AsyncExitStack() as stack:
        if is_disco:
            clients = [await stack.enter_async_context(disco_kv.aio.connect(addresses))] * TASKS
        else:
            clients = [await stack.enter_async_context(connect_redis(redis.asyncio)) for _ in range(TASKS)]
        await rate_of_tasks(clients, seconds / 4)
        return await rate_of_tasks(clients, seconds)


def run_thread(call: Callable[[Any], object], cases: list[tuple[Any, object]]) -> float:
    rate(call, cases, seconds / 4)
    return rate(call, cases, seconds)


assert redis.utils.HIREDIS_AVAILABLE
if case == "versions":
    print(
        f"This is Python {platform.python_version()}, redis-py {redis.__version__} and hiredis {hiredis.__version__}."
    )
elif case == "tasks":
    print(asyncio.run(run_tasks()))
else:
    with disco_kv.connect(addresses) if is_disco else connect_redis(redis) as db:
        if case == "fill":
            (db.put_many if is_disco else db.mset)(values)
        elif case == "thread":
            print(run_thread(db.get, [(key, values[key]) for key in keys]))
        else:
            groups = [keys[at : at + MANY] for at in range(0, len(keys) - MANY + 1, MANY)]
            expected = [(group, [values[key] for key in group]) for group in groups]
            print(run_thread(db.get_many if is_disco else db.mget, expected))
