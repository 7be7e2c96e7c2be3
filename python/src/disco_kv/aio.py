"""The client for asyncio. It has the calls of `disco_kv.Client`, and the same results and errors.

async with disco_kv.aio.connect("127.0.0.1:7400") as db:
    await db.put("users/ann", "admin")
    async for entry in db.getrange("users/"):
        print(entry.key, entry.value)
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Iterable
from functools import partial

from ._batch import Batch, Transaction, conditional, naming_failed_condition
from ._connection import Connection
from ._ephemeral import AsyncEphemeral as Ephemeral
from ._lock import AsyncLock as Lock
from ._mailbox import run
from ._mirror import AsyncMirror as Mirror
from ._native import Cursor
from ._opening import Opening, wrap
from ._requests import Key, Pairs, Requests, select
from ._results import Applied, Committed, Entry, Namespace, Renewed, Status
from ._settings import FilePath
from ._transaction import AsyncBody as Body
from ._transaction import AsyncTransactionHandle as TransactionHandle
from ._transaction import T, transact_async
from ._usage import Location, NamespaceStats, Top
from ._values import DEFAULT_NAMESPACE, DEFAULT_TTL, Data, Seconds, Unset, to_amount, to_key, to_namespace
from ._watch import AsyncWatch as Watch
from ._watch import Event, OpeningWatch, leader

__all__ = ["Client", "Connecting", "Ephemeral", "Lock", "Mirror", "TransactionHandle", "Watch", "connect"]


def connect(
    endpoints: str | Iterable[str],
    *,
    namespace: str = DEFAULT_NAMESPACE,
    timeout: float = 10.0,
    tls: bool = False,
    tls_ca: FilePath | None = None,
    token: str | None = None,
    token_file: FilePath | None = None,
    client_cert: FilePath | None = None,
    client_key: FilePath | None = None,
    trace: FilePath | None = None,
    trace_sample: int = 1,
) -> Connecting:
    """Connects as `disco_kv.connect` does. Use the result in `async with`, or await it and close the client."""

    async def open_client() -> Client:
        with Connection(
            endpoints, namespace, timeout, tls, tls_ca, token, token_file, client_cert, client_key, trace, trace_sample
        ) as made:
            return Client(Requests(made, made.opened(await run(made.opening)), made.namespace), True)

    return Connecting(open_client())


class Connecting(Opening["Client"]):
    """What `connect` returns: a coroutine that gives the client, and that also works in `async with`."""


class Client:
    """A handle on one namespace of a cluster, made by `connect`. Tasks may share it, and so may event loops.

    `disco_kv.Client` describes each call in full. Cancelling a call abandons it at once, and a write may then still
    take effect. A watch, mirror, lock or ephemeral key is either awaited, or used in `async with`.
    """

    def __init__(self, requests: Requests, owns_connection: bool, /) -> None:
        self._requests, self._owns_connection = requests, owns_connection
        self._handle, self._begin, self._connection = requests.handle, requests.begin, requests.connection

    async def get(self, key: Data, *, timeout: float | None = None) -> bytes | None:
        """Returns the key's value, or None if it is absent."""
        return await run(self._handle.get(to_key(key), self._begin(timeout)))

    async def get_entry(self, key: Data, *, timeout: float | None = None) -> Entry | None:
        """Returns the key's value with its version, or None if it is absent."""
        return await run(self._handle.get_entry(to_key(key), self._begin(timeout)))

    async def get_many(self, keys: Iterable[Data], *, timeout: float | None = None) -> list[bytes | None]:
        """Returns the value of each key, or None, in order. The keys are read at once, but not as one snapshot."""
        return await run(self._requests.get_many(keys, timeout))

    async def put(
        self,
        key: Data,
        value: Data,
        *,
        ttl: Seconds | None = None,
        if_version: int | None = None,
        if_absent: bool = False,
        expected_version: int | Unset | None = Unset.UNSET,
        timeout: float | None = None,
    ) -> int:
        """Stores a value, and returns its version. Raises `ConditionFailedError` if a condition does not hold."""
        batch = conditional(key, if_version, if_absent, expected_version).put(key, value, ttl=ttl)
        return await self.batch(batch, timeout=timeout)

    async def renew(
        self, key: Data, ttl: Seconds, *, if_version: int | None = None, timeout: float | None = None
    ) -> Renewed:
        """Lets a key live at least `ttl` seconds from now. Raises `ConditionFailedError` if it is absent."""
        return await run(self._requests.renew(key, ttl, if_version, timeout))

    def put_ephemeral(
        self, key: Data, value: Data, *, ttl: Seconds = DEFAULT_TTL, timeout: float | None = None
    ) -> Opening[Ephemeral]:
        """Stores a value that stays until this client is closed or its process ends, and `ttl` longer after a crash."""
        call = self._requests.put_ephemeral(key, value, ttl, timeout)
        return Opening(wrap(call, partial(Ephemeral, self._requests, key)))

    async def put_many(self, pairs: Pairs[Key], *, timeout: float | None = None) -> list[int]:
        """Stores a mapping, or (key, value) pairs, and returns the version of each, in order. It is not atomic."""
        return await run(self._requests.put_many(pairs, timeout))

    async def delete(
        self,
        key: Data,
        *,
        if_version: int | None = None,
        expected_version: int | Unset | None = Unset.UNSET,
        timeout: float | None = None,
    ) -> int:
        """Removes a key, present or not, and returns the version of the deletion. Conditions are as in `put`."""
        return await self.batch(conditional(key, if_version, False, expected_version).delete(key), timeout=timeout)

    async def add(self, key: Data, amount: int, *, timeout: float | None = None) -> int:
        """Adds to a counter exactly once, and returns the sum."""
        return await run(self._handle.add(to_key(key), to_amount(amount), self._begin(timeout)))

    async def batch(self, batch: Batch, *, timeout: float | None = None) -> int:
        """Applies all writes of a batch at one moment if all its conditions hold, and returns their one version."""
        return await run(self._requests.batch(batch, timeout))

    async def apply(self, batch: Batch, *, timeout: float | None = None) -> Applied:
        """Does what `batch` does, and also returns the sums of the batch's adds."""
        return await run(self._requests.apply(batch, timeout))

    async def commit(self, transaction: Transaction, *, timeout: float | None = None) -> Committed:
        """Does all reads and writes of a transaction at one moment, on any keys, if all its conditions hold."""
        with naming_failed_condition(transaction):
            return await run(self._requests.commit(transaction, timeout))

    async def transact(self, function: Body[T], *, timeout: float | None = None) -> T:
        """Awaits `function` with a `TransactionHandle` as one step, again after a conflict, and returns its result."""
        return await transact_async(self._connection, self._handle.first_run(self._begin(timeout)), function)

    def getrange(
        self,
        prefix: Data = b"",
        *,
        start: Data | None = None,
        end: Data | None = None,
        reverse: bool = False,
        start_after: Data | None = None,
        limit: int | None = None,
        keys_only: bool = False,
        timeout: float | None = None,
    ) -> AsyncGenerator[Entry, None]:
        """Yields the entries whose keys start with `prefix`, in key order, each once, through any failover."""
        keys = select(prefix, start, end, start_after, limit, reverse, keys_only)
        return self._entries(self._requests.get_range(keys, timeout))

    async def count(
        self,
        prefix: Data = b"",
        *,
        start: Data | None = None,
        end: Data | None = None,
        start_after: Data | None = None,
        limit: int | None = None,
        timeout: float | None = None,
    ) -> int:
        """Returns how many entries `getrange` would yield, without fetching them."""
        return await run(self._handle.count(select(prefix, start, end, start_after, limit), self._begin(timeout)))

    async def delete_range(
        self,
        prefix: Data = b"",
        *,
        start: Data | None = None,
        end: Data | None = None,
        all: bool = False,
        timeout: float | None = None,
    ) -> int:
        """Removes the keys of a range, and returns how many. The whole namespace needs `all=True`."""
        return await run(self._requests.delete_range(select(prefix, start, end), all, timeout))

    def watch(
        self,
        prefix: Data = b"",
        *,
        key: Data | None = None,
        initial: bool = False,
        cursor: Data | None = None,
        progress: bool = False,
        timeout: float | None = None,
    ) -> OpeningWatch[Event]:
        """Follows the keys that start with `prefix`, or one `key`, from the moment that it has been awaited."""
        call = self._requests.watch(prefix, key, initial, cursor, progress, timeout)
        return OpeningWatch(wrap(call, lambda events: Watch(self._connection, Event, events)))

    def mirror(self, prefix: Data = b"", *, timeout: float | None = None) -> Opening[Mirror]:
        """Reads the keys that start with `prefix` into memory, up to 1 GiB, and keeps them current."""
        return Opening(wrap(self._requests.mirror(prefix, timeout), partial(Mirror, self._connection)))

    def lock(self, name: Data, *, ttl: Seconds = DEFAULT_TTL, wait: Seconds | None = None) -> Opening[Lock]:
        """Takes the lock `name`, or raises `LockTakenError` after `wait` seconds. Cancelling it leaves no lock held."""
        return Opening(wrap(self._requests.lock(name, ttl, wait), partial(Lock, self._connection, name)))

    def campaign(self, name: Data, value: Data, *, ttl: Seconds = DEFAULT_TTL) -> Opening[Lock]:
        """Waits to lead the election `name`: a lock whose key holds its leader's `value`. Release it to resign."""
        return Opening(wrap(self._requests.campaign(name, value, ttl), partial(Lock, self._connection, name)))

    def observe(self, name: Data, *, timeout: float | None = None) -> OpeningWatch[Entry | None]:
        """Gives the leader of an election, and then each change: its value with its fence as the version, or None."""
        call = self._handle.observe(to_key(name), self._begin(timeout))
        return OpeningWatch(wrap(call, lambda events: Watch(self._connection, leader, events)))

    def with_namespace(self, name: str) -> Client:
        """Returns a handle on another namespace, which need not exist yet. It shares this one's connections."""
        return Client(self._requests.with_namespace(name), False)

    async def create_namespace(
        self,
        name: str,
        *,
        mode: str = "default",
        prefix_len: int | None = None,
        batch_size: int | None = None,
        delimiter: Data | None = None,
        segments: int | None = None,
        history: Seconds = 0,
        timeout: float | None = None,
    ) -> Client:
        """Creates a namespace in the mode "default", "locality", "write" or "etcd", and returns a handle on it."""
        await run(
            self._requests.create_namespace(name, mode, prefix_len, batch_size, delimiter, segments, history, timeout)
        )
        return self.with_namespace(name)

    async def set_history(self, name: str, history: Seconds, *, timeout: float | None = None) -> None:
        """Has a namespace store its changes for that many seconds, so that a watch can resume from so old a cursor."""
        await run(self._requests.set_history(name, history, timeout))

    async def drop_namespace(self, name: str, *, timeout: float | None = None) -> None:
        """Drops a namespace with all its keys."""
        await run(self._handle.drop_namespace(to_namespace(name), self._begin(timeout)))

    async def namespaces(self, *, timeout: float | None = None) -> list[Namespace]:
        """Lists the namespaces, by name."""
        return await run(self._handle.namespaces(self._begin(timeout)))

    async def status(self, *, timeout: float | None = None) -> Status:
        """Reports how the cluster is. It succeeds whenever one server answers."""
        return await run(self._handle.status(self._begin(timeout)))

    async def namespace_stats(self, name: str | None = None, *, timeout: float | None = None) -> NamespaceStats:
        """Measures a namespace, by default this handle's."""
        name = self._requests.namespace if name is None else to_namespace(name)
        return await run(self._handle.namespace_stats(name, self._begin(timeout)))

    async def all_namespace_stats(self, *, timeout: float | None = None) -> list[NamespaceStats]:
        """Measures every namespace that the token may read, and lists them by name."""
        return await run(self._handle.all_namespace_stats(self._begin(timeout)))

    async def locate(self, key: Data, *, timeout: float | None = None) -> Location:
        """Says where a key lives, whether or not it is present."""
        return await run(self._handle.locate(to_key(key), self._begin(timeout)))

    async def top(self, *, timeout: float | None = None) -> Top:
        """Reports the busiest servers, shards and keys."""
        return await run(self._handle.top(self._begin(timeout)))

    async def drain(self, address: str, *, timeout: float | None = None) -> None:
        """Moves all shards off the server that advertises `address`. After a timeout it goes on: call again to wait."""
        await run(self._handle.drain(address, self._begin(timeout)))

    async def undrain(self, address: str, *, timeout: float | None = None) -> None:
        """Lets a drained server take shards again."""
        await run(self._handle.undrain(address, self._begin(timeout)))

    async def upgrade(self, *, timeout: float | None = None) -> int:
        """Raises the cluster's format to the newest, and returns it. No older server can join afterwards."""
        return await run(self._handle.upgrade(self._begin(timeout)))

    async def close(self) -> None:
        """Closes the connections and the trace, and raises `OSError` if the trace could not be written."""
        if not self._owns_connection:
            return
        connection = self._connection
        try:
            if call := connection.begin_closing():
                with connection.unless_closed():
                    await run(call)
        finally:
            if connection.trace is None:
                connection.close()
            else:
                # It waits for the disk.
                await asyncio.shield(asyncio.get_running_loop().run_in_executor(None, connection.close))

    async def __aenter__(self) -> Client:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<disco_kv.aio.Client {self._requests.describe()}>"

    async def _entries(self, cursor: Cursor) -> AsyncGenerator[Entry, None]:
        try:
            while True:
                self._begin(None)
                page = await run(cursor.next_page())
                if not page:
                    return
                for entry in page:
                    yield entry
        finally:
            # A loop that has stopped cannot wait for the record, which follows in a moment anyway.
            cursor.close()
