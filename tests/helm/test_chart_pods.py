"""Runs the containers of the rendered chart."""

import contextlib
import json
import re
import secrets
import shutil
import subprocess

import pytest

from chart import NAMESPACE, SECURED, needs_helm, render, secret, with_pods
from node import Node, needs_pods, run
from scratch import ROOT, spawn

pytestmark = [needs_helm, needs_pods]

QUICK = "init.shards=6,stop.lingerSeconds=0,dnsSeconds=0"
SMALL = f"{QUICK},insecure=true,zookeeper.replicas=1"
SERVICE = f"disco.{NAMESPACE}.svc"
SERVERS = f"disco-servers.{NAMESPACE}.svc.cluster.local"


@pytest.fixture
def node(tmp_path):
    with contextlib.closing(Node(tmp_path, NAMESPACE)) as node:
        yield node


def status(pod):
    asked = pod.exec("disco", "status", "--json", "--timeout", "2s")
    return json.loads(asked.stdout) if asked.returncode == 0 else {"servers": []}


def settle(node, servers):
    def is_settled():
        if not all(pod.is_ready or pod.has_ended for pod in node.pods.values()):
            return False
        seen = status(node.pods["disco-0"])
        return sum(server["shards"] > 0 for server in seen["servers"]) == servers and not seen["shards_moving"]

    node.run_until("every server to have shards", is_settled)


def metric(pod, name):
    return float(re.search(f"^{re.escape(name)} (.*)", pod.get("http", "/metrics"), re.MULTILINE)[1])


def secrets_in(made):
    names = ",".join([SERVICE, *(f"disco-{n}.{SERVERS}" for n in range(3))])
    subprocess.run([ROOT / "deploy/make-secrets", made, names, "client:shop"], check=True, capture_output=True)
    with (made / "tokens").open("a") as tokens:
        tokens.write("cert shop write:etcd\n")
    own, ca = made / SERVICE, made / "ca.pem"
    return [
        secret("disco-tls", {"tls.crt": own / "server.pem", "tls.key": own / "server.key", "ca.crt": ca}),
        secret("disco-access", {name: made / name for name in ("tokens", "cluster.key", "zookeeper.auth")}),
        secret("client-ca", {"ca.crt": ca}),
        secret("client", {file.name: file for file in [ca, made / "app.token", *made.glob("clients/*")]}),
    ]


CLIENT = {
    "kind": "Pod",
    "metadata": {"name": "client", "uid": "client", "labels": {}},
    "spec": {
        "securityContext": {"runAsUser": 5, "runAsGroup": 5, "fsGroup": 5},
        "containers": [{"command": ["sleep", "infinity"], "volumeMounts": [{"name": "own", "mountPath": "/own"}]}],
        "volumes": [{"name": "own", "secret": {"secretName": "client"}}],
    },
}


def test_a_secured_cluster_serves_and_hands_over(node, tmp_path):
    values = "volume.storageClass=nfs,etcd.enabled=true,tls.clientCaSecret=client-ca,dnsSeconds=2,init.lease=5s"
    manifests = render(QUICK, SECURED, values, "init.args={--history,1h},cache.size=1Gi")
    node.apply(with_pods([*manifests, *secrets_in(tmp_path / "secrets"), CLIENT]))
    settle(node, 3)
    assert node.pods["disco-init-1"].exit_codes == [0]
    first, client = node.pods["disco-0"], node.pods["client"]
    assert node.pods["disco-zookeeper-0"].passes("livenessProbe")
    assert status(first)["shards"] == 6 and "3600000" in first.must("disco", "namespace", "list", "--json")
    assert metric(first, "disco_lease_length_seconds") == 5

    stranger = ["disco", "--endpoints", f"{SERVICE}:7400", "--tls-ca", "/own/ca.pem"]
    app = [*stranger, "--token-file", "/own/app.token"]
    client.must(*app, "put", "greeting", "hello")
    assert client.exec(*stranger, "get", "greeting").returncode == 2
    zookeeper = f"zk://disco-zookeeper-0.disco-zookeeper.{NAMESPACE}.svc.cluster.local:2181/disco"
    assert "not authorized" in client.exec("disco", "--coordinator", zookeeper, "status").stdout
    first.must("disco", "namespace", "create", "etcd", "--mode", "etcd")
    etcdctl = ["etcdctl", "--endpoints", f"https://{SERVICE}:2379", "--cacert", "/own/ca.pem"]
    assert client.must(*etcdctl, "--cert", "/own/shop.pem", "--key", "/own/shop.key", "put", "a", "b") == "OK\n"

    failovers = 'disco_takeover_duration_seconds_count{cause="failover"}'
    before = [metric(node.pods[name], failovers) for name in ("disco-0", "disco-2")]
    old = node.delete("disco-1")
    assert old.exit_codes[-1] == 0 and "handing over 0 shards" in old.log.read_text(), old.log.read_text()
    assert [metric(node.pods[name], failovers) for name in ("disco-0", "disco-2")] == before
    node.run_until("its replacement", lambda: node.pods["disco-1"].is_ready)
    assert node.pods["disco-1"].address != old.address
    # At once, and by the name that the old one had.
    first.must("curl", "--fail", "--connect-timeout", 1, f"http://disco-1.{SERVERS}:7480/live")
    settle(node, 3)
    assert client.must(*app, "get", "greeting").strip() == "hello"

    first.must("disco", "drain", f"disco-0.{SERVERS}:7400")
    assert [first.passes(kind) for kind in ("readinessProbe", "livenessProbe", "startupProbe")] == [False, True, True]


