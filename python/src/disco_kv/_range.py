"""Reads a range page by page, from whichever server can serve it."""

from __future__ import annotations

import threading
from functools import partial

import grpc

from . import _proto
from ._cluster import Cluster
from ._deadline import Deadline
from ._errors import NoNamespaceError
from ._peer import Peer
from ._progress import Progress, Range
from ._retry import Retry
from ._routes import range_token
from ._values import Entry


class Reader:
    def __init__(self, cluster: Cluster, namespace: str, wanted: Range, timeout: float) -> None:
        self.progress = Progress(wanted)
        self._cluster, self._namespace, self._timeout = cluster, namespace, timeout
        self._namespace_id = 0
        self._token: int | None = None
        self._source: tuple[Peer, grpc._CallIterator[_proto.GetRangeResponse]] | None = None

    def next_page(self) -> list[Entry]:
        """Nothing means the end. Each call has the whole timeout."""
        retry = Retry(self._cluster, self._timeout, writes=False)
        if not self._namespace_id:
            self._aim(self._cluster.namespace(self._namespace, retry.deadline))
        while not self.progress.is_full():
            peer = self._source[0] if self._source else self._cluster.choose(self._token, retry.deadline)
            page = retry.attempt(peer, partial(self._fetch, peer, retry.deadline))
            if page is None:
                self.progress.finish()
                break
            if isinstance(page, _proto.Failure):
                self._recover(retry, peer, page)
            elif new := self.progress.advance([Entry(each.key, each.value, each.version) for each in page.entries]):
                return new
        return []

    def close(self) -> None:
        if self._source is not None and not self._cluster.is_inherited():
            self._source[1].cancel()
        self._source = None

    def _aim(self, namespace: _proto.Namespace) -> None:
        if namespace.id != self._namespace_id and self.progress.delivered:
            raise NoNamespaceError(f"namespace {namespace.name!r} was dropped during the range")
        self._namespace_id = namespace.id
        self._token = range_token(namespace, self.progress.wanted.prefix)
        self.progress.one_snapshot = self._token is not None

    def _recover(self, retry: Retry, peer: Peer, failure: _proto.Failure) -> None:
        self.close()
        if failure.reason == _proto.REASON_NO_NAMESPACE:
            self._aim(self._cluster.namespace(self._namespace, retry.deadline, fresh=True))
            retry.pause(failure.message)
        else:
            retry.recover(peer, failure)

    def _fetch(self, peer: Peer, deadline: Deadline, patience: float) -> _proto.GetRangeResponse | None:
        if self._source is None:
            request = self.progress.resume()
            request.namespace, request.namespace_id = self._namespace, self._namespace_id
            request.cluster_id = self._cluster.id
            self._source = peer, peer.get_range(request)
        stream, arrived = self._source[1], threading.Event()
        threading.Thread(target=_watch, args=(peer, stream, arrived, deadline, patience), daemon=True).start()
        try:
            return next(stream, None)
        finally:
            arrived.set()


def _watch(peer: Peer, stream: grpc.RpcContext, arrived: threading.Event, deadline: Deadline, patience: float) -> None:
    """Cancels a wait for a page at the deadline, or once its server is silent. gRPC can only limit a whole stream."""
    while not arrived.wait(min(patience / 2, deadline.left())):
        try:
            is_alive = deadline.left() > 0 and peer.ask_for_map(min(patience, deadline.left())).exception() is None
        except ValueError:
            return  # The channel is closed, which has ended the stream too.
        if not is_alive and not arrived.is_set():
            stream.cancel()
            return
