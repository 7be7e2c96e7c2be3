"""The messages of kv.proto, compiled as this is imported."""

import grpc

_proto = grpc.protos("disco/v1/kv.proto")
