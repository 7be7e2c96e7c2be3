"""Keys, values and numbers as callers give them, and the limits of the protocol."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import Union

from ._errors import InvalidError

Data = Union[str, bytes, bytearray, memoryview]

MAX_KEY_BYTES = 8 << 10
MAX_VALUE_BYTES = 2 << 20
MAX_BATCH_OPERATIONS = 1_000
MAX_BATCH_BYTES = 3 << 20


@dataclass(frozen=True)
class Entry:
    """A key with its value and version. The versions of a key only grow, and are never reused.

    Only the client makes these, and later versions may add fields.
    """

    key: bytes
    value: bytes
    version: int


def at_most(what: str, size: int, limit: int, unit: str = "bytes") -> None:
    if size > limit:
        raise InvalidError(f"{what} has {size} {unit}, over the limit of {limit}")


def to_bytes(what: str, data: Data, limit: int) -> bytes:
    if isinstance(data, str):
        try:
            data = data.encode()
        except UnicodeEncodeError as error:
            raise InvalidError(f"{what} has no UTF-8 form ({error.reason}); give it as bytes") from None
    elif isinstance(data, (bytes, bytearray, memoryview)):
        data = bytes(data)
    else:
        raise TypeError(f"{what} must be str or bytes, not {type(data).__name__}")
    at_most(what, len(data), limit)
    return data


def to_key(key: Data) -> bytes:
    key = to_bytes("the key", key, MAX_KEY_BYTES)
    if not key:
        raise InvalidError("the key is empty; a key has at least 1 byte")
    return key


def to_unsigned(what: str, number: int, bits: int = 64, least: int = 0) -> int:
    number = operator.index(number)
    if not least <= number < 1 << bits:
        raise InvalidError(f"{what} is {number}, and must be from {least} to {(1 << bits) - 1}")
    return number
