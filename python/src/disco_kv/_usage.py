"""How much a cluster holds, where, and what is asked of it. Later versions may add fields."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class NamespaceStats:
    """How much a namespace holds. `largest_shard` has most of its bytes, and its share of them is from 0 to 1."""

    name: str
    keys: int
    bytes: int
    estimated: bool
    largest_shard: int | None
    largest_shard_share: float
    history: float = 0.0
    """For how many seconds it stores changes for watches."""
    history_bytes: int = 0
    """The size of those changes, which is no part of `bytes`."""


@dataclass(frozen=True)
class Location:
    """Where a key lives, or would. `server` is None while its shard has no owner."""

    routing_key: bytes
    shard: int
    server: str | None


@dataclass(frozen=True)
class Load:
    """Calls that shards' owners carried out. Ranges are not counted."""

    reads_per_second: float
    writes_per_second: float


@dataclass(frozen=True)
class Latency:
    """How many seconds calls took within a server."""

    p50: float
    p99: float


@dataclass(frozen=True)
class ServerLoad:
    """How busy a server is. `load` is None if it did not answer, and a latency if no such call was timed."""

    address: str
    load: Load | None
    read_latency: Latency | None
    write_latency: Latency | None


@dataclass(frozen=True)
class ShardLoad:
    """How busy a shard is."""

    shard: int
    server: str | None
    load: Load


@dataclass(frozen=True)
class KeyLoad:
    """How busy a key is."""

    namespace: str
    key: bytes
    shard: int
    load: Load


@dataclass(frozen=True)
class Top:
    """The load of the last seconds, estimated from a sample of calls. Each list has the busiest first."""

    servers: list[ServerLoad]
    shards: list[ShardLoad]
    keys: list[KeyLoad]
