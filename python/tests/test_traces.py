"""Recorded histories, under `disco check`."""

import contextlib
import json
import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from xxhash import xxh3_64_intdigest

import disco_kv
from disco_kv import Batch
from faults import lose_reply, on_next_attempts, refuse
from protocol import _proto
from scratch import PATIENCE, check, disco, lines, records, wait_until


def work(db, seed, stop, done):
    """Random calls, none of which may fail. Returns how often it raised the counter."""
    chance, raised = random.Random(seed), 0
    while not stop.is_set():
        group = f"{chance.randrange(8)}/"
        key, value = group + chance.choice("abc"), f"{seed}-{len(done)}-{chance.random()}"
        action = chance.choice(["get", "put", "delete", "batch", "range", "count"])
        with contextlib.suppress(disco_kv.ConditionFailedError):
            if action == "get":
                db.get(key)
            elif action == "put":
                db.put(key, value, if_absent=chance.random() < 0.3)
            elif action == "delete":
                db.delete(key)
            elif action == "batch":
                db.batch(Batch().require_absent(key).put(key, value).delete(group + "d"))
            elif action == "range":
                list(db.getrange(chance.choice([group, ""]), limit=chance.choice([None, 2])))
            else:
                counter = db.get_entry("counter")
                db.put("counter", str(int(counter.value) + 1), if_version=counter.version)
                raised += 1
        done.append(action)
    return raised


def test_no_call_fails_and_the_history_is_linearizable_through_a_kill_and_a_freeze(start, tmp_path):
    seed = int(os.environ.get("SEED", random.randrange(1 << 32)))
    print(f"SEED={seed}")
    cluster, trace, stop, done = start(3), tmp_path / "trace.jsonl", threading.Event(), []
    # The one endpoint is the first to die, so the client must have learnt of the others.
    with disco_kv.connect(cluster.addresses[0], timeout=PATIENCE, trace=trace) as client:
        db = client.create_namespace("load", mode="locality", prefix_len=2)
        db.put("counter", "0")
        with ThreadPoolExecutor(6) as pool:
            workers = [pool.submit(work, db, seed + number, stop, done) for number in range(6)]

            def make_progress():
                goal = len(done) + 300
                wait_until("more calls", lambda: len(done) >= goal or any(worker.done() for worker in workers))

            try:
                make_progress()
                cluster.kill(cluster.addresses[0])
                make_progress()
                cluster.freeze(cluster.addresses[1])
                make_progress()
            finally:
                stop.set()
        assert int(db.get("counter")) == sum(worker.result() for worker in workers) > 0

    report, history = check(trace), records(trace)
    assert report["linearizable"] is True
    assert len(history) > 900
    last = {**history[-1], "value": "0", "version": history[0]["version"]}
    trace.write_text("".join(json.dumps(record) + "\n" for record in [*history[:-1], last]))
    assert check(trace)["linearizable"] is False


@pytest.mark.usefixtures("proxied")
def test_each_ending_and_any_bytes_are_recorded(db, cluster, name, tmp_path, monkeypatch):
    trace = tmp_path / "trace.jsonl"
    with disco_kv.connect(cluster.endpoints, namespace=name, trace=trace) as traced:
        version = traced.put(b"\xff", b"\xfe")
        traced.get("absent")
        with pytest.raises(disco_kv.ConditionFailedError):
            traced.delete(b"\xff", if_version=version + 1)
        on_next_attempts(monkeypatch, refuse(_proto.REASON_NO_SPACE), lose_reply(), refuse(_proto.REASON_NO_SPACE))
        for _ in range(2):
            with pytest.raises(disco_kv.Error):
                traced.put("k", "v")
        next(traced.getrange(keys_only=True))
    put, get, delete, refused, unknown, abandoned = records(trace)
    assert (put["key_base64"], put["value_base64"], put["version"], put["namespace"]) == ("/w==", "/g==", version, name)
    assert get["value"] is None
    assert [record["status"] for record in (delete, refused, unknown)] == ["condition_failed", "fail", "unknown"]
    assert (abandoned["complete"], abandoned["keys_only"]) == (False, True)
    assert check(trace)["linearizable"] is True


