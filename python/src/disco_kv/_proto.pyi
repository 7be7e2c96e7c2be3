# Generated from kv.proto by python/generate.py. Do not edit.
from collections.abc import Sequence

from google.protobuf.message import Message

class GetResponse(Message):
    found: bool
    value: bytes
    version: int
    def __init__(self, *, found: bool | None = ..., value: bytes | None = ..., version: int | None = ...) -> None: ...

class Condition(Message):
    key: bytes
    version: int
    def __init__(self, *, key: bytes | None = ..., version: int | None = ...) -> None: ...

class Mutation(Message):
    key: bytes
    value: bytes
    def __init__(self, *, key: bytes | None = ..., value: bytes | None = ...) -> None: ...

class RequestId(Message):
    client: bytes
    sequence: int
    lowest_unfinished: int
    tick: int
    def __init__(self, *, client: bytes | None = ..., sequence: int | None = ..., lowest_unfinished: int | None = ..., tick: int | None = ...) -> None: ...

class GetRangeRequest(Message):
    prefix: bytes
    namespace: str
    start_after: bytes
    limit: int
    keys_only: bool
    cluster_id: str
    namespace_id: int
    def __init__(self, *, prefix: bytes | None = ..., namespace: str | None = ..., start_after: bytes | None = ..., limit: int | None = ..., keys_only: bool | None = ..., cluster_id: str | None = ..., namespace_id: int | None = ...) -> None: ...

class GetRangeResponse(Message):
    entries: Sequence[Entry]
    def __init__(self, *, entries: Sequence[Entry] | None = ...) -> None: ...

class Entry(Message):
    key: bytes
    value: bytes
    version: int
    def __init__(self, *, key: bytes | None = ..., value: bytes | None = ..., version: int | None = ...) -> None: ...

class Calls(Message):
    calls: Sequence[Call]
    cluster_id: str
    route_version: int
    no_forward: bool
    def __init__(self, *, calls: Sequence[Call] | None = ..., cluster_id: str | None = ..., route_version: int | None = ..., no_forward: bool | None = ...) -> None: ...

class Call(Message):
    id: int
    namespace_id: int
    get: bytes
    write: Write
    def __init__(self, *, id: int | None = ..., namespace_id: int | None = ..., get: bytes | None = ..., write: Write | None = ...) -> None: ...

class Write(Message):
    request_id: RequestId
    conditions: Sequence[Condition]
    mutations: Sequence[Mutation]
    def __init__(self, *, request_id: RequestId | None = ..., conditions: Sequence[Condition] | None = ..., mutations: Sequence[Mutation] | None = ...) -> None: ...

class Replies(Message):
    replies: Sequence[Reply]
    route_map: RouteMap
    tick: int
    def __init__(self, *, replies: Sequence[Reply] | None = ..., route_map: RouteMap | None = ..., tick: int | None = ...) -> None: ...

class Reply(Message):
    id: int
    read: GetResponse
    written: int
    failure: Failure
    def __init__(self, *, id: int | None = ..., read: GetResponse | None = ..., written: int | None = ..., failure: Failure | None = ...) -> None: ...

class Failure(Message):
    reason: int
    message: str
    condition: int
    version: int
    def __init__(self, *, reason: int | None = ..., message: str | None = ..., condition: int | None = ..., version: int | None = ...) -> None: ...

class RouteMap(Message):
    cluster_id: str
    version: int
    shards: Sequence[ShardRoute]
    namespaces: Sequence[Namespace]
    servers: Sequence[str]
    def __init__(self, *, cluster_id: str | None = ..., version: int | None = ..., shards: Sequence[ShardRoute] | None = ..., namespaces: Sequence[Namespace] | None = ..., servers: Sequence[str] | None = ...) -> None: ...

class ShardRoute(Message):
    id: int
    first_token: int
    server: str
    def __init__(self, *, id: int | None = ..., first_token: int | None = ..., server: str | None = ...) -> None: ...

class Namespace(Message):
    name: str
    id: int
    mode: int
    prefix_len: int
    batch_size: int
    def __init__(self, *, name: str | None = ..., id: int | None = ..., mode: int | None = ..., prefix_len: int | None = ..., batch_size: int | None = ...) -> None: ...

class GetRouteMapRequest(Message):
    def __init__(self) -> None: ...

class GetRouteMapResponse(Message):
    route_map: RouteMap
    tick: int
    def __init__(self, *, route_map: RouteMap | None = ..., tick: int | None = ...) -> None: ...

class CreateNamespaceRequest(Message):
    name: str
    mode: int
    prefix_len: int
    batch_size: int
    nonce: int
    cluster_id: str
    def __init__(self, *, name: str | None = ..., mode: int | None = ..., prefix_len: int | None = ..., batch_size: int | None = ..., nonce: int | None = ..., cluster_id: str | None = ...) -> None: ...

class CreateNamespaceResponse(Message):
    namespace: Namespace
    def __init__(self, *, namespace: Namespace | None = ...) -> None: ...

class DropNamespaceRequest(Message):
    name: str
    id: int
    cluster_id: str
    def __init__(self, *, name: str | None = ..., id: int | None = ..., cluster_id: str | None = ...) -> None: ...

class DropNamespaceResponse(Message):
    def __init__(self) -> None: ...

REASON_UNKNOWN: int
REASON_CONDITION_FAILED: int
REASON_UNAVAILABLE: int
REASON_FORGOTTEN: int
REASON_INVALID: int
REASON_NO_NAMESPACE: int
REASON_NAMESPACE_EXISTS: int
REASON_WRONG_CLUSTER: int
REASON_NO_SPACE: int
REASON_DAMAGED: int
REASON_UNAUTHENTICATED: int
REASON_FORBIDDEN: int
MODE_DEFAULT: int
MODE_LOCALITY: int
MODE_WRITE: int
