"""Turns a caller's arguments into calls of the Rust client, which the blocking and the asyncio client then make."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import NamedTuple, TypeVar, Union

from ._batch import Batch, Transaction, parts, transaction_parts
from ._connection import Connection
from ._errors import InvalidError
from ._native import (
    MAX_KEY_BYTES,
    MAX_MANY_KEYS,
    MAX_SEGMENTS,
    MAX_VALUE_BYTES,
    Call,
    Cursor,
    Ephemeral,
    Events,
    Handle,
    Lock,
    Mirror,
)
from ._results import Applied, Committed, Namespace, Renewed
from ._values import (
    DEFAULT_NAMESPACE,
    Data,
    Seconds,
    to_bound,
    to_bytes,
    to_kept,
    to_key,
    to_namespace,
    to_timeout,
    to_ttl,
    to_unsigned,
    to_value,
    to_wait,
    within,
)

T = TypeVar("T")
Checked = TypeVar("Checked")
Key = TypeVar("Key", bound=Data)
Pairs = Union[Mapping[Key, Data], Iterable[tuple[Key, Data]]]

_MODES = ("default", "locality", "write", "etcd")


class Selection(NamedTuple):
    prefix: bytes | None
    """None is the whole namespace, asked for as such."""
    start: bytes | None
    end: bytes | None
    start_after: bytes | None
    limit: int | None
    reverse: bool
    keys_only: bool


def select(
    prefix: Data,
    start: Data | None,
    end: Data | None,
    start_after: Data | None = None,
    limit: int | None = None,
    reverse: bool = False,
    keys_only: bool = False,
) -> Selection:
    return Selection(
        _to_prefix(prefix),
        to_bound("start", start),
        to_bound("end", end),
        to_bound("start_after", start_after),
        None if limit is None else to_unsigned("the limit", limit),
        bool(reverse),
        bool(keys_only),
    )


class Requests:
    """For one namespace. Every call takes its timeout from `begin`, which refuses a client that cannot be used."""

    def __init__(self, connection: Connection, handle: Handle, namespace: str) -> None:
        self.connection, self.namespace = connection, namespace
        self.handle = handle.with_namespace(namespace)

    def begin(self, timeout: float | None) -> float:
        self.connection.check_usable()
        return self.connection.timeout if timeout is None else to_timeout(timeout)

    def describe(self) -> str:
        return f"of cluster {self.handle.cluster_id}, namespace {self.namespace!r}"

    def with_namespace(self, name: str) -> Requests:
        return Requests(self.connection, self.handle, to_namespace(name or DEFAULT_NAMESPACE))

    def batch(self, batch: Batch, timeout: float | None) -> Call[int]:
        return self.handle.batch(*parts(batch), self.begin(timeout))

    def apply(self, batch: Batch, timeout: float | None) -> Call[Applied]:
        return self.handle.apply(*parts(batch), self.begin(timeout))

    def commit(self, transaction: Transaction, timeout: float | None) -> Call[Committed]:
        return self.handle.commit(*transaction_parts(transaction), self.begin(timeout))

    def get_many(self, keys: Iterable[Data], timeout: float | None) -> Call[list[bytes | None]]:
        if isinstance(keys, (str, bytes, bytearray, memoryview)):
            raise TypeError(f"the keys must be a list or another iterable of keys, not one {type(keys).__name__}")
        return self.handle.get_many(_check_each(to_key, _few(keys)), self.begin(timeout))

    def put_many(self, pairs: Pairs[Key], timeout: float | None) -> Call[list[int]]:
        checked = _check_each(_to_pair, _few(pairs.items() if isinstance(pairs, Mapping) else pairs))
        return self.handle.put_many(checked, self.begin(timeout))

    def renew(self, key: Data, ttl: Seconds, if_version: int | None, timeout: float | None) -> Call[Renewed]:
        version = None if if_version is None else to_unsigned("the version", if_version)
        return self.handle.renew(to_key(key), to_ttl(ttl), version, self.begin(timeout))

    def put_ephemeral(self, key: Data, value: Data, ttl: Seconds, timeout: float | None) -> Call[Ephemeral]:
        return self.handle.put_ephemeral(to_key(key), to_value(value), to_ttl(ttl), self.begin(timeout))

    def lock(self, name: Data, ttl: Seconds, wait: Seconds | None) -> Call[Lock | None]:
        return self.handle.lock(to_key(name), to_ttl(ttl), to_wait("wait", wait), self.begin(None))

    def campaign(self, name: Data, value: Data, ttl: Seconds) -> Call[Lock]:
        return self.handle.campaign(to_key(name), to_value(value), to_ttl(ttl), self.begin(None))

    def watch(
        self, prefix: Data, key: Data | None, initial: bool, cursor: Data | None, progress: bool, timeout: float | None
    ) -> Call[Events]:
        keys = _to_prefix(prefix) if key is None else to_key(key)
        if key is not None and prefix:
            raise InvalidError("give a prefix or a key, not both")
        # One that was stored as a value comes back as bytes.
        text = None if cursor is None else to_bytes("the cursor", cursor, MAX_VALUE_BYTES).decode(errors="replace")
        return self.handle.watch(keys, key is not None, bool(initial), text, bool(progress), self.begin(timeout))

    def mirror(self, prefix: Data, timeout: float | None) -> Call[Mirror]:
        return self.handle.mirror(_to_prefix(prefix), self.begin(timeout))

    def get_range(self, keys: Selection, timeout: float | None) -> Cursor:
        """Nothing is read yet, so the client is checked with each page."""
        return self.handle.get_range(keys, self.connection.timeout if timeout is None else to_timeout(timeout))

    def delete_range(self, keys: Selection, everything: bool, timeout: float | None) -> Call[int]:
        # Text such as "no" is true.
        if not isinstance(everything, bool):
            raise TypeError(f"all must be True or False, not {type(everything).__name__}")
        is_narrowed = bool(keys.prefix or keys.start or keys.end is not None)
        if everything and is_narrowed:
            raise InvalidError("give all=True or a prefix, start or end, not both")
        if not everything and not is_narrowed:
            raise InvalidError("the range is the whole namespace; to delete every key, give all=True")
        return self.handle.delete_range(keys._replace(prefix=None) if everything else keys, self.begin(timeout))

    def create_namespace(
        self,
        name: str,
        mode: str,
        prefix_len: int | None,
        batch_size: int | None,
        delimiter: Data | None,
        segments: int | None,
        history: Seconds,
        timeout: float | None,
    ) -> Call[None]:
        if mode.lower() not in _MODES:
            raise InvalidError(f"{mode!r} is not a mode; choose from {', '.join(_MODES)}")
        wanted = Namespace(
            to_namespace(name),
            mode.lower(),
            _setting("prefix_len", prefix_len),
            _setting("batch_size", batch_size),
            to_bound("the delimiter", delimiter),
            None if segments is None else within("segments", segments, 1, MAX_SEGMENTS),
            to_kept("the history", history),
        )
        return self.handle.create_namespace(wanted, self.begin(timeout))

    def set_history(self, name: str, history: Seconds, timeout: float | None) -> Call[None]:
        return self.handle.set_history(to_namespace(name), to_kept("the history", history), self.begin(timeout))


def _to_prefix(prefix: Data) -> bytes:
    return to_bytes("the prefix", prefix, MAX_KEY_BYTES)


def _setting(what: str, value: int | None) -> int | None:
    return None if value is None else to_unsigned(what, value, bits=32, least=1)


def _to_pair(pair: tuple[Data, Data]) -> tuple[bytes, bytes]:
    # Text of two characters would unpack.
    if isinstance(pair, (str, bytes)):
        raise TypeError(f"the pairs must be a mapping, or (key, value) tuples, not {type(pair).__name__}")
    key, value = pair
    return to_key(key), to_value(value)


def _few(items: Iterable[T]) -> list[T]:
    """Stops at the limit, since an iterator may be endless."""
    taken = list(islice(items, MAX_MANY_KEYS + 1))
    if len(taken) > MAX_MANY_KEYS:
        raise InvalidError(f"the call has more keys than the limit of {MAX_MANY_KEYS}; make several calls")
    return taken


def _check_each(check: Callable[[T], Checked], items: Iterable[T]) -> list[Checked]:
    checked: list[Checked] = []
    try:
        checked.extend(map(check, items))
    except InvalidError as refusal:
        raise InvalidError(f"at index {len(checked)}: {refusal}") from None
    except TypeError as refusal:
        raise TypeError(f"at index {len(checked)}: {refusal}") from None
    return checked
