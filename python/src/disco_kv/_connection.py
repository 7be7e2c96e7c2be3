"""The life of a client's connections: opening them, and who may use them until when."""

from __future__ import annotations

import atexit
import contextlib
import os
import weakref
from collections.abc import Iterable, Iterator
from types import TracebackType

from . import _native
from ._errors import InvalidError
from ._settings import FilePath, list_endpoints, load_authorities, load_certificate, load_token
from ._values import DEFAULT_NAMESPACE, to_namespace, to_timeout, to_unsigned

# A namespace and a key.
Place = tuple[str, bytes]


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
        client_cert: FilePath | None,
        client_key: FilePath | None,
        trace: FilePath | None,
        trace_sample: int,
    ) -> None:
        self.namespace, self.timeout = to_namespace(namespace or DEFAULT_NAMESPACE), to_timeout(timeout)
        self.trace = None if trace is None else os.fsdecode(trace)
        self._one_in = to_unsigned("trace_sample", trace_sample, least=1)
        addresses, token = list_endpoints(endpoints), load_token(token, token_file)
        certificate = load_certificate(client_cert, client_key)
        tls = bool(tls) or certificate is not None
        authorities = load_authorities(tls, tls_ca)
        self._native = _native.Connection()
        self._process, self._closed = os.getpid(), False
        _connections.add(self)
        self.opening = self._native.connect(addresses, self.timeout, tls, authorities, token, certificate)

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

    def is_inherited(self) -> bool:
        return os.getpid() != self._process

    def is_usable(self) -> bool:
        return not self._closed and not self.is_inherited()

    @contextlib.contextmanager
    def unless_closed(self) -> Iterator[None]:
        """Around a wait for something that closing the client brings about too."""
        try:
            yield
        except InvalidError:
            if self.is_usable():
                raise

    def keep(self, place: Place, key: _native.Ephemeral) -> None:
        """An earlier value of the same key must not be renewed any more, or it might come back."""
        kept = _ephemerals.setdefault(self, {})
        earlier, kept[place] = kept.get(place), key
        if earlier is not None:
            earlier.delete()

    def forget(self, place: Place, key: _native.Ephemeral) -> None:
        kept = _ephemerals.get(self, {})
        if kept.get(place) is key:
            kept.pop(place, None)

    def begin_closing(self) -> _native.Call[None] | None:
        """Gives up its locks and ephemeral keys. Returns a call that waits a little for that, if there are any."""
        self._closed = True
        return self._native.dismiss()

    def close(self) -> None:
        self._closed = True
        _ephemerals.pop(self, None)
        self._native.close()

    def __enter__(self) -> Connection:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is not None:
            with contextlib.suppress(OSError):
                self.close()


_connections: weakref.WeakSet[Connection] = weakref.WeakSet()
# An ephemeral key stays though nothing else refers to it, so its connection stays until it is closed.
_ephemerals: dict[Connection, dict[Place, _native.Ephemeral]] = {}


@atexit.register
def _give_up_keys() -> None:
    """Spares others the wait for them to expire. Calls go on working."""
    for call in [connection._native.dismiss() for connection in list(_connections)]:
        if call:
            with contextlib.suppress(InvalidError):
                call.wait()
