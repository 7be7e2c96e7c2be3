"""The client for asyncio."""

import asyncio
import gc
import os
import threading

import pytest

import disco_kv
from disco_kv import Batch, aio
from faults import on_next_attempts
from scratch import PATIENCE, check, records, reserve_address, wait_until


def test_every_call(cluster, name):
    async def main():
        async with aio.connect(cluster.endpoints, timeout=PATIENCE) as client:
            db = await client.create_namespace(name, mode="locality", delimiter="/")
            version = await db.put("a/1", "one", expected_version=None)
            assert (await db.get("a/1"), (await db.get_entry("a/1")).version) == (b"one", version)
            with pytest.raises(disco_kv.ConditionFailedError) as failed:
                await db.delete("a/1", expected_version=None)
            assert failed.value.found_version == version
            assert len(await db.put_many({"a/2": "two", "b/1": "other"})) == 2
            assert await db.get_many(["a/2", "absent"]) == [b"two", None]
            assert await db.add("a/3", 2) == 2
            assert (await db.apply(Batch().add("a/3", 1))).sums == [3]
            assert await db.batch(Batch().delete("a/4")) > version
            assert [entry.value async for entry in db.getrange("a/", start="a/2", reverse=True)] == [b"3", b"two"]
            assert (await db.delete_range("a/"), await db.count()) == (3, 1)
            assert await client.with_namespace(name).get("b/1") == b"other"
            assert (await db.status()).cluster_id in repr(db)
            await db.drop_namespace(name)
            assert name not in [namespace.name for namespace in await db.namespaces()]
        with pytest.raises(disco_kv.InvalidError, match="closed"):
            await db.get("k")

    asyncio.run(main())


def test_no_task_fails_and_no_add_is_lost_through_a_kill(start, tmp_path):
    cluster, trace = start(2), tmp_path / "trace.jsonl"

    async def count(db, key):
        for expected in range(1, 11):
            assert await db.add(key, 1) == expected
            if (key, expected) == ("0", 3):
                cluster.kill(cluster.addresses[0])

    async def main():
        async with aio.connect(cluster.endpoints, timeout=PATIENCE, trace=trace) as db:
            await asyncio.gather(*(count(db, str(number)) for number in range(50)))

    asyncio.run(main())
    assert (len(records(trace)), check(trace)["linearizable"]) == (500, True)


@pytest.mark.usefixtures("proxied")
def test_a_call_with_no_answer_blocks_no_other_and_ends_when_cancelled_or_closed(cluster, tmp_path, monkeypatch):
    trace, arrived, ended = tmp_path / "trace.jsonl", threading.Semaphore(0), threading.Event()

    def hold(address, calls, send):
        arrived.release()
        ended.wait(PATIENCE)

    async def held(call):
        on_next_attempts(monkeypatch, hold)
        task = asyncio.ensure_future(call)
        assert await asyncio.to_thread(arrived.acquire, timeout=PATIENCE)
        return task

    async def main():
        db = await aio.connect(cluster.endpoints, timeout=float("inf"), trace=trace)
        cancelled = await held(db.put("cancelled", "v"))
        assert await db.get("absent") is None
        cancelled.cancel()
        with pytest.raises(asyncio.CancelledError):
            await cancelled
        # The record shows that the call itself was abandoned, and not only its task.
        wait_until("the record", lambda: any(record.get("status") == "unknown" for record in records(trace)))
        read, write = await held(db.get("k")), await held(db.put("k", "v"))
        await db.close()
        errors = await asyncio.gather(read, write, return_exceptions=True)
        assert list(map(type, errors)) == [disco_kv.InvalidError, disco_kv.UnknownOutcomeError]

    try:
        asyncio.run(main())
    finally:
        ended.set()


def test_an_interrupt_while_a_call_starts_leaves_the_loop_able_to_call(cluster, monkeypatch):
    def interrupt(waiters):
        monkeypatch.undo()
        raise KeyboardInterrupt

    async def main():
        async with aio.connect(cluster.endpoints, timeout=PATIENCE) as db:
            monkeypatch.setattr("disco_kv._mailbox._Waiters._start", interrupt)
            with pytest.raises(KeyboardInterrupt):
                await db.get("absent")
            assert await asyncio.wait_for(db.get("absent"), PATIENCE) is None

    asyncio.run(main())


def test_connecting_can_be_cancelled():
    with pytest.raises(asyncio.TimeoutError):
        asyncio.run(asyncio.wait_for(aio.connect(reserve_address(), timeout=float("inf")), 0.05))


def test_a_client_outlives_its_loops_and_they_leave_no_descriptor(cluster):
    def descriptors():
        gc.collect()
        return len(os.listdir("/proc/self/fd"))

    db = asyncio.run(aio.connect(cluster.endpoints))
    before = descriptors()
    for _ in range(30):
        assert asyncio.run(db.get("absent")) is None
    assert descriptors() < before + 10
    asyncio.run(db.close())
