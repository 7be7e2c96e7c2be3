"""How outside programs say who they are, on a cluster with TLS and an access file."""

import etcd3gw

from etcdctl import Etcdctl
from scratch import PATIENCE


def test_a_certificate_or_a_password_opens_one_namespace(start_secured):
    cluster = start_secured("blue", "green", servers=2)
    for tenant, token in cluster.tokens.items():
        certified = cluster.certified(tenant)
        assert Etcdctl(certified)("put", "owner", tenant, "--prev-kv") == ["OK"]
        for user in (tenant, "root"):
            assert Etcdctl(cluster.anonymous(), f"--user={user}:{token}")("get", "owner") == ["owner", tenant]
        for url in certified.urls:
            files = {"ca_cert": certified.ca, "cert_cert": certified.certificate, "cert_key": certified.key}
            port = int(url.rpartition(":")[2])
            files = {name: str(path) for name, path in files.items()}
            client = etcd3gw.client("127.0.0.1", port, protocol="https", timeout=PATIENCE, **files)
            # Or a variable that names other authorities would override ours.
            client.session.trust_env = False
            assert client.get("owner") == [tenant.encode()]

    assert Etcdctl(cluster.anonymous()).refusal("get", "owner") == "etcdserver: user name is empty"
    guesser = Etcdctl(cluster.anonymous(), "--user=blue:not-a-token-of-this-cluster")
    assert guesser.refusal("get", "owner") == "etcdserver: authentication failed, invalid user ID or password"
    # A user name chooses only among the token's own namespaces.
    assert Etcdctl(cluster.anonymous(), f"--user=green:{cluster.tokens['blue']}")("get", "owner") == ["owner", "blue"]