def test_nothing_is_created_over_lost_data(node):
    def install(*values):
        node.apply(with_pods(render(SMALL, "volume.existingClaim=data,replicas=1,init.lease=1s", *values)))

    def refusal():
        node.run_until("ZooKeeper", lambda: node.pods["disco-zookeeper-0"].is_ready)
        node.run_until("a refusal", lambda: 2 in node.pods["disco-0"].exit_codes)
        return node.pods["disco-0"].log.read_text()

    def job():
        node.run_until("the Job", lambda: node.pods["disco-init-1"].has_ended)
        return node.pods["disco-init-1"]

    install()
    settle(node, 1)
    node.pods["disco-0"].must("disco", "put", "greeting", "hello")

    # As a second install would run it.
    node.delete("disco-init-1")
    assert job().exit_codes == [0] and "already holds" in job().log.read_text()

    node.apply([])
    node.lose_claims("data-disco-zookeeper-*")
    install()
    assert job().exit_codes == [2] and "disco recover" in job().log.read_text()
    assert "disco recover" in refusal()

    install("maintenance=true")
    assert sorted(node.pods) == ["disco-maintenance", "disco-zookeeper-0"]
    node.run_until("the pod", lambda: node.pods["disco-maintenance"].is_ready)
    node.pods["disco-maintenance"].must("disco", "recover", "--yes")
    install("init.revision=0")
    settle(node, 1)
    assert node.pods["disco-0"].must("disco", "get", "greeting").strip() == "hello"

    node.apply([])
    node.lose_claims("*")
    install("init.revision=0")
    assert "holds no cluster" in refusal() and "disco-init-1" not in node.pods
    assert [path.name for path in node.claim("data").iterdir()] == ["lost+found"]


@pytest.mark.skipif(not shutil.which("minio"), reason="needs minio, which tests/run installs with micromamba")
def test_a_bucket_keeps_the_data_when_every_pod_is_replaced(tmp_path):
    keys = {"AWS_ACCESS_KEY_ID": "disco", "AWS_SECRET_ACCESS_KEY": secrets.token_hex(16)}
    # The node's loopback is its own, so every port is free. Servers that share it listen on their own addresses.
    endpoint = "127.0.0.1:9000"
    bucket = f"bucket.url=s3://data/disco,bucket.endpoint=http://{endpoint},bucket.region=us-east-1,bucket.secret=keys"
    apart = "env.DISCO_LISTEN=$(POD_NAME):7400,env.DISCO_HTTP=$(POD_NAME):7480"
    (tmp_path / "minio/data").mkdir(parents=True)
    with contextlib.ExitStack() as stack:
        node = stack.enter_context(contextlib.closing(Node(tmp_path, NAMESPACE, on_loopback=True)))
        account = [
            f"MINIO_ROOT_USER={keys['AWS_ACCESS_KEY_ID']}",
            f"MINIO_ROOT_PASSWORD={keys['AWS_SECRET_ACCESS_KEY']}",
        ]
        command = ["env", "-i", f"HOME={tmp_path}", "MINIO_BROWSER=off", "MINIO_UPDATE=off", *account]
        command += [shutil.which("minio"), "server", "--address", endpoint, tmp_path / "minio"]
        minio = spawn([*node.network.enter, *command], tmp_path / "minio.log")
        stack.callback(minio.wait)
        stack.callback(minio.kill)
        is_ready = [*node.network.enter, "curl", "--fail", f"http://{endpoint}/minio/health/cluster"]
        node.run_until("MinIO", lambda: run(is_ready).returncode == 0)

        node.apply(with_pods([*render(SMALL, bucket, apart, "replicas=2"), secret("keys", keys)]))
        settle(node, 2)
        node.pods["disco-0"].must("disco", "put", "greeting", "hello")
        assert (tmp_path / "minio/data/disco/cluster.json").exists()
        old = [node.delete(name) for name in ("disco-0", "disco-1", "disco-init-1")]
        assert [pod.exit_codes[-1] for pod in old] == [0, 0, 0]
        settle(node, 2)
        assert node.pods["disco-1"].must("disco", "get", "greeting").strip() == "hello"
        node.run_until("the Job", lambda: node.pods["disco-init-1"].has_ended)
        assert node.pods["disco-init-1"].exit_codes == [0]
    assert not any(keys["AWS_SECRET_ACCESS_KEY"] in log.read_text() for log in tmp_path.glob("disco-*/log"))
