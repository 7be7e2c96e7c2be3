"""One server: its connection, and whether it answers."""

from __future__ import annotations

import math
import time
from typing import Any

import grpc

from . import _proto
from ._settings import Credentials

# A server that has said nothing for this long is asked for its map before it gets a call. That also keeps the
# client's tick well within the two minutes for which servers remember requests.
_TRUST_SECONDS = 15.0
_RECONNECT_SECONDS = 0.1

_CHANNEL_OPTIONS = (
    # Only this client knows which calls are safe to repeat.
    ("grpc.enable_retries", 0),
    ("grpc.enable_http_proxy", 0),
    ("grpc.service_config_disable_resolution", 1),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.keepalive_time_ms", 20_000),
    # A reply may carry a route map beside the largest value.
    ("grpc.max_receive_message_length", 8 << 20),
)


class Peer:
    def __init__(self, address: str, credentials: Credentials) -> None:
        self.address = address
        self.failure = _proto.Failure(message=f"{address} does not answer")
        """Why it is not live."""
        self.failed_at = -math.inf
        self.probing = False
        self.probed_at = -math.inf
        self.was_member = False
        self._heard_at = -math.inf
        self._metadata = credentials.metadata
        self._tls = credentials.tls
        self._is_closed = False
        self._connect()

    def is_live(self) -> bool:
        return time.monotonic() - self._heard_at < _TRUST_SECONDS

    def heard(self) -> None:
        self._heard_at, self.was_member, self._is_broken = time.monotonic(), True, False

    def lost(self, failure: _proto.Failure) -> None:
        self.failure, self.failed_at, self._heard_at = failure, time.monotonic(), -math.inf

    def call(self, calls: _proto.Calls, timeout: float) -> _proto.Replies | None:
        replies: _proto.Replies | None = self._multiplex(calls, timeout=timeout, metadata=self._metadata)
        return replies

    def ask_for_map(self, timeout: float) -> grpc.Future[_proto.GetRouteMapResponse]:
        # A broken channel would reconnect by itself, but some versions of gRPC take minutes while no call waits on it.
        if self._is_broken and not self._is_closed and time.monotonic() - self._connected_at > _RECONNECT_SECONDS:
            self._connect()
        return self._get_route_map.future(_proto.GetRouteMapRequest(), timeout=timeout, metadata=self._metadata)

    def create_namespace(self, request: _proto.CreateNamespaceRequest, timeout: float) -> None:
        method = self._unary("Admin/CreateNamespace", _proto.CreateNamespaceResponse)
        method(request, timeout=timeout, metadata=self._metadata)

    def drop_namespace(self, request: _proto.DropNamespaceRequest, timeout: float) -> None:
        method = self._unary("Admin/DropNamespace", _proto.DropNamespaceResponse)
        method(request, timeout=timeout, metadata=self._metadata)

    def get_range(self, request: _proto.GetRangeRequest) -> grpc._CallIterator[_proto.GetRangeResponse]:
        method = self._channel.unary_stream("/disco.v1.Kv/GetRange", _serialize, _proto.GetRangeResponse.FromString)
        return method(request, metadata=self._metadata)

    def explain(self, error: Any) -> _proto.Failure:
        """The failure of an RPC. One that the transport reports leaves the outcome unknown."""
        for name, value in error.trailing_metadata() or ():
            if name == "disco-failure-bin":
                return _proto.Failure.FromString(value)
        if error.code() in (grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED):
            return _proto.Failure(message=f"{self.address} does not answer")
        self._is_broken = True
        return _proto.Failure(message=f"{self.address}: {error.details()}")

    def close(self) -> None:
        self._is_closed = True
        self._channel.close()

    def _connect(self) -> None:
        """Any earlier channel closes when its last call lets go of it."""
        self._is_broken, self._connected_at = False, time.monotonic()
        target = f"dns:///{self.address}"
        if self._tls is None:
            self._channel = grpc.insecure_channel(target, _CHANNEL_OPTIONS)
        else:
            self._channel = grpc.secure_channel(target, self._tls, _CHANNEL_OPTIONS)
        # On the wire, a unary call is a stream of one message each way. Unlike Put and Get, Multiplex names the
        # namespace by its id, and its reply carries the tick and any newer route map.
        self._multiplex = self._unary("Kv/Multiplex", _proto.Replies)
        self._get_route_map = self._unary("Admin/GetRouteMap", _proto.GetRouteMapResponse)

    def _unary(self, method: str, response: Any) -> grpc.UnaryUnaryMultiCallable[Any, Any]:
        return self._channel.unary_unary(f"/disco.v1.{method}", _serialize, response.FromString)


def _serialize(message: Any) -> bytes:
    serialized: bytes = message.SerializeToString()
    return serialized
