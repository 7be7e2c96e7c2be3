"""Bounded ranges, many keys in one call, counters, and routing by delimiter."""

import itertools
import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

import disco_kv
from disco_kv import Applied, Batch, Namespace
from faults import lose_reply, on_next_attempts, refuse, refuse_keys
from protocol import _proto
from scratch import check, records


def test_an_expected_version_of_none_means_absent(db):
    first = db.put("k", "1", expected_version=None)
    for stale in (
        lambda: db.put("k", "2", expected_version=None),
        lambda: db.delete("k", expected_version=None),
        lambda: db.delete("k", expected_version=first + 1),
        lambda: db.batch(Batch().require("k", None).put("k", "2")),
    ):
        with pytest.raises(disco_kv.ConditionFailedError) as failed:
            stale()
        assert (failed.value.found_version, db.get("k")) == (first, b"1")
    second = db.batch(Batch().require("k", expected_version=first).put("k", "2"))
    db.delete("k", expected_version=db.put("k", "3", expected_version=second))
    db.delete("k", expected_version=None)
    db.put("k", "4")
    db.put("k", "5", if_version=None)


def test_ranges_and_counts_agree_with_a_sorted_list(db):
    keys = sorted(f"{group}/{number}".encode() for group in "abc" for number in range(5))
    db.put_many({key: key for key in keys})
    for seed in range(40):
        chance = random.Random(seed)
        low, high = sorted(chance.choices([*keys, b"a", b"b/", b"z"], k=2))
        prefix, limit = chance.choice([b"", b"b/"]), chance.choice([None, 0, 2])
        bounds = {"start": chance.choice([None, low]), "end": chance.choice([None, high]), "limit": limit}
        inside = [
            key for key in keys if key.startswith(prefix) and (bounds["start"] or b"") <= key < (bounds["end"] or b"~")
        ]
        for reverse, expected in ((False, inside), (True, inside[::-1])):
            assert [entry.value for entry in db.getrange(prefix, reverse=reverse, **bounds)] == expected[:limit], seed
        assert db.count(prefix, **bounds) == len(inside[:limit]), seed


def test_a_range_is_deleted_and_the_whole_namespace_only_on_request(db):
    db.put_many((f"{group}/{number}", "") for group in "abc" for number in range(5))
    for cause, call in [
        ("all=True", db.delete_range),
        ("all=True", lambda: db.delete_range("", start="")),
        ("not both", lambda: db.delete_range("a/", all=True)),
        ("after its end", lambda: db.delete_range(start="b", end="a")),
    ]:
        with pytest.raises(disco_kv.InvalidError, match=cause):
            call()
    with pytest.raises(TypeError, match="True or False"):
        db.delete_range(all="no")
    assert (db.delete_range("a/"), db.delete_range(start="b/3", end="c/1")) == (5, 3)
    assert [entry.key for entry in db.getrange(end="c/2")] == [b"b/0", b"b/1", b"b/2", b"c/1"]
    assert (db.delete_range(all=True), db.count()) == (7, 0)


def test_many_keys_come_back_in_the_order_asked(db):
    pairs = {f"{number:03}": str(number).encode() for number in range(200)}
    versions = db.put_many(pairs)
    assert [entry.version for entry in db.getrange()] == versions
    assert db.get_many(["absent", *reversed(pairs), b"007"]) == [None, *reversed(pairs.values()), b"7"]
    assert db.get_many([]) == db.put_many({}) == []


@pytest.mark.usefixtures("proxied")
def test_a_key_that_fails_raises_an_error_with_every_outcome(db, monkeypatch):
    refuse_keys(monkeypatch, _proto.REASON_DAMAGED, b"bad", b"worse")
    with pytest.raises(disco_kv.UnknownOutcomeError, match="1 of 2 keys failed") as partly:
        db.put_many({"good": "v", "bad": "v"})
    version, error = pickle.loads(pickle.dumps(partly.value)).outcomes
    assert (version, type(error)) == (db.get_entry("good").version, disco_kv.DamagedError)
    with pytest.raises(disco_kv.DamagedError, match="2 of 2 keys failed"):
        db.put_many({"bad": "v", "worse": "v"})
    with pytest.raises(disco_kv.DamagedError) as failed:
        db.get_many(["good", "bad", "absent"])
    value, error, absent = failed.value.outcomes
    assert (value, type(error), absent) == (b"v", disco_kv.DamagedError, None)


