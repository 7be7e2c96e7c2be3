"""Every call, on a healthy cluster."""

import os
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import disco_kv
from disco_kv import Batch, Entry, Namespace
from protocol import _proto
from proxy import Proxy
from scratch import ROOT, wait_until


def test_keys_and_values_are_bytes_and_text_stands_for_its_utf8(db, cluster, name):
    assert db.get("zoë") is None
    version = db.put("zoë", "é")
    assert db.get_entry("zoë".encode()) == Entry("zoë".encode(), b"\xc3\xa9", version)
    assert cluster.run("--namespace", name, "get", "zoë").stdout == "é"
    db.put(bytearray(b"\xff\x00"), memoryview(b""))
    assert db.get(b"\xff\x00") == b""
    assert db.delete("zoë") > version
    assert db.get("zoë") is None
    db.delete("never there")


def test_a_failed_condition_says_what_it_found(db):
    first = db.put("k", "1", if_absent=True)
    second = db.put("k", "2", if_version=first)
    for stale in (lambda: db.put("k", "3", if_absent=True), lambda: db.delete("k", if_version=first)):
        with pytest.raises(disco_kv.ConditionFailedError) as failed:
            stale()
        assert pickle.loads(pickle.dumps(failed.value)).found_version == second
    db.delete("k", if_version=second)
    for version in (second, 0):
        with pytest.raises(disco_kv.ConditionFailedError) as failed:
            db.put("k", "4", if_version=version)
        assert failed.value.found_version is None


def test_a_batch_is_all_or_nothing(db):
    seen = db.put("a/1", "mail")
    with pytest.raises(disco_kv.ConditionFailedError) as failed:
        db.batch(Batch().require_absent("a/2").require_absent("a/1").put("a/2", "mail"))
    assert (failed.value.condition, db.get("a/2")) == (1, None)
    version = db.batch(Batch().require_version("a/1", seen).delete("a/1").put("a/2", "mail").put("a/3", ""))
    assert list(db.getrange("a/")) == [Entry(b"a/2", b"mail", version), Entry(b"a/3", b"", version)]
    with pytest.raises(disco_kv.InvalidError, match="routing key"):
        db.batch(Batch().put("a/1", "").put("b/1", ""))


def test_ranges_are_ordered_and_can_be_cut(db):
    keys = [f"{letter}/{number}".encode() for letter in "abc" for number in range(3)]
    for key in reversed(keys):
        db.put(key, key)
    assert [(entry.key, entry.value) for entry in db.getrange("")] == [(key, key) for key in keys]
    assert [entry.key for entry in db.getrange(start_after="a/1", limit=3)] == keys[2:5]
    assert [entry.value for entry in db.getrange("b/", keys_only=True)] == [b""] * 3
    assert list(db.getrange("b/", limit=0)) == list(db.getrange("z")) == []


def test_the_largest_key_and_value_fit(db):
    key, value = b"k" * (8 << 10), os.urandom(2 << 20)
    db.put(key, value)
    assert db.get(key) == next(db.getrange(key)).value == value


def test_bad_arguments_are_refused_with_their_cause(db):
    full = Batch()
    for _ in range(1000):
        full.delete("k")
    for cause, call in [
        ("key is empty", lambda: db.get("")),
        ("key has 8193 bytes", lambda: db.get("k" * 8193)),
        ("value has 2097153 bytes", lambda: db.put("k", bytes((2 << 20) + 1))),
        ("no UTF-8 form", lambda: db.put("\udc80", "")),
        ("not both", lambda: db.put("k", "", if_version=1, if_absent=True)),
        ("version is -1", lambda: db.delete("k", if_version=-1)),
        ("limit is -1", lambda: db.getrange(limit=-1)),
        ("timeout is nan", lambda: db.get("k", timeout=float("nan"))),
        ("no put or delete", lambda: db.batch(Batch().require_absent("k"))),
        ("1001 operations", lambda: full.delete("k")),
        ("batch has 4194306 bytes", lambda: Batch().put("k", bytes(2 << 20)).put("k", bytes(2 << 20))),
        ("not a namespace name", lambda: db.with_namespace("a b")),
        ("not a mode", lambda: db.create_namespace("n", mode="fast")),
        ("only in LOCALITY", lambda: db.create_namespace("n", prefix_len=3)),
    ]:
        with pytest.raises(disco_kv.InvalidError, match=cause):
            call()
    with pytest.raises(TypeError, match="must be str or bytes, not int"):
        db.put("k", 5)
    assert db.get("k", timeout=float("inf")) is None


def test_a_namespace_that_another_client_replaces_is_followed(db, cluster, name):
    assert Namespace(name, "locality", 2, None) in db.namespaces()
    with pytest.raises(disco_kv.NamespaceExistsError):
        db.create_namespace(name)
    db.put("k", "old")
    with disco_kv.connect(cluster.addresses, namespace=name) as other:
        other.drop_namespace(name)
        for call in (lambda: other.get("k"), lambda: list(other.getrange()), lambda: other.drop_namespace(name)):
            with pytest.raises(disco_kv.NoNamespaceError):
                call()
        other.create_namespace(name, mode="WRITE", batch_size=7).put("j", "new")
    assert db.get("k") is None
    assert [entry.value for entry in db.getrange()] == [b"new"]
    assert Namespace(name, "write", None, 7) in db.namespaces()


@pytest.mark.usefixtures("proxied")
def test_calls_go_straight_to_the_owner(db, monkeypatch):
    real, refusals = Proxy.call, []

    def unforwarded(peer, calls, timeout):
        calls.no_forward = True
        replies = real(peer, calls, timeout)
        if replies.replies[0].failure.reason == _proto.REASON_UNAVAILABLE:
            refusals.append(peer.address)
        return replies

    def all_arrive():
        refusals.clear()
        for number in range(100):
            db.get(f"{number:02}/key")
        return not refusals

    monkeypatch.setattr(Proxy, "call", unforwarded)
    wait_until("a round of calls that need no forwarding", all_arrive)


def test_threads_share_a_client(db):
    with ThreadPoolExecutor(8) as pool:
        versions = list(pool.map(lambda number: db.put("k", str(number)), range(200)))
    assert len(set(versions)) == 200
    assert db.get("k") == str(versions.index(max(versions))).encode()


def test_only_the_client_from_connect_closes_the_connections(cluster):
    with disco_kv.connect(cluster.endpoints) as client:
        with client.with_namespace("default") as handle:
            pass
        assert handle.get("absent") is None
    client.close()
    for call in (lambda: handle.get("k"), lambda: list(client.getrange()), client.namespaces):
        with pytest.raises(disco_kv.InvalidError, match="closed"):
            call()


def test_a_forked_process_may_not_reuse_its_parents_request_ids(db, monkeypatch):
    monkeypatch.setattr(os, "getpid", os.getppid)
    with pytest.raises(disco_kv.InvalidError, match="fork"):
        db.put("k", "v")
    monkeypatch.undo()


def test_the_examples_of_the_manual_run(start, tmp_path):
    address = start(1).endpoints
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/use/python.md").read_text(), re.DOTALL)
    plain = [example for example in examples if "tls_ca" not in example]
    assert len(plain) >= 3
    script = "\n".join(plain).replace("127.0.0.1:7400", address)
    ran = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (ran.returncode, ran.stderr) == (0, "")
