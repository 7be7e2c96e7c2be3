"""OpenStack's client, which speaks only to the JSON gateway."""

import itertools
import threading

import etcd3gw
import pytest
from etcd3gw.exceptions import Etcd3Exception

from scratch import PATIENCE, wait_until


@pytest.fixture
def client(endpoints):
    client = etcd3gw.client("127.0.0.1", int(endpoints.urls[-1].rpartition(":")[2]), timeout=PATIENCE)
    client.session.trust_env = False
    with client.session:
        yield client


def test_it_finds_the_api_and_the_members(client, endpoints):
    assert client.api_path == "/v3/"
    members = client.members()
    assert sorted(url for member in members for url in member["clientURLs"]) == sorted(endpoints.urls)
    assert client.status()["leader"] in [member["ID"] for member in members]


def test_keys_are_put_read_and_deleted(client, prefix):
    values = {"a": bytes(range(256)), "b": b"", "c": b"text"}
    for name, value in values.items():
        client.put(prefix + name, value)
    assert [client.get(prefix + name) for name in "abcd"] == [[values["a"]], [b""], [b"text"], []]
    listed = client.get_prefix(prefix, sort_order="descend", sort_target="mod")
    assert [(kv["key"].decode(), value) for value, kv in listed] == [(prefix + name, values[name]) for name in "cba"]

    assert [client.delete(prefix + "a"), client.delete(prefix + "a")] == [True, False]
    assert client.delete_prefix(prefix) is True
    assert client.get_prefix(prefix) == []


def test_transactions_compare_before_they_write(client, prefix):
    assert [client.create(prefix, "first"), client.create(prefix, "second")] == [True, False]
    assert [client.replace(prefix, "second", "wrong"), client.replace(prefix, "first", "right")] == [False, True]
    assert client.get(prefix) == [b"right"]


def test_a_lease_is_renewed_and_revoked(client, prefix):
    lease = client.lease(600)
    client.put(prefix, "leased", lease=lease)
    assert (lease.keys(), lease.refresh()) == ([prefix.encode()], 600)
    assert 0 < lease.ttl() <= 600
    lease.revoke()
    assert (client.get(prefix), lease.ttl(), lease.refresh()) == ([], -1, -1)
    with pytest.raises(Etcd3Exception) as refused:
        lease.revoke()
    assert "etcdserver: requested lease not found" in refused.value.detail_text


def test_a_lock_has_one_holder_until_it_is_released_or_expires(client, prefix):
    first, brief, last = (client.lock(prefix, ttl) for ttl in (600, 2, 600))
    assert [first.acquire(), last.acquire(), last.release(), first.is_acquired()] == [True, False, False, True]
    assert [first.release(), brief.acquire()] == [True, True]
    wait_until("the lock to expire", lambda: not brief.is_acquired())
    assert last.acquire() is True


def test_a_watch_gives_each_change_in_order(client, prefix):
    key, large = prefix + "key", b"x" * 200_000
    events, cancel = client.watch_prefix(prefix)
    # The iterator has no timeout of its own.
    watchdog = threading.Timer(PATIENCE, cancel)
    watchdog.start()
    try:
        client.put(key, "small")
        # The client takes each chunk of HTTP for one message, however large.
        client.put(key, large)
        client.put("/elsewhere", "unseen")
        client.delete(key)
        seen = [
            (event.get("type"), event["kv"]["key"], event["kv"].get("value")) for event in itertools.islice(events, 3)
        ]
    finally:
        watchdog.cancel()
        cancel()
    assert seen == [(None, key.encode(), b"small"), (None, key.encode(), large), ("DELETE", key.encode(), None)]