def test_bad_bulk_calls_are_refused_and_change_nothing(db):
    db.put("text", "not a number")
    for cause, call in [
        ("limit of 10000", lambda: db.get_many(itertools.repeat("k"))),
        ("limit of 10000", lambda: db.put_many((str(number), "") for number in itertools.count())),
        ("key is empty", lambda: db.put_many({"k": "v", "": "v"})),
        ("given twice", lambda: db.put_many([("k", "1"), (b"k", "2")])),
        ("after its end", lambda: list(db.getrange(start="b", end="a", reverse=True))),
        ("end has 8193 bytes", lambda: db.count(end="k" * 8193)),
        ("amount is 9223372036854775808", lambda: db.add("k", 1 << 63)),
        ("counter|number|decimal", lambda: db.add("text", 1)),
        ("overflow", lambda: db.apply(Batch().add("k", (1 << 63) - 1).add("k", 1))),
        ("not both", lambda: db.put("k", "v", if_absent=True, expected_version=None)),
        ("only in LOCALITY", lambda: db.create_namespace("n", delimiter="/")),
        ("delimiter is empty", lambda: db.create_namespace("n", mode="locality", delimiter="")),
        ("segments is 0", lambda: db.create_namespace("n", mode="locality", delimiter="/", segments=0)),
    ]:
        with pytest.raises(disco_kv.InvalidError, match=cause) as refused:
            call()
        assert not refused.value.outcomes
    for call in (lambda: db.get_many("key"), lambda: db.put_many(["kv"]), lambda: db.add("k", 1.5)):
        with pytest.raises(TypeError):
            call()
    assert [(entry.key, entry.value) for entry in db.getrange()] == [(b"text", b"not a number")]


def test_adds_from_many_threads_each_get_their_own_sum(db):
    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(lambda _: db.add("k", 1), range(200))) == list(range(1, 201))
    assert (db.add("k", -201), db.get("k")) == (-1, b"-1")


@pytest.mark.usefixtures("proxied")
def test_an_add_whose_reply_is_lost_counts_once(db, monkeypatch):
    on_next_attempts(monkeypatch, lose_reply(), refuse(_proto.REASON_UNAVAILABLE), lose_reply())
    assert (db.add("k", 5), db.get("k")) == (5, b"5")


def test_a_tenant_of_any_length_has_atomic_batches(db, name):
    tenants = db.create_namespace(f"{name}-tenants", mode="locality", delimiter="/", segments=2)
    assert Namespace(f"{name}-tenants", "locality", None, None, b"/", 2) in db.namespaces()
    applied = tenants.apply(Batch().add("t/acme/a", 5).put("t/acme/b", "7").add("t/acme/b", -2).add("t/acme/a", 1))
    assert applied == Applied(tenants.get_entry("t/acme/b").version, [5, 5, 6])
    with pytest.raises(TypeError, match="Batch"):
        tenants.apply([("t/acme/a", "")])
    with pytest.raises(disco_kv.InvalidError, match="routing key"):
        tenants.batch(Batch().put("t/acme/a", "").put("t/acme2/a", ""))


def test_each_call_is_recorded_for_the_checker(db, cluster, name, tmp_path):
    trace = tmp_path / "trace.jsonl"
    with disco_kv.connect(cluster.endpoints, namespace=name, trace=trace) as traced:
        traced.put_many({"a/1": "1", "b/1": "2"})
        traced.add("a/1", 2)
        traced.get_many(["a/1"])
        list(traced.getrange("a/", reverse=True))
        traced.count("a/")
        traced.count("a/", limit=0)
        traced.delete_range("b/")
    operations = [record["op"] for record in records(trace)]
    assert operations == ["put", "put", "add", "get", "getrange", "count", "count", "deleterange"]
    assert check(trace)["linearizable"] is True


def test_a_bad_key_among_many_is_named_by_its_index(db):
    with pytest.raises(disco_kv.InvalidError, match="at index 1: the key is empty"):
        db.get_many(["a", "", "c"])
    with pytest.raises(TypeError, match="at index 1: the key must be"):
        db.get_many(["a", 7])
    with pytest.raises(disco_kv.InvalidError, match="at index 2: the value"):
        db.put_many({"a": "", "b": "", "c": bytes((2 << 20) + 1)})
