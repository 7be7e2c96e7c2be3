"""Patroni, which elects PostgreSQL's leader through the JSON gateway, with TLS and a token for a password."""

import contextlib

import pytest

from etcdctl import Etcdctl
from outages import eventually, every_fault, owner_is
from postgres import TTL, Node, shared_home

LEADER_KEY = "/service/test/leader"


@pytest.fixture(scope="module")
def cluster(start_secured):
    return start_secured("patroni")


@pytest.fixture(scope="module")
def etcdctl(cluster):
    return Etcdctl(cluster.certified("patroni"))


@pytest.fixture(scope="module")
def nodes(cluster, tmp_path_factory):
    """The leader, and its replica."""
    store, logs = cluster.anonymous(), tmp_path_factory.mktemp("patroni")
    with contextlib.ExitStack() as stack:
        home = stack.enter_context(shared_home(store))

        def start(name):
            node = Node(name, home, logs, store, "patroni", cluster.tokens["patroni"])
            stack.callback(node.kill)
            return node

        leader = start("first")
        eventually(f"a leader (the logs are in {logs})", leader.is_primary)
        assert leader.sql("create table notes (note text)")
        replica = start("second")
        replicate("the start", leader, replica)
        yield leader, replica


def replicate(note, leader, replica):
    assert leader.sql(f"insert into notes values ('{note}')")
    eventually("the replica", lambda: replica.sql(f"select note from notes where note = '{note}'"))


@every_fault
def test_the_leader_stays_through_a_failover(cluster, etcdctl, nodes, fault):
    leader, replica = nodes
    # A leader that steps down, however briefly, restarts its PostgreSQL.
    started, key = leader.sql("select pg_postmaster_start_time()"), etcdctl.json("get", LEADER_KEY)["kvs"]
    with owner_is(fault, cluster, "patroni"):
        # Once a longer lease that was granted after the fault is over, only renewals can have kept the leader's.
        survivor = Etcdctl(cluster.certified("patroni", at=eventually("an owner", lambda: cluster.owner("patroni"))))
        survivor.put("/witness", "here", "--lease", survivor.grant(TTL + 1))

        def witness_has_gone():
            assert [leader.is_primary(), replica.is_primary()] == [True, False]
            return not survivor("get", "/witness")

        eventually("the witness to expire", witness_has_gone)
    replicate(fault, leader, replica)
    assert etcdctl.json("get", LEADER_KEY)["kvs"] == key
    assert leader.sql("select pg_postmaster_start_time()") == started


# Last, since it leaves one node.
def test_the_replica_is_promoted_when_the_leader_dies(cluster, etcdctl, nodes):
    leader, replica = nodes
    replicate("the last words", leader, replica)
    assert etcdctl("get", LEADER_KEY) == [LEADER_KEY, leader.name]
    leader.kill()
    # The dead leader's lease must run out at a server that never saw it renewed.
    with owner_is("killed", cluster, "patroni"):
        eventually("the promotion", replica.is_primary)
    assert etcdctl("get", LEADER_KEY) == [LEADER_KEY, replica.name]
    assert replica.sql("delete from notes where note = 'the last words'") == "DELETE 1"
