from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator

import pytest

from clusters import Endpoints, SecuredCluster, dev_cluster
from etcdctl import Etcdctl
from scratch import ZooKeeper

# tests/etcd/run names these files, and installs their programs.
collect_ignore = ["long"]

_numbers = itertools.count()


@pytest.fixture(scope="session")
def dev(tmp_path_factory: pytest.TempPathFactory) -> Iterator[tuple[str, Endpoints]]:
    """A cluster that tests share, and leave running."""
    with dev_cluster(tmp_path_factory.mktemp("dev")) as started:
        yield started


@pytest.fixture
def endpoints(dev: tuple[str, Endpoints]) -> Endpoints:
    return dev[1]


@pytest.fixture
def etcdctl(endpoints: Endpoints) -> Etcdctl:
    return Etcdctl(endpoints)


@pytest.fixture
def prefix() -> str:
    """A start of keys that no other test has."""
    return f"/test-{next(_numbers)}/"


@pytest.fixture(scope="module")
def start_secured(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Callable[..., SecuredCluster]]:
    """Starts a cluster with these tenants, which lasts to the end of the file."""
    with contextlib.ExitStack() as stack:
        zookeeper = ZooKeeper(tmp_path_factory.mktemp("zookeeper"))
        stack.callback(zookeeper.process.wait)
        stack.callback(zookeeper.process.kill)

        def start(*tenants: str, servers: int = 3) -> SecuredCluster:
            cluster = SecuredCluster(zookeeper, tmp_path_factory.mktemp("cluster"), tenants, servers)
            stack.callback(cluster.kill_all)
            return cluster

        yield start
