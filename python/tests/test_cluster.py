"""Calls on the cluster as a whole."""

import asyncio
import dataclasses
import json

import disco_kv
from scratch import PATIENCE, wait_until


def test_sizes_and_places_are_those_that_the_command_line_shows(db, cluster, name):
    db.put_many({f"a/{number}": "12345" for number in range(10)})
    place, stats = db.locate("a/1"), db.namespace_stats()
    shown = json.loads(cluster.run("--namespace", name, "locate", "a/1", "--json").stdout)
    assert place == disco_kv.Location(b"a/", shown["shard"], shown["server"])
    assert stats == disco_kv.NamespaceStats(name, 10, 80, False, place.shard, 1.0)
    assert stats in db.all_namespace_stats() and db.namespace_stats("default").name == "default"


def test_a_busy_key_comes_to_the_top(db, cluster, name):
    def is_listed():
        for _ in range(100):
            db.get("busy")
        return any((key.namespace, key.key) == (name, b"busy") and key.load.reads_per_second for key in db.top().keys)

    wait_until("the key to be listed", is_listed)
    top = dataclasses.asdict(db.top())
    assert {server["address"] for server in top["servers"]} == set(cluster.addresses) and top["shards"]


def test_a_drained_server_shows_in_the_status_and_takes_shards_again(start):
    cluster = start(2)
    address = cluster.addresses[0]

    async def main():
        async with disco_kv.aio.connect(cluster.endpoints, timeout=PATIENCE) as db:
            await db.drain(address)
            status = await db.status()
            [drained] = [server for server in status.servers if server.address == address]
            assert (status.shards, drained.shards, drained.draining) == (6, 0, True)
            assert drained.pid == cluster.servers[address].pid
            await db.undrain(address)
            assert await db.upgrade() == 2

    asyncio.run(main())
    cluster.settle()
