"""Conditions and writes that take effect as one step."""

from __future__ import annotations

from . import _proto
from ._errors import InvalidError
from ._values import (
    MAX_BATCH_BYTES,
    MAX_BATCH_OPERATIONS,
    MAX_VALUE_BYTES,
    Data,
    at_most,
    to_bytes,
    to_key,
    to_unsigned,
)


class Batch:
    """Conditions and writes for `Client.batch`. Each method adds one, and returns the batch.

    All keys must share a routing key: in a locality namespace their first `prefix_len` bytes, and otherwise the whole
    key. Conditions see none of the batch's own writes, and of two writes to one key the later wins.
    """

    def __init__(self) -> None:
        self._conditions: list[_proto.Condition] = []
        self._mutations: list[_proto.Mutation] = []
        self._bytes = 0

    def put(self, key: Data, value: Data) -> Batch:
        """Stores a value."""
        key, value = to_key(key), to_bytes("the value", value, MAX_VALUE_BYTES)
        self._admit(len(key) + len(value))
        self._mutations.append(_proto.Mutation(key=key, value=value))
        return self

    def delete(self, key: Data) -> Batch:
        """Removes a key, present or not."""
        key = to_key(key)
        self._admit(len(key))
        self._mutations.append(_proto.Mutation(key=key))
        return self

    def require_version(self, key: Data, version: int) -> Batch:
        """Writes nothing unless the key is present at this version."""
        return self._require(to_key(key), to_unsigned("the version", version))

    def require_absent(self, key: Data) -> Batch:
        """Writes nothing unless the key is absent."""
        return self._require(to_key(key), None)

    def _require(self, key: bytes, version: int | None) -> Batch:
        self._admit(len(key))
        self._conditions.append(_proto.Condition(key=key, version=version))
        return self

    def _admit(self, size: int) -> None:
        at_most("the batch", len(self._conditions) + len(self._mutations) + 1, MAX_BATCH_OPERATIONS, "operations")
        at_most("the batch", self._bytes + size, MAX_BATCH_BYTES)
        self._bytes += size


def to_write(batch: Batch) -> _proto.Write:
    if not batch._mutations:
        raise InvalidError("the batch has no put or delete")
    return _proto.Write(conditions=batch._conditions, mutations=batch._mutations)


def conditional(key: Data, if_version: int | None, if_absent: bool) -> Batch:
    """A batch with the condition of one put or delete, if it has any."""
    if if_version is None:
        return Batch().require_absent(key) if if_absent else Batch()
    if if_absent:
        raise InvalidError("give if_version or if_absent, not both")
    return Batch().require_version(key, if_version)
