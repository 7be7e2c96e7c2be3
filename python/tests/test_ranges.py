"""Ranges that break off."""

import random

import pytest

import disco_kv
from disco_kv import Entry
from disco_kv._progress import Progress, Range
from faults import watch_ranges
from scratch import PATIENCE

# Far more than gRPC and the sockets can hold, so that a server is still sending when it is stopped.
KEYS = [f"r/{number:02}".encode() for number in range(40)]
VALUE = bytes(1 << 20)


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


def read_with_breaks(chance, progress, store):
    """After each break of a snapshot the store may have changed."""
    read = []
    while not progress.is_full():
        request = progress.resume()
        rest = [entry for entry in store if entry.key > request.start_after][: request.limit or None]
        size = chance.randint(1, 5)
        try:
            for at in range(0, len(rest), size):
                if chance.random() < 0.15:
                    break
                read += progress.advance(rest[at : at + size])
            else:
                progress.finish()
                return read
        except disco_kv.RangeChangedError:
            assert store[: len(read)] != read, "an unchanged range was refused"
            return None
        at, change = chance.randrange(len(store)), chance.randrange(4) if progress.one_snapshot else None
        if change == 0:
            store[at] = Entry(store[at].key, b"", store[at].version + 1)
        elif change == 1:
            del store[at + 1 :]
    return read


def test_a_broken_range_gives_every_key_once_and_a_snapshot_stays_one():
    refused = 0
    for seed in range(1000):
        chance, store = random.Random(seed), [Entry(bytes([key]), b"", 1) for key in range(30)]
        progress = Progress(Range(b"", b"", chance.choice([None, chance.randrange(40)]), keys_only=False))
        progress.one_snapshot = chance.random() < 0.5
        read = read_with_breaks(chance, progress, store)
        assert read in (None, store[: progress.wanted.limit]), f"seed {seed}"
        refused += read is None
    assert 20 < refused < 500
