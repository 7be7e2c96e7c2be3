"""Batches and transactions: what takes effect as one step."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Optional, TypeVar

from ._errors import ConditionFailedError, InvalidError
from ._native import MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS
from ._values import Data, Seconds, Unset, at_most, to_amount, to_key, to_ttl, to_unsigned, to_value

# A key with the version that it must have, or with None if it must be absent.
Condition = tuple[bytes, Optional[int]]
# A key with its new value, with an amount to add, or with neither to delete it. Last is the value's lifetime.
Write = tuple[bytes, Optional[bytes], Optional[int], Optional[float]]
Self = TypeVar("Self", bound="_Step")


class _Step:
    """What a batch and a transaction share."""

    _NAME: str

    def __init__(self) -> None:
        self._conditions: list[Condition] = []
        self._writes: list[Write] = []
        self._operations = self._bytes = 0

    def put(self: Self, key: Data, value: Data, *, ttl: Seconds | None = None) -> Self:
        """Stores a value, which with `ttl` expires as in `Client.put`."""
        return self._write(to_key(key), to_value(value), None, None if ttl is None else to_ttl(ttl))

    def delete(self: Self, key: Data) -> Self:
        """Removes a key, present or not."""
        return self._write(to_key(key), None, None)

    def add(self: Self, key: Data, amount: int) -> Self:
        """Adds to a counter, as `Client.add` does. `Client.apply` or `Client.commit` returns the sum."""
        return self._write(to_key(key), None, to_amount(amount))

    def require(self: Self, key: Data, expected_version: int | None) -> Self:
        """Writes nothing unless the key is present at this version, or with None, absent."""
        return self.require_absent(key) if expected_version is None else self.require_version(key, expected_version)

    def require_version(self: Self, key: Data, version: int) -> Self:
        """Writes nothing unless the key is present at this version."""
        return self._require(to_key(key), to_unsigned("the version", version))

    def require_absent(self: Self, key: Data) -> Self:
        """Writes nothing unless the key is absent."""
        return self._require(to_key(key), None)

    def _require(self: Self, key: bytes, version: int | None) -> Self:
        self._admit(len(key))
        self._conditions.append((key, version))
        return self

    def _write(self: Self, key: bytes, value: bytes | None, amount: int | None, ttl: float | None = None) -> Self:
        self._admit(len(key) + len(value or b""))
        self._writes.append((key, value, amount, ttl))
        return self

    def _admit(self, size: int) -> None:
        at_most(self._NAME, self._operations + 1, MAX_BATCH_OPERATIONS, "operations")
        at_most(self._NAME, self._bytes + size, MAX_BATCH_BYTES)
        self._operations += 1
        self._bytes += size


class Batch(_Step):
    """Conditions and writes for `Client.batch` and `Client.apply`. Each method adds one, and returns the batch.

    All keys must share a routing key: in a locality namespace their first `prefix_len` bytes or `segments` segments,
    and otherwise the whole key. Conditions see none of the batch's own writes, and writes take effect in order.
    """

    _NAME = "the batch"


class Transaction(_Step):
    """Conditions, reads and writes on any keys, for `Client.commit`. Each method adds one, and returns the transaction.

    Conditions and reads see none of the transaction's own writes, and writes take effect in order.
    """

    _NAME = "the transaction"

    def __init__(self) -> None:
        super().__init__()
        self._reads: list[bytes] = []

    def read(self, key: Data) -> Transaction:
        """Reads a key, as it was before the writes."""
        checked = to_key(key)
        self._admit(len(checked))
        self._reads.append(checked)
        return self


def transaction_parts(transaction: Transaction) -> tuple[list[Condition], list[bytes], list[Write]]:
    if not isinstance(transaction, Transaction):
        raise TypeError(f"the transaction must be a Transaction, not {type(transaction).__name__}")
    return transaction._conditions, transaction._reads, transaction._writes


@contextmanager
def naming_failed_condition(transaction: Transaction) -> Iterator[None]:
    """A server tells only the place of the condition, so the key is added here."""
    try:
        yield
    except ConditionFailedError as error:
        key, _ = transaction._conditions[error.condition]
        found = "is absent" if error.found_version is None else f"has version {error.found_version}"
        error.args = (f"the condition failed: conditions[{error.condition}]: the key {key!r} {found}",)
        raise


def parts(batch: Batch) -> tuple[list[Condition], list[Write]]:
    if not isinstance(batch, Batch):
        raise TypeError(f"the batch must be a Batch, not {type(batch).__name__}")
    if not batch._writes:
        raise InvalidError("the batch has no put or delete, and no add")
    return batch._conditions, batch._writes


def conditional(key: Data, if_version: int | None, if_absent: bool, expected_version: int | Unset | None) -> Batch:
    """A batch with the condition of one put or delete, if it has any."""
    if expected_version is not Unset.UNSET:
        if if_version is not None or if_absent:
            raise InvalidError("give expected_version or one of if_version and if_absent, not both")
        return Batch().require(key, expected_version)
    if if_version is None:
        return Batch().require_absent(key) if if_absent else Batch()
    if if_absent:
        raise InvalidError("give if_version or if_absent, not both")
    return Batch().require_version(key, if_version)
