"""Real API servers, known by their client certificates, while their namespace's owner is killed, frozen and moved."""

import contextlib
import itertools

import pytest

from churn import Watcher, Writer, by_name, repeating, version
from control_plane import ApiServer
from etcdctl import Etcdctl
from outages import eventually, every_fault, owner_is

PAGE = 7
NO_COMPACTION, NO_CACHE = "--etcd-compaction-interval=0", "--watch-cache=false"

_numbers = itertools.count()


@pytest.fixture(scope="module")
def cluster(start_secured):
    return start_secured("blue", "green")


@pytest.fixture(scope="module")
def start_api(cluster, tmp_path_factory):
    with contextlib.ExitStack() as stack:

        def start(tenant, *options):
            api = ApiServer(tmp_path_factory.mktemp(tenant), cluster.certified(tenant), *options)
            stack.callback(api.kill)
            api.wait_until_ready()
            return api

        yield start


@pytest.fixture(scope="module")
def cached(start_api):
    """As usual, it answers lists and watches from a cache, which it feeds from one watch and its progress requests."""
    return start_api("blue", NO_COMPACTION)


@pytest.fixture(scope="module")
def direct(start_api):
    """Of the same Kubernetes cluster, but every page and every watch goes to the store."""
    return start_api("blue", NO_COMPACTION, NO_CACHE)


@pytest.fixture(scope="module")
def forgetful(start_api):
    """Of another Kubernetes cluster, which soon drops its Events and its past."""
    return start_api("green", NO_CACHE, "--event-ttl=10s", "--etcd-compaction-interval=5s")


def new_namespace(api):
    """A namespace of Kubernetes, not of DISCO. Returns its path."""
    name = f"test-{next(_numbers)}"
    api.create("/api/v1/namespaces", name)
    return f"/api/v1/namespaces/{name}"


def names(api, path):
    return [item["metadata"]["name"] for item in api.get(path)["items"]]


def pages(api, path):
    page = api.get(path, limit=PAGE)
    yield page
    while token := page["metadata"].get("continue"):
        page = api.get(path, limit=PAGE, **{"continue": token})
        yield page


def check_pages(listed, watcher):
    """Together they must be the collection as it was at the first one's revision."""
    revision, items = version(listed[0]), [item for page in listed for item in page["items"]]
    assert {version(page) for page in listed} == {revision}
    assert [item["metadata"]["name"] for item in items] == sorted(watcher.state_at(revision))
    assert by_name(items) == watcher.state_at(revision)
    remaining = [page["metadata"].get("remainingItemCount", 0) for page in listed]
    assert remaining == [max(0, len(items) - PAGE * number) for number in range(1, len(listed) + 1)]


@every_fault
def test_lists_are_snapshots_and_watches_lose_nothing(cluster, cached, direct, fault):
    path = new_namespace(direct) + "/configmaps"
    start, writer = version(direct.get(path)), Writer(direct, path)
    watchers = [Watcher(api, path, start) for api in (cached, direct)]
    lists = []

    def list_all():
        lists.extend(list(pages(api, path)) for api in (cached, direct))

    with contextlib.ExitStack() as watching:
        waits = [watching.enter_context(repeating(watcher.step)) for watcher in watchers]
        with repeating(writer.step) as wait, repeating(list_all):

            def write(count):
                goal = len(writer.acknowledged) + count
                wait(f"{count} more writes", lambda: len(writer.acknowledged) >= goal)

            write(200)
            # These lists get a page before the fault, one during it, and the rest after it.
            slow = [(rest, [next(rest)]) for rest in (pages(cached, path), pages(direct, path))]
            write(20)
            with owner_is(fault, cluster, "blue"):
                write(10)
                for rest, listed in slow:
                    listed.append(next(rest))
            write(200)
            lists.extend([*listed, *rest] for rest, listed in slow)

        list_all()
        end = version(direct.create(path, "the-end", data={"replaces": "nothing"}))
        for wait, watcher in zip(waits, watchers):
            wait("the last event", lambda watcher=watcher: watcher.reached >= end)

    for watcher in watchers:
        watcher.state_at(end)
        assert watcher.missed(writer) == set()
    for listed in lists:
        check_pages(listed, watchers[1])
    trails = [[(kind, version(item)) for kind, item in each.events if version(item) <= end] for each in watchers]
    assert trails[0] == trails[1]


