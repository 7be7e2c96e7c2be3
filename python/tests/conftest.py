from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pytest

import disco_kv
from proxy import Proxies
from scratch import PATIENCE, Cluster, ZooKeeper, reserve_address

_numbers = itertools.count()


@pytest.fixture(scope="session")
def zookeeper(tmp_path_factory: pytest.TempPathFactory) -> Iterator[ZooKeeper]:
    started = ZooKeeper(tmp_path_factory.mktemp("zookeeper"))
    yield started
    started.process.kill()
    started.process.wait()


@pytest.fixture
def start(zookeeper: ZooKeeper, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Callable[..., Cluster]]:
    """Starts a cluster that the test may break."""
    clusters: list[Cluster] = []

    def start_one(servers: int = 3, addresses: list[str] | None = None, **options: Any) -> Cluster:
        addresses = addresses or [reserve_address() for _ in range(servers)]
        clusters.append(Cluster(zookeeper, tmp_path_factory.mktemp("cluster"), addresses, **options))
        return clusters[-1]

    yield start_one
    for cluster in clusters:
        cluster.kill_all()


@pytest.fixture(scope="session")
def cluster(zookeeper: ZooKeeper, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    """A cluster that tests share, and leave running."""
    started = Cluster(zookeeper, tmp_path_factory.mktemp("cluster"), [reserve_address(), reserve_address()])
    yield started
    started.kill_all()


@pytest.fixture
def proxied(monkeypatch: pytest.MonkeyPatch) -> Iterator[None]:
    """Clients that connect after this reach each server through a proxy, on which `faults` acts."""
    proxies = Proxies()

    def through_proxies(connect: Callable[..., Any], endpoints: str, **options: Any) -> Any:
        return connect(list(map(proxies.before, endpoints.split(","))), **options)

    for module in (disco_kv, disco_kv.aio):
        monkeypatch.setattr(module, "connect", partial(through_proxies, module.connect))
    yield
    proxies.stop()


@pytest.fixture
def name() -> str:
    """A namespace name that no other test has."""
    return f"test-{next(_numbers)}"


@pytest.fixture
def db(cluster: Cluster, name: str) -> Iterator[disco_kv.Client]:
    """An empty locality namespace, in which keys with the same first two bytes share a shard."""
    with disco_kv.connect(cluster.endpoints, timeout=PATIENCE) as client:
        yield client.create_namespace(name, mode="locality", prefix_len=2)
