"""Locks and elections."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import disco_kv
from disco_kv import Entry, aio
from scratch import PATIENCE, check, python, wait_until

# No test lasts this long, so a lock that is gone was released.
LONG = 600


def test_threads_take_turns_with_rising_fences(db, cluster, name, tmp_path):
    fences = []

    def count(client):
        with client.lock("lock", ttl=LONG) as held:
            fences.append(held.fence)
            client.put("count", str(int(client.get("count") or 0) + 1))

    trace = tmp_path / "trace.jsonl"
    with disco_kv.connect(cluster.endpoints, namespace=name, trace=trace) as client, ThreadPoolExecutor(4) as pool:
        list(pool.map(count, [client] * 20))
    assert (db.get("count"), db.get("lock"), fences) == (b"20", None, sorted(set(fences)))
    assert check(trace)["linearizable"] is True


def test_a_wait_runs_out_only_on_a_lock_that_is_taken(db):
    for wait in (0, 1e-6, 0.002, 0.02):
        with db.lock("lock", ttl=LONG, wait=wait) as held:
            with pytest.raises(disco_kv.LockTakenError, match="'lock' is held"):
                db.lock("lock", wait=wait)
            assert held.is_held and not held.wait_lost(wait)
    assert (held.is_held, held.release()) == (False, False)
    with pytest.raises(disco_kv.InvalidError, match="call `lock` again"), held:
        pass
    assert db.lock("lock", ttl=LONG).release() is True
    db.lock("lock", ttl=LONG)
    wait_until("the dropped lock to be released", lambda: db.get("lock") is None)


def test_a_loss_is_told_once_and_hides_no_other_error(db):
    with pytest.raises(disco_kv.LockLostError), db.lock("lock", ttl=LONG):
        db.delete("lock")
    with pytest.raises(KeyError), db.lock("lock", ttl=LONG):
        db.delete("lock")
        raise KeyError
    with db.lock("lock", ttl=LONG) as held:
        db.put("lock", "another's")
        assert held.wait_lost(PATIENCE) and not held.is_held
    assert db.get("lock") == b"another's"


def test_locks_are_renewed_while_the_gil_is_held_and_the_loop_blocked(db, cluster, name):
    script = """
        import asyncio, ctypes, sys, disco_kv

        async def main():
            db = disco_kv.connect(sys.argv[1], namespace=sys.argv[2])
            async with disco_kv.aio.connect(sys.argv[1], namespace=sys.argv[2]) as looped:
                async with looped.lock("looped", ttl=1.5) as other:
                    with db.lock("blocking", ttl=1.5) as held:
                        # Blocking calls send the background thread away, and it must come back.
                        for _ in range(50):
                            db.get("blocking")
                        # A call through `PyDLL` keeps the GIL.
                        ctypes.PyDLL(None).usleep(1_800_000)
                        print(held.is_held, other.is_held)

        asyncio.run(main())
    """
    assert python(script, cluster.endpoints, name) == "True True\n"


def test_ctrl_c_ends_every_wait_and_exit_leaves_nothing_held(db, cluster, name):
    script = """
        import signal, sys, threading, disco_kv
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        db = disco_kv.connect(sys.argv[1], namespace=sys.argv[2], timeout=60)
        held, mirror, leaders = db.lock("lock", ttl=600), db.mirror("none"), db.observe("lock")
        db.put_ephemeral("here", "", ttl=600)
        next(leaders)
        waits = [lambda: db.lock("lock", ttl=600), lambda: db.campaign("lock", "", ttl=600), mirror.wait_changed]
        for wait in [*waits, leaders.next, held.wait_lost]:
            try:
                signal.setitimer(signal.ITIMER_REAL, 0.02)
                wait()
            except KeyboardInterrupt:
                print("interrupted")
        held.release()
        held = db.lock("lock", ttl=600, wait=30)
        for wait in waits:
            threading.Thread(target=wait, daemon=True).start()
        held.wait_lost(0.05)
    """
    assert python(script, cluster.endpoints, name).split() == ["interrupted"] * 5
    assert db.count() == 0


def test_a_forked_child_neither_holds_nor_releases_what_its_parent_has(db, cluster, name):
    script = """
        import contextlib, os, signal, sys, warnings, disco_kv
        warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
        db = disco_kv.connect(sys.argv[1], namespace=sys.argv[2], timeout=60)
        held = db.lock("lock", ttl=600)
        with contextlib.ExitStack() as blocks:
            blocks.enter_context(held)
            blocks.enter_context(db.put_ephemeral("here", "", ttl=600))
            watch, mirror = blocks.enter_context(db.watch(key="k")), blocks.enter_context(db.mirror())
            if os.fork() == 0:
                signal.alarm(50)
                blocks.pop_all().close()
                for call in (watch.next, mirror.entries):
                    with contextlib.suppress(disco_kv.InvalidError):
                        sys.exit(call())
                db.close()
                sys.exit(held.is_held or not held.wait_lost())
            print(os.wait()[1], held.is_held, db.count(), next(watch).kind)
    """
    assert python(script, cluster.endpoints, name) == "0 True 2 ready\n"


def test_cancelling_at_any_moment_leaves_no_lock_held(db, cluster, name):
    async def hold(client):
        async with client.lock("lock", ttl=LONG) as held:
            await held.wait_lost()

    async def main():
        async with aio.connect(cluster.endpoints, namespace=name) as client:
            task = asyncio.ensure_future(hold(client))
            await asyncio.sleep(0)
            wait_until("a lock that the blocked loop has not heard of", lambda: db.get("lock") is not None)
            db.put("later", "")
            task.cancel()
            await asyncio.wait([task])
            wait_until("its release", lambda: db.get("lock") is None)
        for step in range(25):
            async with aio.connect(cluster.endpoints, namespace=name) as client:
                task = asyncio.ensure_future(hold(client))
                await asyncio.wait([task], timeout=step * 0.0005)
                task.cancel()
                await asyncio.wait([task])
            assert db.get("lock") is None

    asyncio.run(main())


def test_an_outage_loses_the_lock_and_holds_up_no_close(start):
    cluster = start(1)
    with disco_kv.connect(cluster.endpoints, timeout=float("inf")) as db:
        brief, long = db.lock("brief", ttl=1), db.lock("long", ttl=LONG)
        cluster.freeze(cluster.endpoints)
        assert brief.wait_lost(PATIENCE) and not brief.release()
        began = time.monotonic()
    assert time.monotonic() - began < PATIENCE and not long.is_held


def test_an_election_with_asyncio(db, cluster, name):
    async def main():
        async with aio.connect(cluster.endpoints, namespace=name, timeout=PATIENCE) as client:
            leaders, mirror = await client.observe("leader"), await client.mirror("lead")
            assert await leaders.next(PATIENCE) is None
            async with client.campaign("leader", "ann") as first, client.put_ephemeral("ann", "here"):
                second = asyncio.ensure_future(client.campaign("leader", "bob"))
                assert await mirror.wait_changed(PATIENCE) and mirror.get("leader") == b"ann"
                assert (await client.renew("leader", ttl=LONG)).version == first.fence
            fence = (await second).fence
            told = [await leaders.next(PATIENCE) for _ in range(3)]
            assert told == [Entry(b"leader", b"ann", first.fence), None, Entry(b"leader", b"bob", fence)]
        assert db.count() == 0

    asyncio.run(main())
