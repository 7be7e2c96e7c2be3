"""The life of a client's connections: opening them, and who may use them until when."""

from __future__ import annotations

import contextlib
import os
import weakref
from collections.abc import Iterable
from types import TracebackType

from . import _native
from ._errors import InvalidError
from ._settings import FilePath, list_endpoints, load_authorities, load_token
from ._values import DEFAULT_NAMESPACE, to_namespace, to_timeout, to_unsigned


class Connection:
    """Make the call `opening`, and give its result to `opened`, within a `with`: that closes it after an error."""

    def __init__(
        self,
        endpoints: str | Iterable[str],
        namespace: str,
        timeout: float,
        tls: bool,
        tls_ca: FilePath | None,
        token: str | None,
        token_file: FilePath | None,
        trace: FilePath | None,
        trace_sample: int,
    ) -> None:
        self.namespace, self.timeout = to_namespace(namespace or DEFAULT_NAMESPACE), to_timeout(timeout)
        self.trace = None if trace is None else os.fsdecode(trace)
        self._one_in = to_unsigned("trace_sample", trace_sample, least=1)
        addresses, token = list_endpoints(endpoints), load_token(token, token_file)
        authorities = load_authorities(tls, tls_ca)
        self._native = _native.Connection()
        self._process, self._closed = os.getpid(), False
        self.opening = self._native.connect(addresses, self.timeout, bool(tls), authorities, token)

    def opened(self, handle: _native.Handle) -> _native.Handle:
        if self.trace is None:
            return handle
        handle = self._native.record(handle, self.trace, self._one_in)
        # Without a last mark, a follower would wait for a client that was never closed.
        weakref.finalize(self, self._native.end_trace)
        return handle

    def check_usable(self) -> None:
        if self._closed:
            raise InvalidError("the client is closed")
        # A child shares its parent's sockets and request ids, and lacks its threads.
        if os.getpid() != self._process:
            raise InvalidError("the client was made before a fork; connect in the process that uses it")

    def close(self) -> None:
        self._closed = True
        self._native.close()

    def __enter__(self) -> Connection:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is not None:
            with contextlib.suppress(OSError):
                self.close()