@every_fault
def test_a_deployment_makes_its_pods(cluster, cached, fault):
    namespace = new_namespace(cached)
    name = namespace.rpartition("/")[2]
    deployment = f"/apis/apps/v1/namespaces/{name}/deployments/web"

    def scale(replicas):
        assert cached.call("PATCH", deployment, {"spec": {"replicas": replicas}})[0] == 200

    def wait_for_pods(count):
        def has_them():
            return cached.get(deployment)["status"].get("replicas") == len(names(cached, namespace + "/pods")) == count

        eventually(f"{count} Pods", has_them)

    with cached.controller_manager():
        cached.kubectl("--namespace", name, "create", "deployment", "web", "--image=none", "--replicas=3")
        wait_for_pods(3)
        first = set(names(cached, namespace + "/pods"))
        # The fault comes while the controllers are at work.
        scale(40)
        with owner_is(fault, cluster, "blue"):
            scale(60)
            wait_for_pods(60)
        assert first < set(names(cached, namespace + "/pods"))
        cached.kubectl("--namespace", name, "delete", "deployment", "web", "--wait=false")
        eventually("the Pods to be collected", lambda: not names(cached, namespace + "/pods"))


@every_fault
def test_events_expire(cluster, forgetful, fault):
    namespace = new_namespace(forgetful)
    path, about = namespace + "/events", {"namespace": namespace.rpartition("/")[2]}
    forgetful.create(namespace + "/configmaps", "lasting")
    forgetful.create(path, "before", involvedObject=about)
    assert names(forgetful, path) == ["before"]
    with owner_is(fault, cluster, "green"):
        forgetful.create(path, "during", involvedObject=about)
        eventually("the Events to expire", lambda: not names(forgetful, path))
    assert names(forgetful, namespace + "/configmaps") == ["lasting"]


@every_fault
def test_compaction_goes_on_and_is_not_undone(cluster, forgetful, fault):
    path = new_namespace(forgetful) + "/configmaps"

    def status_at(revision):
        return forgetful.call("GET", path, resourceVersion=revision, resourceVersionMatch="Exact")[0]

    old = version(forgetful.create(path, "a"))
    newer = version(forgetful.create(path, "b"))
    token = forgetful.get(path, limit=1)["metadata"]["continue"]
    eventually("a compaction", lambda: status_at(newer) == 410)
    with owner_is(fault, cluster, "green"):
        assert status_at(old) == 410
        during = version(forgetful.create(path, "c"))
        eventually("a compaction by the new owner", lambda: status_at(during) == 410)
    eventually("the list's token to expire", lambda: forgetful.call("GET", path, **{"continue": token})[0] == 410)
    status, event = forgetful.call("GET", path, watch=1, resourceVersion=old)
    assert (status, event["type"], event["object"]["code"]) == (200, "ERROR", 410)
    assert names(forgetful, path) == ["a", "b", "c"]


def test_two_clusters_see_nothing_of_each_other(cluster, cached, forgetful):
    path, apis = "/api/v1/namespaces/default/configmaps", {"blue": cached, "green": forgetful}
    watcher = Watcher(cached, path, version(cached.get(path)))
    for tenant in ("green", "blue"):
        for name in (tenant, "same"):
            apis[tenant].create(path, name, data={"tenant": tenant})
    for tenant, api in apis.items():
        found = {name: data for name, (_, data) in by_name(api.get(path)["items"]).items()}
        assert found == dict.fromkeys([tenant, "same"], {"tenant": tenant})
        stored = Etcdctl(cluster.certified(tenant))("get", "/registry/configmaps/default/", "--prefix", "--keys-only")
        assert stored == [f"/registry/configmaps/default/{name}" for name in (tenant, "same")]
    eventually("the events", lambda: watcher.step() or len(watcher.events) >= 2)
    assert [item["data"] for _, item in watcher.events] == [{"tenant": "blue"}] * 2
