"""Kubernetes' API server and controller manager, and calls to them."""

from __future__ import annotations

import contextlib
import http.client
import json
import os
import secrets
import ssl
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from clusters import Endpoints
from outages import LONG_PATIENCE, eventually
from scratch import ROOT, reserve_address, spawn

PROGRAMS = Path(os.environ["KUBERNETES_BIN"])
# A call that was sent to a frozen server hangs. The next one goes to another.
CALL_SECONDS = 3
UNANSWERED = (OSError, http.client.HTTPException)


class ApiServer:
    def __init__(self, home: Path, store: Endpoints, *options: str) -> None:
        self.home, self._address, self._token = home, reserve_address(), secrets.token_hex(16)
        self._ca, self._tls = home / "ca.pem", ssl.create_default_context()
        subprocess.run([ROOT / "deploy/make-secrets", home, "127.0.0.1"], check=True, capture_output=True)
        self._tls.load_verify_locations(self._ca)
        (home / "users.csv").write_text(f"{self._token},admin,admin,system:masters\n")
        certificate, key = home / "127.0.0.1/server.pem", home / "127.0.0.1/server.key"
        flags = {
            "etcd-servers": ",".join(store.urls),
            "etcd-cafile": store.ca,
            "etcd-certfile": store.certificate,
            "etcd-keyfile": store.key,
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "secure-port": self._address.split(":")[1],
            "tls-cert-file": certificate,
            "tls-private-key-file": key,
            "token-auth-file": home / "users.csv",
            "endpoint-reconciler-type": "none",
            "service-cluster-ip-range": "10.0.0.0/24",
            "service-account-issuer": f"https://{self._address}",
            "service-account-key-file": certificate,
            "service-account-signing-key-file": key,
        }
        command = [PROGRAMS / "kube-apiserver", *(f"--{flag}={value}" for flag, value in flags.items() if value)]
        self._process = spawn([*command, *options], home / "apiserver.log")

    def wait_until_ready(self) -> None:
        def is_ready() -> bool:
            assert self._process.poll() is None, f"the API server ended; its log is in {self.home}"
            return self.attempt("GET", "/readyz")[0] == 200

        eventually(f"the API server (its log is in {self.home})", is_ready)

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    @contextlib.contextmanager
    def request(self, method: str, path: str, body: Any, timeout: float, **query: object) -> Iterator[Any]:
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": kind}
        with contextlib.closing(http.client.HTTPSConnection(self._address, timeout=timeout, context=self._tls)) as link:
            link.request(method, f"{path}?{urlencode(query)}", body and json.dumps(body), headers)
            yield link.getresponse()

    def attempt(self, method: str, path: str, body: Any = None, **query: object) -> tuple[int | None, Any]:
        """The status and the answer. The status is None if the call failed in a way that leaves its outcome open."""
        try:
            with self.request(method, path, body, CALL_SECONDS, **query) as response:
                answer = response.read()
        except UNANSWERED as error:
            answer = repr(error)
        else:
            if response.status < 500 and response.status != 429:
                is_json = response.getheader("Content-Type") == "application/json"
                return response.status, json.loads(answer) if is_json else answer
        print(f"{method} {path}: {answer[-300:]!r}")
        return None, answer

    def call(self, method: str, path: str, body: Any = None, **query: object) -> tuple[int, Any]:
        """Tries until there is an answer."""

        def answered() -> Any:
            status, answer = self.attempt(method, path, body, **query)
            return status and (status, answer)

        return eventually(f"an answer to {method} {path}", answered)

    def get(self, path: str, **query: object) -> Any:
        status, answer = self.call("GET", path, **query)
        assert status == 200, answer
        return answer

    def create(self, path: str, name: str, **fields: object) -> Any:
        status, answer = self.call("POST", path, {"metadata": {"name": name}, **fields})
        # An attempt with no answer may have made it.
        assert status in (201, 409), answer
        return answer if status == 201 else self.get(f"{path}/{name}")

    def kubectl(self, *arguments: str) -> str:
        command = [PROGRAMS / "kubectl", "--kubeconfig", self._kubeconfig(), "--cache-dir", self.home / "cache"]
        return subprocess.check_output([*command, *arguments], text=True, timeout=LONG_PATIENCE)

    @contextlib.contextmanager
    def controller_manager(self) -> Iterator[None]:
        command = [PROGRAMS / "kube-controller-manager", "--kubeconfig", self._kubeconfig(), "--secure-port=0"]
        command += ["--controllers=deployment,replicaset,garbagecollector,serviceaccount"]
        # It would exit when a call to a frozen server kept it from renewing its leadership, as it does on etcd.
        command += ["--leader-elect=false"]
        process = spawn(command, self.home / "controller-manager.log")
        try:
            yield
        finally:
            process.kill()
            process.wait()

    def _kubeconfig(self) -> Path:
        cluster = {"server": f"https://{self._address}", "certificate-authority": str(self._ca)}
        settings = {
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": self._token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        path = self.home / "kubeconfig"
        if not path.exists():
            path.write_text(json.dumps(settings))
        return path
