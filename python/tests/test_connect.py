"""Finding a cluster, and keeping to it."""

import socket

import pytest

import disco_kv
from scratch import reserve_address


@pytest.mark.parametrize("endpoints", ["", " , ", "host", ":1", "host:0", "host:65536", "::1:7", "http://h:1", "h:1/"])
def test_an_endpoint_is_a_host_and_a_port(endpoints):
    with pytest.raises(disco_kv.InvalidError, match="host:port"):
        disco_kv.connect(endpoints)


def test_dead_and_silent_endpoints_are_passed_over(cluster):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        mute = f"127.0.0.1:{silent.getsockname()[1]}"
        with disco_kv.connect(f"{mute}, {reserve_address()},,{cluster.addresses[0]} ") as db:
            assert [db.get(f"absent{number}") for number in range(20)] == [None] * 20
        with pytest.raises(disco_kv.UnavailableError, match=f"timed out after 0.3 s.*{mute} does not answer"):
            disco_kv.connect(mute, timeout=0.3)


def test_another_cluster_at_the_same_address_is_refused(start):
    first = start(1)
    with disco_kv.connect(first.endpoints) as db:
        db.put("k", "first")
        first.kill_all()
        second = start(addresses=first.addresses)
        for call in (lambda: db.get("k"), lambda: db.put("k", "v"), lambda: list(db.getrange()), db.namespaces):
            with pytest.raises(disco_kv.WrongClusterError):
                call()
    assert second.run("get", "k").returncode == 1


def test_a_stray_server_among_the_endpoints_is_outvoted(start, cluster):
    stray = start(1)
    with disco_kv.connect(stray.addresses + cluster.addresses) as db:
        for number in range(20):
            db.put(f"voted/{number}", "")
    assert len(cluster.run("getrange", "voted/").stdout.splitlines()) == 20
    assert stray.run("getrange", "").stdout == ""
