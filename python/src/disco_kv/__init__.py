"""Client for DISCO, a linearizable, sharded key-value store.

with disco_kv.connect("127.0.0.1:7400") as db:
    db.put("users/ann", "admin")
    assert db.get("users/ann") == b"admin"

`disco_kv.aio` has the same calls for asyncio.
"""

from . import aio
from ._batch import Batch, Transaction
from ._client import Client, connect
from ._ephemeral import Ephemeral
from ._errors import (
    ConditionFailedError,
    DamagedError,
    Error,
    ForbiddenError,
    InvalidError,
    LockLostError,
    LockTakenError,
    NamespaceExistsError,
    NoNamespaceError,
    NoSpaceError,
    NotDoneError,
    RangeChangedError,
    UnauthenticatedError,
    UnavailableError,
    UnknownOutcomeError,
    WrongClusterError,
)
from ._lock import Lock
from ._mirror import Mirror
from ._results import Applied, Committed, Entry, Namespace, Renewed, ServerStatus, Status
from ._transaction import TransactionHandle
from ._usage import KeyLoad, Latency, Load, Location, NamespaceStats, ServerLoad, ShardLoad, Top
from ._watch import Event, Watch

__all__ = [
    "Applied",
    "Batch",
    "Client",
    "Committed",
    "ConditionFailedError",
    "DamagedError",
    "Entry",
    "Ephemeral",
    "Error",
    "Event",
    "ForbiddenError",
    "InvalidError",
    "KeyLoad",
    "Latency",
    "Load",
    "Location",
    "Lock",
    "LockLostError",
    "LockTakenError",
    "Mirror",
    "Namespace",
    "NamespaceExistsError",
    "NamespaceStats",
    "NoNamespaceError",
    "NoSpaceError",
    "NotDoneError",
    "RangeChangedError",
    "Renewed",
    "ServerLoad",
    "ServerStatus",
    "ShardLoad",
    "Status",
    "Top",
    "Transaction",
    "TransactionHandle",
    "UnauthenticatedError",
    "UnavailableError",
    "UnknownOutcomeError",
    "Watch",
    "WrongClusterError",
    "aio",
    "connect",
]

# Tracebacks and pickles name the public module, so that the private ones are free to change.
for _name in __all__:
    if _name != "aio":
        globals()[_name].__module__ = __name__
