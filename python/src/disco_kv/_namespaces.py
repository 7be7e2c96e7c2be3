"""Creates, drops and lists namespaces."""

from __future__ import annotations

import re
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from . import _proto
from ._cluster import Cluster
from ._errors import InvalidError
from ._peer import Peer
from ._retry import Retry
from ._values import to_unsigned

DEFAULT = "default"

_MODES = {"default": _proto.MODE_DEFAULT, "locality": _proto.MODE_LOCALITY, "write": _proto.MODE_WRITE}
_MODE_NAMES = {number: name for name, number in _MODES.items()}


@dataclass(frozen=True)
class Namespace:
    """Describes a namespace. `prefix_len` is None outside the mode "locality", and `batch_size` outside "write".

    Only the client makes these, and later versions may add fields.
    """

    name: str
    mode: str
    prefix_len: int | None
    batch_size: int | None


def checked_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", name):
        rule = "start with a letter or digit, and use up to 64 of those, '-', '_' and '.'"
        raise InvalidError(f"{name[:80]!r} is not a namespace name: {rule}")
    return name


def create(cluster: Cluster, wanted: Namespace, timeout: float) -> None:
    if wanted.mode.lower() not in _MODES:
        raise InvalidError(f"{wanted.mode!r} is not a mode; choose from {', '.join(_MODES)}")
    request = _proto.CreateNamespaceRequest(
        name=checked_name(wanted.name),
        mode=_MODES[wanted.mode.lower()],
        prefix_len=_setting("prefix_len", wanted.prefix_len),
        batch_size=_setting("batch_size", wanted.batch_size),
        nonce=secrets.randbits(64) | 1,
        cluster_id=cluster.id,
    )
    with Retry(cluster, timeout, writes=True) as retry:
        _ask(cluster, retry, lambda peer, seconds: peer.create_namespace(request, seconds))


def drop(cluster: Cluster, name: str, timeout: float) -> None:
    with Retry(cluster, timeout, writes=True) as retry:
        # With the id, a repeated request cannot drop a namespace that has taken the name meanwhile.
        found = cluster.namespace(checked_name(name), retry.deadline, fresh=True)
        request = _proto.DropNamespaceRequest(name=name, id=found.id, cluster_id=cluster.id)
        _ask(cluster, retry, lambda peer, seconds: peer.drop_namespace(request, seconds))


def list_all(cluster: Cluster, timeout: float) -> list[Namespace]:
    routes = cluster.fresh_routes(Retry(cluster, timeout, writes=False).deadline)
    return [
        Namespace(
            name, _MODE_NAMES.get(found.mode, str(found.mode)), found.prefix_len or None, found.batch_size or None
        )
        for name, found in sorted(routes.namespaces.items())
    ]


def _setting(what: str, value: int | None) -> int | None:
    return None if value is None else to_unsigned(what, value, bits=32, least=1)


def _ask(cluster: Cluster, retry: Retry, send: Callable[[Peer, float], None]) -> None:
    """Sends a request that is safe to repeat to one server after another, until one has done it."""
    while True:
        peer = cluster.choose(None, retry.deadline)
        failure = retry.attempt(peer, partial(send, peer))
        if failure is None:
            return
        retry.recover(peer, failure)
