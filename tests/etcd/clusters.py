"""Clusters that serve etcd's API, and the endpoints by which a client reaches one of their namespaces."""

from __future__ import annotations

import contextlib
import json
import secrets
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from scratch import DISCO, ROOT, Cluster, ZooKeeper, reserve_address, spawn, wait_until


@dataclass(frozen=True)
class Endpoints:
    urls: Sequence[str]
    ca: Path | None = None
    certificate: Path | None = None
    key: Path | None = None


def reserve_ports(count: int) -> int:
    """The first of so many in a row."""
    while True:
        first = int(reserve_address().split(":")[1])
        with contextlib.suppress(OSError, OverflowError):
            for port in range(first + 1, first + count):
                reserve_address(port)
            return first


@contextlib.contextmanager
def dev_cluster(home: Path, servers: int = 3) -> Iterator[tuple[str, Endpoints]]:
    """Runs `disco dev`. Gives its native address, and its etcd ports."""
    port, etcd_port, log = reserve_ports(servers), reserve_ports(servers), home / "dev.log"
    options = ["--dir", home / "data", "--nodes", servers, "--shards", 6, "--port", port, "--etcd-port", etcd_port]
    dev = spawn([DISCO, "dev", *options], log)
    try:
        wait_until("the cluster", lambda: "ready on" in log.read_text() or dev.poll() is not None)
        assert dev.poll() is None, log.read_text()
        yield f"127.0.0.1:{port}", Endpoints([f"http://127.0.0.1:{etcd_port + index}" for index in range(servers)])
    finally:
        dev.terminate()
        dev.wait()


class SecuredCluster(Cluster):
    """Has TLS, and for each tenant a namespace, with a client certificate and a token that may write to it alone."""

    def __init__(self, zookeeper: ZooKeeper, home: Path, tenants: Sequence[str], servers: int = 3) -> None:
        self._secrets = made = home / "secrets"
        subprocess.run([ROOT / "deploy/make-secrets", made, "127.0.0.1"], check=True, capture_output=True)
        self.tokens = {tenant: secrets.token_hex(16) for tenant in tenants}
        with (made / "tokens").open("a") as access:
            for tenant, token in self.tokens.items():
                access.write(f"cert {tenant}-client write:{tenant}\n{token} write:{tenant}\n")
                self._certify(f"{tenant}-client")

        self._security = ["--tls-cert", made / "127.0.0.1/server.pem", "--tls-key", made / "127.0.0.1/server.key"]
        self._security += ["--tls-ca", made / "ca.pem", "--tls-client-ca", made / "ca.pem"]
        self._security += ["--access-file", made / "tokens", "--cluster-key-file", made / "cluster.key"]
        self._etcd_addresses = {reserve_address(): reserve_address() for _ in range(servers)}
        admin = ["--tls-ca", made / "ca.pem", "--token-file", made / "admin.token"]
        super().__init__(zookeeper, home, list(self._etcd_addresses), client_options=admin)
        for tenant in tenants:
            self.must("namespace", "create", tenant, "--mode", "etcd")

    def _certify(self, name: str) -> None:
        command = f"""openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name}
            -keyout {name}.key -out {name}.pem -CA ca.pem -CAkey ca.key
            -addext basicConstraints=CA:FALSE -addext extendedKeyUsage=clientAuth"""
        subprocess.run(command.split(), cwd=self._secrets, check=True, capture_output=True)

    def start(self, address: str) -> None:
        self._serve_options = [*self._security, "--etcd-listen", self._etcd_addresses[address]]
        super().start(address)

    def must(self, *arguments: object) -> str:
        ran = self.run(*arguments)
        assert ran.returncode == 0, ran.stderr
        return ran.stdout

    def anonymous(self, at: str | None = None) -> Endpoints:
        """Of every server, or of the one with this native address."""
        urls = [f"https://{self._etcd_addresses[address]}" for address in ([at] if at else self.addresses)]
        return Endpoints(urls, self._secrets / "ca.pem")

    def certified(self, tenant: str, at: str | None = None) -> Endpoints:
        certificate = self._secrets / f"{tenant}-client.pem"
        return replace(self.anonymous(at), certificate=certificate, key=certificate.with_suffix(".key"))

    def owner(self, tenant: str) -> str | None:
        """The native address of the server that has the namespace, if one has it and that can be told now."""
        located = self.run("--namespace", tenant, "locate", "any", "--json", "--timeout", "3s")
        return json.loads(located.stdout)["server"] if located.returncode == 0 else None