def test_a_sample_has_the_keys_that_the_checker_expects(db, cluster, name, tmp_path):
    # The same value is in the tests of disco-proto.
    assert xxh3_64_intdigest(b"hello", 1) == 0x74B07ED397A89E92
    trace, keys = tmp_path / "trace.jsonl", [f"s/{number}" for number in range(40)]
    with disco_kv.connect(cluster.endpoints, namespace=name, trace=trace, trace_sample=4) as traced:
        for key in keys:
            traced.put(key, key)
        sampled = [record["key"] for record in records(trace)]
        unsampled = next(key for key in keys if key not in sampled)
        with pytest.raises(disco_kv.ConditionFailedError):
            traced.batch(Batch().require_absent(unsampled).put(sampled[0], "never"))
        assert len(list(traced.getrange("s/"))) == 40
    *puts, whole = records(trace)
    assert 0 < len(puts) == len(sampled) == len(whole["entries"]) < 20
    assert check(trace)["linearizable"] is True

    # The checker, which hashes as the Rust client does, misses a key in this range only if it is in the sample.
    for key in keys[:12]:
        written = {"client": "c", "namespace": name, "op": "put", "key": key, "value": "v", "start": 1, "end": 2}
        trace.write_text(f"{json.dumps(written)}\n{json.dumps({**whole, 'entries': []})}\n")
        assert check(trace)["linearizable"] is (key not in sampled)


def test_a_trace_that_cannot_be_written_fails_the_close_and_no_call(cluster):
    db = disco_kv.connect(cluster.endpoints, trace="/dev/full")
    db.put("traced", "v")
    with pytest.raises(OSError, match="cannot write the trace"):
        db.close()


@pytest.mark.usefixtures("proxied")
def test_marks_wait_for_a_slow_delete_so_that_a_follower_raises_no_alarm(db, cluster, name, tmp_path, monkeypatch):
    trace = tmp_path / "trace.jsonl"
    with disco_kv.connect(cluster.endpoints, namespace=name, trace=trace) as traced:
        assert lines(trace)[0].items() >= {"op": "mark", "format": 1}.items()
        # The read of absence then has a recorded write, which is all that an alarm by the lateness needs.
        traced.delete("k")
        traced.put("k", "v")

        def answer_late(address, calls, send):
            version = send()
            assert traced.get("k") is None
            wait_until("a mark after the read", lambda: lines(trace)[-1]["op"] == "mark")
            followed = disco("check", "--follow", trace, "--lateness", "10ms", "--until-idle", "500ms")
            assert followed.returncode == 3, followed.stdout + followed.stderr
            return version

        on_next_attempts(monkeypatch, answer_late)
        traced.delete("k")
        end = records(trace)[-1]["end"]
        wait_until("a mark past the delete", lambda: lines(trace)[-1]["start"] > end)
    assert lines(trace)[-1]["last"] is True
    assert all(line.get("line", number) == number for number, line in enumerate(lines(trace), 1))
    assert disco("check", "--follow", trace, "--until-idle", "100ms").returncode == 0


@pytest.mark.usefixtures("proxied")
def test_a_call_in_flight_at_the_close_is_counted_as_dropped(db, cluster, name, tmp_path, monkeypatch):
    trace = tmp_path / "trace.jsonl"
    traced = disco_kv.connect(cluster.endpoints, namespace=name, trace=trace)
    on_next_attempts(monkeypatch, lambda *_: traced.close())
    with pytest.raises(disco_kv.UnknownOutcomeError, match="closed"):
        traced.put("k", "v")
    [dropped] = records(trace)
    assert (dropped["op"], dropped["count"], dropped["writes"]) == ("dropped", 1, 1)
