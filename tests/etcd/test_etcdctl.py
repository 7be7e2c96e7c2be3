"""etcd's own command line, on `disco dev`."""

import re
import signal

import pytest

from clusters import Endpoints
from etcdctl import Etcdctl
from scratch import PATIENCE, disco, reserve_address, wait_until

COMPACTED = "etcdserver: mvcc: required revision has been compacted"


def test_keys_are_put_read_and_deleted(etcdctl, prefix):
    a, b, c = (prefix + name for name in "abc")
    first = etcdctl.put(b, "1")
    assert [etcdctl.put(a, "3"), etcdctl.put(c, "2")] == [first + 1, first + 2]
    assert etcdctl("put", b, "4", "--prev-kv") == ["OK", b, "1"]

    assert etcdctl("get", prefix, "--prefix") == [a, "3", b, "4", c, "2"]
    assert etcdctl("get", a, c, "--keys-only") == [a, b]
    assert etcdctl("get", prefix, "--prefix", "--sort-by=VALUE", "--order=DESCEND", "--keys-only") == [b, a, c]
    assert etcdctl("get", prefix, "--prefix", "--rev", first) == [b, "1"]
    assert etcdctl("get", b, "--consistency=s", "--print-value-only") == ["4"]
    page = etcdctl.json("get", b, "--from-key", "--limit=1")
    assert page["more"] is True
    assert [(kv["create_revision"], kv["mod_revision"], kv["version"]) for kv in page["kvs"]] == [(first, first + 3, 2)]

    assert etcdctl("del", a, "--prev-kv") == ["1", a, "3"]
    assert etcdctl("del", prefix, "--prefix") == ["2"]
    assert etcdctl("del", prefix, "--prefix") == ["0"]
    assert etcdctl.json("get", prefix, "--prefix").keys() == {"header"}


def test_every_server_answers_for_the_same_keys(endpoints, prefix):
    each = [Etcdctl(Endpoints([url])) for url in endpoints.urls]
    for number, writer in enumerate(each):
        writer.put(prefix, str(number))
        assert [reader("get", prefix) for reader in each] == [[prefix, str(number)]] * len(each)


def test_a_transaction_takes_one_branch_at_one_revision(etcdctl, prefix):
    a, b = prefix + "a", prefix + "b"
    revision = etcdctl.put(a, "old")
    script = f'mod("{a}") = "{revision}"\n\nput {a} new\nput {b} too\nget {a}\n\nget {b}\n\n'
    assert etcdctl("txn", stdin=script) == ["SUCCESS", "OK", "OK", a, "new"]
    assert etcdctl("txn", stdin=script) == ["FAILURE", b, "too"]
    assert [kv["mod_revision"] for kv in etcdctl.json("get", prefix, "--prefix")["kvs"]] == [revision + 1] * 2
    twice = f"\nput {a} 1\nput {a} 2\n\n\n"
    assert etcdctl.refusal("txn", stdin=twice) == "etcdserver: duplicate key given in txn request"


def test_a_watch_gives_the_past_and_then_the_present(etcdctl, prefix):
    key = prefix + "key"
    start = etcdctl.put(key, "1")
    with etcdctl.background("watch", prefix, "--prefix", "--prev-kv", "--rev", start) as watch:
        assert watch.wait_for(3) == ["PUT", key, "1"]
        etcdctl.put("/elsewhere", "unseen")
        etcdctl.put(key, "2")
        etcdctl("del", key)
        assert watch.wait_for(13)[3:] == ["PUT", key, "1", key, "2", "DELETE", key, "2", key, ""]


def test_a_lease_holds_its_keys_until_it_is_revoked(etcdctl, prefix):
    lease = etcdctl.grant(600)
    etcdctl.put(prefix, "leased", "--lease", lease)
    assert lease in etcdctl("lease", "list")
    assert etcdctl("lease", "keep-alive", "--once", lease) == [f"lease {lease} keepalived with TTL(600)"]
    (told,) = etcdctl("lease", "timetolive", lease, "--keys")
    assert "granted with TTL(600s)" in told and f"attached keys([{prefix}])" in told

    etcdctl("lease", "revoke", lease)
    assert etcdctl("get", prefix) == []
    assert etcdctl("lease", "timetolive", lease) == [f"lease {lease} already expired"]
    assert etcdctl.refusal("put", prefix, "late", "--lease", lease) == "etcdserver: requested lease not found"


def test_a_lease_expires_once_nobody_keeps_it_alive(etcdctl, prefix):
    kept, witness = prefix + "kept", prefix + "witness"
    lease = etcdctl.grant(4)
    with etcdctl.background("lease", "keep-alive", lease):
        etcdctl.put(kept, "here", "--lease", lease)
        # A longer lease, granted later: when it has gone, only renewals can have kept the first.
        etcdctl.put(witness, "here", "--lease", etcdctl.grant(5))
        wait_until("the witness to expire", lambda: not etcdctl("get", witness))
        assert etcdctl("get", kept) == [kept, "here"]
    wait_until("the key to expire", lambda: not etcdctl("get", kept))


