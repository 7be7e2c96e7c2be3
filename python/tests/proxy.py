"""gRPC proxies that stand between a client and each of its real servers."""

from __future__ import annotations

import queue
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import grpc

from protocol import _proto
from scratch import PATIENCE

MULTIPLEX = "/disco.v1.Kv/Multiplex"
OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.use_local_subchannel_pool", 1),
    # So that the proxy holds little of a range, and lets the client ping as often as it likes.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.so_reuseport", 0),
]
# A client tries another server after 300 ms of silence, and that attempt would pass a fault that is still at work.
HEARTBEAT_SECONDS = 0.02


class Proxies:
    """One for each server, started when its address first comes by."""

    def __init__(self) -> None:
        self._by_server: dict[str, Proxy] = {}
        self._lock = threading.Lock()

    def before(self, server: str) -> str:
        with self._lock:
            if server not in self._by_server:
                self._by_server[server] = Proxy(server, self)
            return self._by_server[server].listening

    def disguise(self, message: Any) -> Any:
        """Names the proxies in a message's route map, so that the client knows no way around them."""
        if message.HasField("route_map"):
            message.route_map.servers[:] = list(map(self.before, message.route_map.servers))
            for shard in message.route_map.shards:
                shard.server = shard.server and self.before(shard.server)
        return message

    def stop(self) -> None:
        for proxy in list(self._by_server.values()):
            proxy.server.stop(None).wait()


class Proxy(grpc.GenericRpcHandler):
    """Passes everything on. A fault replaces `call` or `get_range`."""

    def __init__(self, address: str, proxies: Proxies) -> None:
        self.address, self._proxies = address, proxies
        self.server = grpc.server(ThreadPoolExecutor(32), [self], options=OPTIONS)
        self.listening = f"127.0.0.1:{self.server.add_insecure_port('127.0.0.1:0')}"
        self.server.start()

    def call(self, calls: Any, timeout: float) -> Any:
        """Sends one get or write to the server. Returning None in its place breaks the client's stream."""
        with grpc.insecure_channel(self.address, OPTIONS) as channel:
            return _proto.Replies.FromString(channel.unary_unary(MULTIPLEX)(calls.SerializeToString(), timeout))

    def get_range(self, request: bytes) -> bytes:
        return request

    def service(self, details: Any) -> Any:
        if details.method == MULTIPLEX:
            return grpc.stream_stream_rpc_method_handler(
                self._multiplex, _proto.Calls.FromString, _proto.Replies.SerializeToString
            )
        return grpc.unary_stream_rpc_method_handler(partial(self._relay, details.method))

    def _relay(self, method: str, request: bytes, context: Any) -> Iterator[bytes]:
        if method.endswith("/GetRange"):
            request = self.get_range(request)
        with grpc.insecure_channel(self.address, OPTIONS) as channel:
            responses = channel.unary_stream(method)(request)
            if not context.add_callback(responses.cancel):
                return
            try:
                for response in responses:
                    if method.endswith("/GetRouteMap"):
                        found = _proto.GetRouteMapResponse.FromString(response)
                        response = self._proxies.disguise(found).SerializeToString()
                    yield response
            except grpc.RpcError as error:
                context.set_trailing_metadata(error.trailing_metadata() or ())
                context.abort(error.code(), error.details())

    def _multiplex(self, messages: Iterator[Any], context: Any) -> Iterator[Any]:
        # A dead server accepts no stream, so its proxy must not either.
        with grpc.insecure_channel(self.address, OPTIONS) as channel:
            try:
                list(channel.stream_stream(MULTIPLEX)(iter(()), PATIENCE))
            except grpc.RpcError as error:
                context.abort(error.code(), error.details())
        context.send_initial_metadata(())
        answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._take_calls, args=(messages, answers), daemon=True).start()
        while context.is_active():
            try:
                replies = answers.get(timeout=HEARTBEAT_SECONDS)
            except queue.Empty:
                replies = _proto.Replies()
            if replies is None:
                context.abort(grpc.StatusCode.UNAVAILABLE, "the proxy broke the stream")
            yield self._proxies.disguise(replies)

    def _take_calls(self, messages: Iterator[Any], answers: queue.SimpleQueue[Any]) -> None:
        try:
            for message in messages:
                for call in message.calls:
                    alone = _proto.Calls(
                        calls=[call], cluster_id=message.cluster_id, route_version=message.route_version
                    )
                    threading.Thread(target=self._answer, args=(alone, answers), daemon=True).start()
        except grpc.RpcError:
            pass

    def _answer(self, calls: Any, answers: queue.SimpleQueue[Any]) -> None:
        """Any other exception, such as a failed assertion in a fault, fails the test: see pytest.ini."""
        replies = None
        try:
            replies = self.call(calls, PATIENCE)
            if replies is not None:
                replies.replies[0].id = calls.calls[0].id
        except grpc.RpcError:
            pass
        finally:
            answers.put(replies)
