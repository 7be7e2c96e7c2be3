"""Keys, values, numbers and names as callers give them."""

from __future__ import annotations

import enum
import numbers
import operator
import re
from datetime import timedelta
from typing import Union

from ._errors import InvalidError
from ._native import MAX_KEPT_DAYS, MAX_KEY_BYTES, MAX_VALUE_BYTES

Data = Union[str, bytes, bytearray, memoryview]
Seconds = Union[float, timedelta]

DEFAULT_NAMESPACE = "default"
DEFAULT_TTL = 10.0
_MAX_TIMEOUT_SECONDS = 30 * 24 * 60 * 60
_MAX_KEPT_SECONDS = MAX_KEPT_DAYS * 24 * 60 * 60


class Unset(enum.Enum):
    """The default of an argument for which None has a meaning."""

    UNSET = enum.auto()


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


def to_value(value: Data) -> bytes:
    return to_bytes("the value", value, MAX_VALUE_BYTES)


def to_key(key: Data) -> bytes:
    # The usual case, without the calls below: `get_many` comes here for each key.
    if type(key) is bytes and 0 < len(key) <= MAX_KEY_BYTES:
        return key
    key = to_bytes("the key", key, MAX_KEY_BYTES)
    if not key:
        raise InvalidError("the key is empty; a key has at least 1 byte")
    return key


def to_bound(what: str, key: Data | None) -> bytes | None:
    return None if key is None else to_bytes(what, key, MAX_KEY_BYTES)


def within(what: str, number: int, least: int, most: int) -> int:
    number = operator.index(number)
    if not least <= number <= most:
        raise InvalidError(f"{what} is {number}, and must be from {least} to {most}")
    return number


def to_unsigned(what: str, number: int, bits: int = 64, least: int = 0) -> int:
    return within(what, number, least, (1 << bits) - 1)


def to_amount(amount: int) -> int:
    return within("the amount", amount, -(1 << 63), (1 << 63) - 1)


def to_timeout(seconds: float) -> float:
    if not seconds > 0:
        raise InvalidError(f"the timeout is {seconds}, and must be a positive number of seconds")
    return min(seconds, _MAX_TIMEOUT_SECONDS)


def to_ttl(ttl: Seconds) -> float:
    seconds = to_kept("ttl", ttl)
    if seconds == 0:
        raise InvalidError("ttl is 0, and must be a positive number of seconds")
    return max(seconds, 0.001)


def to_kept(what: str, length: Seconds) -> float:
    """How long a key or a history is kept."""
    seconds = _to_seconds(what, length)
    if seconds > _MAX_KEPT_SECONDS:
        raise InvalidError(f"{what} is over the limit of {MAX_KEPT_DAYS} days; give it in seconds, counted from now")
    return float(seconds)


def to_wait(what: str, length: Seconds | None) -> float | None:
    """None is for ever, and so is a wait that no process would outlast."""
    seconds = None if length is None else _to_seconds(what, length)
    return None if seconds is None or seconds > _MAX_KEPT_SECONDS else float(seconds)


def _to_seconds(what: str, length: Seconds) -> float:
    seconds = length.total_seconds() if isinstance(length, timedelta) else length
    if isinstance(seconds, bool) or not isinstance(seconds, (int, float, numbers.Real)):
        raise TypeError(f"{what} must be a number of seconds or a timedelta, not {type(seconds).__name__}")
    if not seconds >= 0:
        raise InvalidError(f"{what} is {seconds}, and must be a positive number of seconds")
    return seconds


def to_namespace(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", name):
        rule = "start with a letter or digit, and use up to 64 of those, '-', '_' and '.'"
        raise InvalidError(f"{name[:80]!r} is not a namespace name: {rule}")
    return name
