"""Watches, mirrors and history."""

import asyncio
import pickle
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

import disco_kv
from disco_kv import Batch, Entry, Event, aio
from scratch import PATIENCE, python, wait_until


def take(watch, count):
    return [watch.next(PATIENCE) for _ in range(count)]


def test_events_say_what_happened_and_where_to_resume(db):
    old = db.put("a/0", "old")
    with db.watch("a/", initial=True) as watch:
        present, ready = take(watch, 2)
        assert (present, present.cursor, ready) == (Event("put", b"a/0", b"old", old), None, Event("ready"))
        with pytest.raises(TimeoutError):
            watch.next(timeout=0)
        db.put("b/0", "elsewhere")
        version = db.batch(Batch().delete("a/0").put("a/1", "brief", ttl=0.01))
        changes = deleted, put, expired = take(watch, 3)
    assert (deleted, put) == (Event("delete", b"a/0", None, version), Event("put", b"a/1", b"brief", version))
    assert (expired.kind, expired.key, deleted.cursor) == ("expire", b"a/1", None) and 0 < put.ttl <= 0.01
    assert pickle.loads(pickle.dumps(put)).cursor == put.cursor
    assert take(db.watch("a/", initial=True, cursor=ready.cursor), 4) == [ready, *changes]
    assert take(db.watch(key="a/1", cursor=put.cursor.encode(), progress=True), 3) == [
        ready,
        expired,
        Event("progress"),
    ]


def test_a_bad_watch_is_refused_with_its_cause(db):
    cursor = next(db.watch()).cursor
    for cause, call in [
        ("not both", lambda: db.watch("a", key="b")),
        ("key is empty", lambda: db.watch(key="")),
        ("cursor is damaged", lambda: db.watch(cursor=cursor[:-1])),
        ("cursor is damaged", lambda: db.watch(cursor="")),
        ("another namespace", lambda: db.with_namespace("default").watch(cursor=cursor)),
        ("timeout is -1", lambda: db.watch().next(-1)),
    ]:
        with pytest.raises(disco_kv.InvalidError, match=cause):
            call()


def test_a_wait_ends_with_its_watch_its_namespace_or_its_client(db, cluster, name):
    client = disco_kv.connect(cluster.endpoints, namespace=name)
    closed, orphaned, dropped, mirror = db.watch(), client.watch(), db.watch(), db.mirror()
    assert [next(watch).kind for watch in (closed, orphaned, dropped)] == ["ready"] * 3
    with ThreadPoolExecutor(3) as pool:
        ends = [pool.submit(list, watch) for watch in (closed, orphaned, dropped)]
        wait_until("the readers", lambda: all(end.running() for end in ends))
        db.get("absent")
        closed.close()
        assert ends[0].result(PATIENCE) == []
        client.close()
        assert type(ends[1].exception(PATIENCE)) is disco_kv.InvalidError
        db.drop_namespace(name)
        assert type(ends[2].exception(PATIENCE)) is disco_kv.NoNamespaceError
    for read in (lambda: mirror.wait_changed(PATIENCE), mirror.entries):
        with pytest.raises(disco_kv.NoNamespaceError):
            read()


def test_ctrl_c_at_any_moment_loses_no_event(db, cluster, name):
    script = """
        import signal, sys, disco_kv
        db = disco_kv.connect(sys.argv[1], namespace=sys.argv[2], timeout=60)
        keys, seen, interrupts = [b"a/%04d" % number for number in range(2000)], [], 0
        db.put_many(dict.fromkeys(keys, ""))
        watch = db.watch("a/", initial=True)

        def interrupt(number, frame):
            # Spares only this script's own lines. A dataclass's `__init__` has the same file name.
            if frame.f_code.co_filename != "<string>" or frame.f_code.co_name == "__init__":
                raise KeyboardInterrupt

        # Python would print an interrupt that lands in a finalizer.
        sys.unraisablehook = id
        signal.signal(signal.SIGALRM, interrupt)
        signal.setitimer(signal.ITIMER_REAL, 0.0002, 0.0002)
        while not seen or seen[-1] is not None:
            try:
                seen.append(watch.next().key)
            except KeyboardInterrupt:
                interrupts += 1
        signal.setitimer(signal.ITIMER_REAL, 0)
        print(seen[:-1] == keys, interrupts > 0)
    """
    assert python(script, cluster.endpoints, name) == "True True\n"


def test_cancelling_at_any_moment_loses_no_event(db, cluster, name):
    async def main():
        async with aio.connect(cluster.endpoints, namespace=name) as client, client.watch() as watch:
            assert (await watch.next(PATIENCE)).kind == "ready"
            for number in range(20):
                waiting = asyncio.ensure_future(watch.next())
                await asyncio.sleep(0)
                # This blocks the loop, so the event may have come, and not been handed over.
                version = db.put("k", str(number))
                db.get("k")
                waiting.cancel()
                await asyncio.wait([waiting])
                assert (await watch.next(PATIENCE)).version == version
            with pytest.raises(TimeoutError):
                await watch.next(timedelta(milliseconds=1))
            await watch.close()
            assert [event async for event in watch] == []

    asyncio.run(main())


def test_a_mirror_follows_its_prefix_with_nobody_waiting(db):
    db.put_many({"a/1": "one", "b/1": "elsewhere"})
    with db.mirror("a/") as mirror:
        assert (mirror.get("a/1"), mirror.get("b/1"), len(mirror), mirror.wait_changed(0)) == (b"one", None, 1, False)
        version = db.batch(Batch().delete("a/1").put("a/2", "two"))
        wait_until("the mirror", lambda: mirror.entries() == [Entry(b"a/2", b"two", version)])
        assert (mirror.wait_changed(), mirror.wait_changed(0.001)) == (True, False) and mirror.age < PATIENCE
    with pytest.raises(disco_kv.InvalidError, match="mirror is closed"):
        mirror.get("a/2")


def test_a_namespace_has_a_history(db, name):
    def history():
        return next(namespace.history for namespace in db.namespaces() if namespace.name == f"{name}-kept")

    kept = db.create_namespace(f"{name}-kept", history=timedelta(hours=1))
    kept.put("k", "v")
    stats = kept.namespace_stats()
    assert history() == stats.history == 3600 and stats.history_bytes > 0
    db.set_history(f"{name}-kept", 0)
    assert history() == 0
    with pytest.raises(disco_kv.InvalidError, match="history is -1"):
        db.set_history(name, -1)
