"""What calls return. Only the client makes these, and later versions may add fields."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Entry:
    """A key with its value and version. The versions of a key only grow, and are never reused."""

    key: bytes
    value: bytes
    version: int
    ttl: float | None = field(default=None, compare=False)
    """The seconds that were left of its lifetime, if it has one. Two reads of one write are equal all the same."""


@dataclass(frozen=True)
class Renewed:
    """A key after `renew`: its version, which is as it was, and the seconds that it has left, or None for no limit."""

    version: int
    ttl: float | None


@dataclass(frozen=True)
class Applied:
    """A batch that took effect: the version of all its writes, and the sum of each of its adds, in order."""

    version: int
    sums: list[int]


@dataclass(frozen=True)
class Committed:
    """A transaction that took effect: the entry or None of each read, and the sum of each add, in order."""

    reads: list[Entry | None]
    sums: list[int]


@dataclass(frozen=True)
class Namespace:
    """Describes a namespace. A setting that does not apply to it is None."""

    name: str
    mode: str
    prefix_len: int | None
    batch_size: int | None
    delimiter: bytes | None = None
    segments: int | None = None
    history: float = 0.0
    """For how many seconds it stores changes for watches."""


@dataclass(frozen=True)
class ServerStatus:
    """How one server is. `shards` is how many it owns, and one that is `draining` takes none."""

    address: str
    pid: int
    master: bool
    shards: int
    reachable: bool
    draining: bool
    conflicts: int = 0
    """How often a transaction that it drove has had to give way to an older one, since it started."""
    old_intents: int = 0
    """How many transactions have kept keys of its shards locked for over 5 s."""


@dataclass(frozen=True)
class Status:
    """How the cluster is. It is `healthy` if every shard is served, and `problems` and `warnings` are for people."""

    cluster_id: str
    healthy: bool
    servers: list[ServerStatus]
    shards: int
    shards_served: int
    shards_moving: int
    problems: list[str]
    warnings: list[str]
    format: int
