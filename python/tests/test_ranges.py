"""Ranges that break off."""

import pytest

import disco_kv
from faults import watch_ranges
from scratch import PATIENCE

# Far more than gRPC and the sockets can hold, so that a server is still sending when it is stopped.
KEYS = [f"r/{number:02}".encode() for number in range(40)]
VALUE = bytes(1 << 20)


@pytest.mark.usefixtures("proxied")
def test_a_range_goes_on_at_another_server(start, monkeypatch):
    cluster, asked = start(3), watch_ranges(monkeypatch)
    with disco_kv.connect(cluster.endpoints, timeout=PATIENCE) as client:
        db = client.create_namespace("big", mode="locality", prefix_len=2)
        for key in KEYS:
            db.put(key, VALUE)

        merged = db.getrange("r", limit=39)
        first = next(merged)
        frozen = asked[-1]
        cluster.freeze(frozen)
        assert [entry.key for entry in (first, *merged)] == KEYS[:39]
        assert asked[-1] != frozen

        unchanged, changed = db.getrange("r/"), db.getrange("r/")
        first, _ = next(unchanged), next(changed)
        for address in set(asked[-2:]):
            cluster.kill(address)
            cluster.start(address)
        assert [entry.key for entry in (first, *unchanged)] == KEYS
        db.put(KEYS[0], "changed")
        with pytest.raises(disco_kv.RangeChangedError):
            list(changed)
