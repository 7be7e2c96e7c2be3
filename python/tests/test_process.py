"""Signals, forks, threads and exits, each in an interpreter of its own."""

import pytest

import disco_kv
from scratch import check, lines, python, records, reserve_address


def test_ctrl_c_ends_a_call_that_would_never_end_and_the_client_goes_on(start):
    cluster = start(1)
    script = """
        import os, signal, sys, disco_kv
        live, server, dead = sys.argv[1], int(sys.argv[2]), sys.argv[3]
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        db = disco_kv.connect(live, timeout=float("inf"))
        os.kill(server, signal.SIGSTOP)
        while open(f"/proc/{server}/stat").read().split()[2] != "T":
            pass
        for call in (
            lambda: disco_kv.connect(dead, timeout=float("inf")),
            lambda: db.put("k", "v"),
            lambda: db.get_many(["k"]),
            lambda: list(db.getrange()),
        ):
            try:
                signal.setitimer(signal.ITIMER_REAL, 0.05)
                call()
            except KeyboardInterrupt:
                print("interrupted")
        os.kill(server, signal.SIGCONT)
        print(db.get("absent"))
    """
    printed = python(script, cluster.endpoints, cluster.servers[cluster.endpoints].pid, reserve_address())
    assert printed.split() == ["interrupted"] * 4 + ["None"]


def test_a_forked_child_is_refused_its_parents_client_and_connects_anew(db, cluster, name, tmp_path):
    script = """
        import asyncio, gc, os, signal, sys, threading, warnings, disco_kv
        warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
        options = {"namespace": sys.argv[2], "timeout": 60}
        db = disco_kv.connect(sys.argv[1], trace="parent.jsonl", **options)
        looped = asyncio.run(disco_kv.aio.connect(sys.argv[1], **options))
        db.put_many({"a": "", "b": ""})
        begun, stop = db.getrange(keys_only=True), threading.Event()
        next(begun)

        def keep_busy():
            while not stop.is_set():
                db.get("a")

        busy = threading.Thread(target=keep_busy, daemon=True)
        busy.start()
        for child in range(5):
            if os.fork() == 0:
                signal.alarm(50)
                for call in (
                    lambda: db.with_namespace("default").get("a"),
                    lambda: list(begun),
                    lambda: list(db.getrange()),
                    lambda: asyncio.run(looped.get("a")),
                ):
                    try:
                        call()
                        sys.exit("the parent's client was used")
                    except disco_kv.InvalidError as error:
                        assert "fork" in str(error)
                if child % 2:
                    db.close()
                del db, looped, begun
                gc.collect()
                with disco_kv.connect(sys.argv[1], trace=f"{child}.jsonl", **options) as own:
                    own.add("children", 1)
                sys.exit()
            assert os.wait()[1] == 0
        stop.set()
        busy.join()
        print(len(list(begun)), db.get("children"), asyncio.run(looped.get("children")))
    """
    assert python(script, cluster.endpoints, name, cwd=tmp_path) == "1 b'5' b'5'\n"
    assert sum(line.get("last", False) for line in lines(tmp_path / "parent.jsonl")) == 1
    assert check(*tmp_path.glob("*.jsonl"))["linearizable"] is True


def test_a_process_exits_with_calls_in_flight_and_ends_its_trace(cluster, tmp_path):
    script = """
        import atexit, sys, threading, disco_kv
        atexit.register(lambda: print(db.get("absent")))
        db, working = disco_kv.connect(sys.argv[1], trace=sys.argv[2]), threading.Semaphore(0)

        def work():
            while True:
                db.get("absent")
                working.release()

        db.put("unread", "")
        unfinished = db.getrange()
        next(unfinished)
        for _ in range(4):
            threading.Thread(target=work, daemon=True).start()
        for _ in range(20):
            working.acquire()
    """
    trace = tmp_path / "trace.jsonl"
    assert python(script, cluster.endpoints, trace) == "None\n"
    assert len(records(trace)) >= 20 and lines(trace)[-1]["last"] is True


def test_a_client_that_is_closed_or_dropped_leaves_no_thread_or_socket(cluster, tmp_path):
    script = """
        import os, sys, time, disco_kv

        def held():
            return [len(os.listdir(f"/proc/self/{what}")) for what in ("task", "fd")]

        # Tokio keeps one pair of sockets for the whole process.
        disco_kv.connect(sys.argv[1]).close()
        before = held()
        for is_closed in (True, False):
            db = disco_kv.connect(sys.argv[1], trace=sys.argv[2])
            db.get_many(map(str, range(20)))
            assert held() > before
            if is_closed:
                db.close()
            del db
            while any(now > then for now, then in zip(held(), before)):
                time.sleep(0.01)
    """
    python(script, cluster.endpoints, tmp_path / "trace.jsonl")


def test_an_idle_client_still_attends_to_its_connections(start):
    cluster = start(1)
    script = """
        import os, signal, sys, time, disco_kv
        db = disco_kv.connect(sys.argv[1])
        db.put("k", "v")
        connected = len(os.listdir("/proc/self/fd"))
        os.kill(int(sys.argv[2]), signal.SIGKILL)
        while len(os.listdir("/proc/self/fd")) >= connected:
            time.sleep(0.01)
    """
    python(script, cluster.endpoints, cluster.servers[cluster.endpoints].pid)


def test_a_trace_that_cannot_be_created_raises_pythons_own_error(cluster, tmp_path):
    with pytest.raises(FileNotFoundError) as failed:
        disco_kv.connect(cluster.endpoints, trace=tmp_path / "no/trace.jsonl")
    assert failed.value.filename == str(tmp_path / "no/trace.jsonl")
