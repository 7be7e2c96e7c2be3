"""Errors, sorted by what the caller should do."""

from __future__ import annotations

from collections.abc import Sequence


class Error(Exception):
    """A call gave no result: a `NotDoneError` or an `UnknownOutcomeError`. Only `LockLostError` is neither."""

    outcomes: Sequence[bytes | int | Error | None] = ()
    """After `get_many` or `put_many`: each key's result or error, in order. Empty if the whole call was refused."""


class UnknownOutcomeError(Error):
    """The write may have taken effect, may still, or may never. Calling again makes a second write."""


class LockLostError(Error):
    """A `with` block ran to its end, but its lock was lost on the way."""


class NotDoneError(Error):
    """The call certainly had no effect."""


class ConditionFailedError(NotDoneError):
    """A condition did not hold. Read again and decide anew."""

    condition: int = 0
    """Its place among the conditions of a batch or a transaction, from 0."""
    found_version: int | None = None
    """The version that its key had, or None if the key was absent."""


class LockTakenError(NotDoneError):
    """The lock was still held when the wait for it ran out."""


class UnavailableError(NotDoneError):
    """No server could do it by the deadline, or a transaction met conflicts until then. It is safe to try again."""


class InvalidError(NotDoneError, ValueError):
    """An argument is malformed or past a limit, or the client can no longer be used."""


class NoNamespaceError(NotDoneError):
    """The namespace does not exist."""


class NamespaceExistsError(NotDoneError):
    """A namespace of that name exists already."""


class RangeChangedError(NotDoneError):
    """A range that must be one snapshot broke off, and its keys have changed since. Read it again."""


class WrongClusterError(NotDoneError):
    """Another cluster has taken the addresses of this client's. Connect again to use it."""


class UnauthenticatedError(NotDoneError):
    """The token is missing, or the server does not know it."""


class ForbiddenError(NotDoneError):
    """The token does not have the right that the call needs."""


class NoSpaceError(NotDoneError):
    """A disk of the cluster is nearly full. Puts work again once space is freed."""


class DamagedError(NotDoneError):
    """A stored file is damaged or missing. The message names it."""
