"""Keys that expire, and keys that live as long as their process."""

import gc
from datetime import timedelta

import pytest

import disco_kv
from disco_kv import Batch, Entry
from scratch import PATIENCE, running, wait_until


def test_a_lifetime_shows_on_reads_is_renewed_and_runs_out(db):
    version = db.put("a/1", "v", ttl=timedelta(minutes=10), if_absent=True)
    assert 500 < db.get_entry("a/1").ttl <= 600 and 500 < next(db.getrange("a/")).ttl <= 600
    assert db.get_entry("a/1") == Entry(b"a/1", b"v", version)
    renewed = db.renew("a/1", ttl=3600, if_version=version)
    assert renewed.version == version and renewed.ttl > 3500
    for key, condition in (("a/1", version + 1), ("absent", None)):
        with pytest.raises(disco_kv.ConditionFailedError):
            db.renew(key, ttl=1, if_version=condition)
    db.batch(Batch().require("a/1", version).put("a/1", "stays").put("a/2", "goes", ttl=1e-12))
    wait_until("the key to expire", lambda: db.get("a/2") is None)
    assert db.get_entry("a/1").ttl is None


def test_a_bad_lifetime_is_refused_with_its_cause(db):
    for call in (
        lambda ttl: db.put("k", "", ttl=ttl),
        lambda ttl: db.renew("k", ttl=ttl),
        lambda ttl: db.lock("k", ttl=ttl),
        lambda ttl: db.campaign("k", "", ttl=ttl),
        lambda ttl: db.put_ephemeral("k", "", ttl=ttl),
    ):
        for ttl in (0, -1, float("nan"), timedelta(0), timedelta(seconds=-1)):
            with pytest.raises(disco_kv.InvalidError, match="ttl is .* must be a positive number"):
                call(ttl)
        for ttl in (float("inf"), 10**5000, timedelta.max):
            with pytest.raises(disco_kv.InvalidError, match="ttl is over the limit of 3650 days"):
                call(ttl)
        for ttl in (True, "10", b"10"):
            with pytest.raises(TypeError, match="ttl must be a number of seconds or a timedelta"):
                call(ttl)
    with pytest.raises(disco_kv.InvalidError, match="too short"):
        db.lock("k", ttl=0.01)
    assert db.count() == 0


def test_an_ephemeral_key_outlives_every_reference_to_it_but_not_its_process(db, cluster, name):
    script = """
        import gc, sys, disco_kv
        disco_kv.connect(sys.argv[1], namespace=sys.argv[2]).put_ephemeral("worker", "here", ttl=1)
        gc.collect()
        input("put\\n")
    """
    with running(script, cluster.endpoints, name) as process:
        assert process.stdout.readline() == "put\n"
        with db.watch(key="worker", initial=True) as watch:
            assert [watch.next(PATIENCE).kind for _ in range(2)] == ["put", "ready"]
            db.put("timer", "", ttl=1)
            wait_until("a lifetime to pass", lambda: db.get("timer") is None)
            assert db.get("worker") == b"here"
            process.kill()
            assert watch.next(PATIENCE).kind == "expire"


def test_an_ephemeral_key_goes_with_its_block_or_its_client(db, cluster, name):
    with disco_kv.connect(cluster.endpoints, namespace=name) as client:
        with client.put_ephemeral("block", "", ttl=600):
            client.put_ephemeral("client", "", ttl=600)
        gc.collect()
        assert db.get_many(["block", "client"]) == [None, b""]
    assert db.count() == 0


def test_an_ephemeral_key_comes_back_with_its_latest_value(db):
    db.put_ephemeral("k", "old", ttl=0.1)
    db.put_ephemeral("k", "new", ttl=1)
    with db.watch(key="k") as watch:
        db.delete("k")
        assert next(event.value for event in watch if event.kind == "put") == b"new"
