"""The blocking client."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterable

from ._batch import Batch, Transaction, conditional, naming_failed_condition
from ._connection import Connection
from ._ephemeral import Ephemeral
from ._errors import InvalidError
from ._lock import Lock
from ._mirror import Mirror
from ._native import Cursor
from ._requests import Key, Pairs, Requests, select
from ._results import Applied, Committed, Entry, Namespace, Renewed, Status
from ._settings import FilePath
from ._transaction import Body, T, transact
from ._usage import Location, NamespaceStats, Top
from ._values import DEFAULT_NAMESPACE, DEFAULT_TTL, Data, Seconds, Unset, to_amount, to_key, to_namespace
from ._watch import Event, Watch, leader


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
) -> Client:
    """Connects to a cluster. Close the client when done, or use it in a `with` statement.

    Args:
        endpoints: Servers to start from, as "host:port,…" or a list. One that answers is enough.
        namespace: The namespace of the client's keys.
        timeout: Seconds for connecting, and the default for each call with its retries.
        tls: Uses TLS, and trusts the authorities of the system.
        tls_ca: Uses TLS, and trusts only the authorities in this PEM file.
        token: The bearer token.
        token_file: A file that holds the token.
        client_cert: Uses TLS, and shows the certificate in this PEM file in place of a token.
        client_key: The PEM file with that certificate's private key.
        trace: Records every call in this file, which it replaces, for `disco check`.
        trace_sample: Records only one key in this many. Give every client of a cluster the same number.
    """
    with Connection(
        endpoints, namespace, timeout, tls, tls_ca, token, token_file, client_cert, client_key, trace, trace_sample
    ) as made:
        return Client(Requests(made, made.opened(made.opening.wait()), made.namespace), True)


class Client:
    """A handle on one namespace of a cluster, made by `connect`. Threads may share it.

    Keys and values are bytes, and a `str` stands for its UTF-8. Each call retries through a failover until its
    `timeout`, in seconds, and a write takes effect at most once. A call that returns was done. One that raises a
    `NotDoneError` had no effect, and a write that raises `UnknownOutcomeError` may have had one.
    """

    def __init__(self, requests: Requests, owns_connection: bool, /) -> None:
        self._requests, self._owns_connection = requests, owns_connection
        self._handle, self._begin, self._connection = requests.handle, requests.begin, requests.connection

    def get(self, key: Data, *, timeout: float | None = None) -> bytes | None:
        """Returns the key's value, or None if it is absent."""
        return self._handle.get(to_key(key), self._begin(timeout)).wait()

    def get_entry(self, key: Data, *, timeout: float | None = None) -> Entry | None:
        """Returns the key's value with its version, or None if it is absent."""
        return self._handle.get_entry(to_key(key), self._begin(timeout)).wait()

    def get_many(self, keys: Iterable[Data], *, timeout: float | None = None) -> list[bytes | None]:
        """Returns the value of each key, or None, in order. The keys are read at once, but not as one snapshot.

        If any key fails, the error's `outcomes` has the value or the error of each.
        """
        return self._requests.get_many(keys, timeout).wait()

    def put(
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
        """Stores a value, and returns its version. Raises `ConditionFailedError` if a condition does not hold.

        With `ttl`, the key is deleted once that many seconds have passed. Without, any lifetime that it had is gone.
        `expected_version=None` requires that the key is absent, whereas `if_version=None` requires nothing.
        """
        batch = conditional(key, if_version, if_absent, expected_version).put(key, value, ttl=ttl)
        return self.batch(batch, timeout=timeout)

    def renew(self, key: Data, ttl: Seconds, *, if_version: int | None = None, timeout: float | None = None) -> Renewed:
        """Lets a key live at least `ttl` seconds from now. It keeps its version, and its life is never shortened.

        Raises `ConditionFailedError` if the key is absent, or not at `if_version`.
        """
        return self._requests.renew(key, ttl, if_version, timeout).wait()

    def put_ephemeral(
        self, key: Data, value: Data, *, ttl: Seconds = DEFAULT_TTL, timeout: float | None = None
    ) -> Ephemeral:
        """Stores a value that stays until this client is closed or its process ends, and `ttl` longer after a crash."""
        return Ephemeral(self._requests, key, self._requests.put_ephemeral(key, value, ttl, timeout).wait())

    def put_many(self, pairs: Pairs[Key], *, timeout: float | None = None) -> list[int]:
        """Stores a mapping, or (key, value) pairs, and returns the version of each, in order. It is not atomic.

        If any key fails, the error's `outcomes` has the version or the error of each. That error is a `NotDoneError`
        only if no key was written.
        """
        return self._requests.put_many(pairs, timeout).wait()

    def delete(
        self,
        key: Data,
        *,
        if_version: int | None = None,
        expected_version: int | Unset | None = Unset.UNSET,
        timeout: float | None = None,
    ) -> int:
        """Removes a key, present or not, and returns the version of the deletion. Conditions are as in `put`."""
        return self.batch(conditional(key, if_version, False, expected_version).delete(key), timeout=timeout)

    def add(self, key: Data, amount: int, *, timeout: float | None = None) -> int:
        """Adds to a counter exactly once, and returns the sum.

        A counter is a signed 64-bit number in decimal, and an absent key counts as 0. Any other value, or an overflow,
        raises `InvalidError`.
        """
        return self._handle.add(to_key(key), to_amount(amount), self._begin(timeout)).wait()

    def batch(self, batch: Batch, *, timeout: float | None = None) -> int:
        """Applies all writes of a batch at one moment if all its conditions hold, and returns their one version."""
        return self._requests.batch(batch, timeout).wait()

    def apply(self, batch: Batch, *, timeout: float | None = None) -> Applied:
        """Does what `batch` does, and also returns the sums of the batch's adds."""
        return self._requests.apply(batch, timeout).wait()

    def commit(self, transaction: Transaction, *, timeout: float | None = None) -> Committed:
        """Does all reads and writes of a transaction at one moment, on any keys, if all its conditions hold."""
        with naming_failed_condition(transaction):
            return self._requests.commit(transaction, timeout).wait()

    def transact(self, function: Body[T], *, timeout: float | None = None) -> T:
        """Calls `function` with a `TransactionHandle`, and returns its result. All that it does there is one step.

        If a key that it read has changed by the time it ends, it is called again, so it should do nothing else that
        lasts. An exception discards its writes, and is passed on only if what it had read was consistent. `timeout` is
        for all its runs together, and conflicts that use it up raise `UnavailableError`.
        """
        return transact(self._connection, self._handle.first_run(self._begin(timeout)), function)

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
    ) -> Generator[Entry, None, None]:
        """Yields the entries whose keys start with `prefix`, in key order, each once, through any failover.

        `start` is included and `end` is not, also with `reverse`, which yields the greatest key first. It reads as you
        iterate, and `timeout` limits each wait for more. With `keys_only` the values are empty. A range within one
        routing key is one snapshot. Any other is linearizable for each key, but not as a whole.
        """
        keys = select(prefix, start, end, start_after, limit, reverse, keys_only)
        return self._entries(self._requests.get_range(keys, timeout))

    def count(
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
        return self._handle.count(select(prefix, start, end, start_after, limit), self._begin(timeout)).wait()

    def delete_range(
        self,
        prefix: Data = b"",
        *,
        start: Data | None = None,
        end: Data | None = None,
        all: bool = False,
        timeout: float | None = None,
    ) -> int:
        """Removes the keys of a range, and returns how many. The whole namespace needs `all=True`.

        It is not atomic: after `UnknownOutcomeError`, some of the keys may be left.
        """
        return self._requests.delete_range(select(prefix, start, end), all, timeout).wait()

    def watch(
        self,
        prefix: Data = b"",
        *,
        key: Data | None = None,
        initial: bool = False,
        cursor: Data | None = None,
        progress: bool = False,
        timeout: float | None = None,
    ) -> Watch[Event]:
        """Follows the keys that start with `prefix`, or one `key`. Every write called after this returns is in it.

        It goes on from `cursor` if that is given. Otherwise it begins now, and with `initial` first gives the present
        keys as puts. With `progress`, it also gives a fresh cursor about once a second. `timeout` is for starting it.
        """
        return Watch(
            self._connection, Event, self._requests.watch(prefix, key, initial, cursor, progress, timeout).wait()
        )

    def mirror(self, prefix: Data = b"", *, timeout: float | None = None) -> Mirror:
        """Reads the keys that start with `prefix` into memory, up to 1 GiB, and keeps them current."""
        return Mirror(self._connection, self._requests.mirror(prefix, timeout).wait())

    def lock(self, name: Data, *, ttl: Seconds = DEFAULT_TTL, wait: Seconds | None = None) -> Lock:
        """Takes the lock `name`, which is a key of this namespace. Use the result in a `with` statement.

        It waits for as long as that takes, or for `wait` seconds, and then raises `LockTakenError`. If this process
        dies, the lock is free after `ttl` seconds.
        """
        return Lock(self._connection, name, self._requests.lock(name, ttl, wait).wait())

    def campaign(self, name: Data, value: Data, *, ttl: Seconds = DEFAULT_TTL) -> Lock:
        """Waits to lead the election `name`: a lock whose key holds its leader's `value`. Release it to resign."""
        return Lock(self._connection, name, self._requests.campaign(name, value, ttl).wait())

    def observe(self, name: Data, *, timeout: float | None = None) -> Watch[Entry | None]:
        """Gives the leader of an election, and then each change: its value with its fence as the version, or None."""
        return Watch(self._connection, leader, self._handle.observe(to_key(name), self._begin(timeout)).wait())

    def with_namespace(self, name: str) -> Client:
        """Returns a handle on another namespace, which need not exist yet. It shares this one's connections."""
        return Client(self._requests.with_namespace(name), False)

    def create_namespace(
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
        """Creates a namespace in the mode "default", "locality", "write" or "etcd", and returns a handle on it.

        With "locality", keys share a shard if they are the same in their first `prefix_len` bytes, or else through
        their first `segments` (by default 1) of `delimiter`. For `history`, see `set_history`.
        """
        self._requests.create_namespace(
            name, mode, prefix_len, batch_size, delimiter, segments, history, timeout
        ).wait()
        return self.with_namespace(name)

    def set_history(self, name: str, history: Seconds, *, timeout: float | None = None) -> None:
        """Has a namespace store its changes for that many seconds, so that a watch can resume from so old a cursor."""
        self._requests.set_history(name, history, timeout).wait()

    def drop_namespace(self, name: str, *, timeout: float | None = None) -> None:
        """Drops a namespace with all its keys."""
        self._handle.drop_namespace(to_namespace(name), self._begin(timeout)).wait()

    def namespaces(self, *, timeout: float | None = None) -> list[Namespace]:
        """Lists the namespaces, by name."""
        return self._handle.namespaces(self._begin(timeout)).wait()

    def status(self, *, timeout: float | None = None) -> Status:
        """Reports how the cluster is. It succeeds whenever one server answers."""
        return self._handle.status(self._begin(timeout)).wait()

    def namespace_stats(self, name: str | None = None, *, timeout: float | None = None) -> NamespaceStats:
        """Measures a namespace, by default this handle's."""
        name = self._requests.namespace if name is None else to_namespace(name)
        return self._handle.namespace_stats(name, self._begin(timeout)).wait()

    def all_namespace_stats(self, *, timeout: float | None = None) -> list[NamespaceStats]:
        """Measures every namespace that the token may read, and lists them by name."""
        return self._handle.all_namespace_stats(self._begin(timeout)).wait()

    def locate(self, key: Data, *, timeout: float | None = None) -> Location:
        """Says where a key lives, whether or not it is present."""
        return self._handle.locate(to_key(key), self._begin(timeout)).wait()

    def top(self, *, timeout: float | None = None) -> Top:
        """Reports the busiest servers, shards and keys."""
        return self._handle.top(self._begin(timeout)).wait()

    def drain(self, address: str, *, timeout: float | None = None) -> None:
        """Moves all shards off the server that advertises `address`. After a timeout it goes on: call again to wait."""
        self._handle.drain(address, self._begin(timeout)).wait()

    def undrain(self, address: str, *, timeout: float | None = None) -> None:
        """Lets a drained server take shards again."""
        self._handle.undrain(address, self._begin(timeout)).wait()

    def upgrade(self, *, timeout: float | None = None) -> int:
        """Raises the cluster's format to the newest, and returns it. No older server can join afterwards."""
        return self._handle.upgrade(self._begin(timeout)).wait()

    def close(self) -> None:
        """Closes the connections and the trace, and raises `OSError` if the trace could not be written.

        First it releases its locks and deletes its ephemeral keys, and waits up to a second for that. It does nothing
        on a handle from `with_namespace` or `create_namespace`: that ends with its client.
        """
        if not self._owns_connection:
            return
        try:
            if call := self._connection.begin_closing():
                with self._connection.unless_closed():
                    call.wait()
        finally:
            self._connection.close()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<disco_kv.Client {self._requests.describe()}>"

    def _entries(self, cursor: Cursor) -> Generator[Entry, None, None]:
        try:
            while True:
                self._begin(None)
                page = cursor.next_page().wait()
                if not page:
                    return
                yield from page
        finally:
            if recording := cursor.close():
                # After a close or a fork there is no trace to wait for.
                with contextlib.suppress(InvalidError):
                    self._begin(None)
                    recording.wait()
