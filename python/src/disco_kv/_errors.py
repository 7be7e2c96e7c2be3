"""Errors, sorted by what the caller should do."""

from __future__ import annotations

from . import _proto


class Error(Exception):
    """A call gave no result. It is either a `NotDoneError` or an `UnknownOutcomeError`."""


class UnknownOutcomeError(Error):
    """The write may have taken effect, may still, or may never. Calling again makes a second write."""


class NotDoneError(Error):
    """The call certainly had no effect."""


class ConditionFailedError(NotDoneError):
    """A condition did not hold. Read again and decide anew."""

    condition: int = 0
    """Its place among the conditions of a batch, from 0."""
    found_version: int | None = None
    """The version that its key had, or None if the key was absent."""


class UnavailableError(NotDoneError):
    """No server could do it by the deadline. It is safe to try again."""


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


_FINAL: dict[int, type[NotDoneError]] = {
    _proto.REASON_CONDITION_FAILED: ConditionFailedError,
    _proto.REASON_INVALID: InvalidError,
    _proto.REASON_NO_NAMESPACE: NoNamespaceError,
    _proto.REASON_NAMESPACE_EXISTS: NamespaceExistsError,
    _proto.REASON_NO_SPACE: NoSpaceError,
    _proto.REASON_DAMAGED: DamagedError,
    _proto.REASON_UNAUTHENTICATED: UnauthenticatedError,
    _proto.REASON_FORBIDDEN: ForbiddenError,
}
_PASSING = {_proto.REASON_UNAVAILABLE, _proto.REASON_FORGOTTEN, _proto.REASON_WRONG_CLUSTER}


def may_have_acted(failure: _proto.Failure) -> bool:
    """True of REASON_UNKNOWN, and of any reason that is newer than this client."""
    return failure.reason not in _FINAL and failure.reason not in _PASSING


def final_error(failure: _proto.Failure) -> NotDoneError | None:
    """The error for a failure that another attempt would only repeat."""
    if failure.reason not in _FINAL:
        return None
    error = _FINAL[failure.reason](failure.message)
    if isinstance(error, ConditionFailedError):
        error.condition, error.found_version = failure.condition, failure.version or None
    return error