def test_compaction_ends_reads_and_watches_before_it(etcdctl, prefix):
    old, kept, _ = (etcdctl.put(prefix, value) for value in ("old", "kept", "new"))
    assert etcdctl("compaction", "--physical", kept) == [f"compacted revision {kept}"]
    assert etcdctl("get", prefix, "--rev", kept) == [prefix, "kept"]
    assert etcdctl.refusal("get", prefix, "--rev", old) == COMPACTED
    assert etcdctl.refusal("compaction", kept) == COMPACTED
    assert etcdctl.refusal("compaction", kept + 1000) == "etcdserver: mvcc: required revision is a future revision"
    assert COMPACTED in etcdctl.run("watch", prefix, "--rev", old).stderr
    with etcdctl.background("watch", prefix, "--rev", kept) as watch:
        assert watch.wait_for(6) == ["PUT", prefix, "kept", "PUT", prefix, "new"]


def test_the_members_are_listed_and_healthy(etcdctl, endpoints):
    members = etcdctl.json("member", "list")["members"]
    assert sorted(url for member in members for url in member["clientURLs"]) == sorted(endpoints.urls)
    health = etcdctl.json("endpoint", "health", "--cluster")
    assert {told["endpoint"]: told["health"] for told in health} == dict.fromkeys(endpoints.urls, True)
    assert etcdctl("alarm", "list") == []


# For this call, etcdctl 3.4 sends the endpoint as its HTTP/2 authority just as it was given, even a whole URL.
@pytest.mark.parametrize("scheme", ["", "http://"], ids=["addresses", "urls"])
def test_each_member_tells_its_status(etcdctl, prefix, scheme):
    members = etcdctl.json("member", "list")["members"]
    ids = {member["clientURLs"][0].replace("http://", scheme): member["ID"] for member in members}
    assert len(set(ids.values())) == len(etcdctl.endpoints.urls)
    revision = etcdctl.put(prefix, "value")
    answers = Etcdctl(Endpoints(list(ids))).json("endpoint", "status")
    assert {told["Endpoint"]: told["Status"]["header"]["member_id"] for told in answers} == ids
    for status in (told["Status"] for told in answers):
        assert status["leader"] in ids.values() and status["dbSize"] > 0 and status["raftTerm"] > 0
        assert status["header"]["revision"] == revision


@pytest.mark.parametrize("ending, ttl", [(signal.SIGINT, 600), (signal.SIGKILL, 4)], ids=["released", "expired"])
def test_a_lock_has_one_holder_and_then_the_next(etcdctl, prefix, ending, ttl):
    name = prefix + "lock"
    with etcdctl.background("lock", name, "--ttl", ttl) as first:
        held = first.wait_for(1)[0]
        with etcdctl.background("lock", name, "printenv", "ETCD_LOCK_KEY") as second:
            wait_until("the second to queue", lambda: len(etcdctl("get", name, "--prefix", "--keys-only")) == 2)
            queue = etcdctl("get", name, "--prefix", "--keys-only", "--sort-by=CREATE")
            assert (queue[0], second.lines()) == (held, [])
            first.process.send_signal(ending)
            assert second.process.wait(PATIENCE) == 0
            assert second.lines() == queue[1:]
    assert etcdctl("get", name, "--prefix") == []


def test_an_election_has_one_leader_and_then_the_next(etcdctl, prefix):
    name = prefix + "election"
    with etcdctl.background("elect", name, "alice") as alice:
        assert alice.wait_for(2)[1] == "alice"
        with etcdctl.background("elect", "--listen", name) as voter, etcdctl.background("elect", name, "bob") as bob:
            wait_until("bob to stand", lambda: "bob" in etcdctl("get", name, "--prefix"))
            assert (voter.wait_for(2), bob.lines()) == (alice.lines(), [])
            alice.process.send_signal(signal.SIGINT)
            assert bob.wait_for(2)[1] == "bob"
            assert voter.wait_for(4)[2:] == bob.lines()
            # Left to expire, his key would take a revision in the middle of a later test.
            bob.process.send_signal(signal.SIGINT)
            assert bob.process.wait(PATIENCE) == 0
    assert etcdctl("get", name, "--prefix") == []


def test_a_mirror_copies_one_namespace_to_another_and_follows_it(dev, etcdctl, endpoints, prefix):
    made = disco("--endpoints", dev[0], "namespace", "create", "origin", "--mode", "etcd")
    assert made.returncode == 0, made.stderr
    origin, a, b = Etcdctl(endpoints, "--user=origin:any"), prefix + "a", prefix + "b"
    origin.put(a, "copied")
    assert etcdctl("get", prefix, "--prefix") == []
    with origin.background("make-mirror", "--prefix", prefix, "--dest-prefix", prefix, endpoints.urls[-1]):
        wait_until("the copy", lambda: etcdctl("get", prefix, "--prefix") == [a, "copied"])
        origin.put(b, "followed")
        origin("del", a)
        wait_until("the changes", lambda: etcdctl("get", prefix, "--prefix") == [b, "followed"])


@pytest.mark.parametrize(
    "command, our_way",
    [
        ("member add new --peer-urls=http://{peer}", "disco serve"),
        ("snapshot save snapshot.db", "disco backup"),
        ("user add alice:secret", "access.file"),
    ],
)
def test_what_makes_no_sense_here_is_refused_with_our_way(endpoints, tmp_path, monkeypatch, command, our_way):
    monkeypatch.chdir(tmp_path)
    # A snapshot is asked of one server.
    etcdctl = Etcdctl(Endpoints(endpoints.urls[:1]))
    assert re.search(our_way, etcdctl.refusal(*command.format(peer=reserve_address()).split()))
    assert list(tmp_path.iterdir()) == []
