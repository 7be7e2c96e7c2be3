"""Runs pods as their manifests say, in place of a kubelet and a container runtime.

A container has namespaces of its own, its user, a read-only root and its volumes. This machine's files stand for every
image, a folder for every claim, and /etc/hosts for DNS. Nothing outside the node's network can be reached from it.
"""

from __future__ import annotations

import base64
import itertools
import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import pytest

from scratch import DISCO, PATIENCE, ROOT, spawn, wait_until

Manifest = dict[str, Any]

ZOOKEEPER_SCRIPTS = Path("/usr/share/zookeeper/bin")
IMAGE_PATH = f"/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:{ZOOKEEPER_SCRIPTS}"
NEW_NAMESPACES = ["unshare", "--mount", "--pid", "--ipc", "--fork", "--kill-child"]
SYNC_SECONDS = 0.2
RESTART_SECONDS = 0.5
# How long a name goes on leading to the pod that had it before.
DNS_LAG_SECONDS = 1.5


def _can_run_pods() -> bool:
    if os.geteuid() != 0 or not ZOOKEEPER_SCRIPTS.exists():
        return False
    return subprocess.run([*NEW_NAMESPACES, "--net", "true"], capture_output=True).returncode == 0


needs_pods = pytest.mark.skipif(not _can_run_pods(), reason="needs root, namespaces and Debian's zookeeper")


def run(command: Sequence[object]) -> subprocess.CompletedProcess[str]:
    words = [str(word) for word in command]
    how: Any = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.run(words, env={"PATH": IMAGE_PATH}, text=True, timeout=PATIENCE, **how)


def expand(text: str, variables: dict[str, str]) -> str:
    """As Kubernetes does, in commands and in later variables."""
    return re.sub(r"\$\$|\$\((\w+)\)", lambda it: variables.get(it[1], it[0]) if it[1] else "$", text)


class Network:
    """A network namespace."""

    def __init__(self, log: Path) -> None:
        self.holder = spawn(["unshare", "--net", "sleep", "infinity"], log)
        namespace = f"/proc/{self.holder.pid}/ns/net"
        wait_until("a network", lambda: os.readlink(namespace) != os.readlink("/proc/self/ns/net"))
        self.enter = ["nsenter", f"--net={namespace}"]
        self.ip("link set lo up")

    def ip(self, *commands: str) -> None:
        for command in commands:
            ran = run([*self.enter, "ip", *command.split()])
            assert ran.returncode == 0, ran.stdout

    def close(self) -> None:
        self.holder.kill()
        self.holder.wait()


class Pod:
    """Has any number of init containers, and one other."""

    def __init__(self, node: Node, manifest: Manifest, number: int) -> None:
        self._node, self.metadata, self.spec = node, manifest["metadata"], manifest["spec"]
        self.name, self._home = self.metadata["name"], node.home / f"{self.metadata['name']}.{number}"
        self._home.mkdir()
        self.log, self.hosts, self.made_at = self._home / "log", self._home / "hosts", time.monotonic()
        self.hosts.touch()
        self.hosts.chmod(0o644)
        self.address, self._network = node.connect(number)
        [self.container] = self.spec["containers"]
        self.ports = {port["name"]: port["containerPort"] for port in self.container.get("ports", [])}
        self._to_run = [*self.spec.get("initContainers", []), self.container]
        self._volumes = {volume["name"]: self._make_volume(volume) for volume in self.spec.get("volumes", [])}
        self._process: subprocess.Popen[bytes] | None = None
        self._start_at = 0.0
        self.is_ready = False
        # Of the main container, each time that it has ended.
        self.exit_codes: list[int] = []

    @property
    def has_ended(self) -> bool:
        return bool(self.exit_codes) and self.spec.get("restartPolicy") == "Never"

    def sync(self) -> None:
        if self._process is None:
            if not self.has_ended and time.monotonic() >= self._start_at:
                self._start(self._to_run[0])
        elif (code := self._process.poll()) is None:
            self.is_ready = len(self._to_run) == 1 and self.passes("readinessProbe")
        elif len(self._to_run) > 1:
            assert code == 0, self.log.read_text()
            self._to_run.pop(0)
            self._start(self._to_run[0])
        else:
            self.exit_codes.append(code)
            self._process, self._start_at, self.is_ready = None, time.monotonic() + RESTART_SECONDS, False

    def passes(self, kind: str) -> bool:
        if not self._is_in_its_root():
            return False
        probe = self.container.get(kind)
        if probe is None:
            return True
        if "exec" in probe:
            return self.exec(*probe["exec"]["command"]).returncode == 0
        if "httpGet" in probe:
            return self.get(probe["httpGet"]["port"], probe["httpGet"]["path"]) is not None
        connect = f"exec 3<>/dev/tcp/{self.address}/{self.ports[probe['tcpSocket']['port']]}"
        return run([*self._node.network.enter, "bash", "-c", connect]).returncode == 0

    def get(self, port: str, path: str) -> str | None:
        """From the node."""
        url = f"http://{self.address}:{self.ports[port]}{path}"
        got = run([*self._node.network.enter, "curl", "--silent", "--fail", "--max-time", 2, url])
        return got.stdout if got.returncode == 0 else None

    def exec(self, *command: object) -> subprocess.CompletedProcess[str]:
        enter = ["nsenter", "--target", self._first_process(), "--mount", "--pid", "--net", "--root", "--wd"]
        return run([*enter, *self._as_user(self._variables(self.container)), *command])

    def must(self, *command: object) -> str:
        ran = self.exec(*command)
        assert ran.returncode == 0, ran.stdout
        return ran.stdout

    def stop(self) -> None:
        if self._process and self._process.poll() is None and self._is_in_its_root():
            hook = self._to_run[0].get("lifecycle", {}).get("preStop")
            if hook:
                said = self.exec(*hook["exec"]["command"]).stdout
                with self.log.open("a") as log:
                    log.write(f"preStop: {said}\n")
            if first := self._first_process():
                os.kill(first, signal.SIGTERM)
            self.exit_codes.append(self._process.wait(self.spec.get("terminationGracePeriodSeconds", 30)))
        self.kill()

    def kill(self) -> None:
        if self._process:
            # `unshare` then ends once every process of the container has.
            if first := self._first_process():
                os.kill(first, signal.SIGKILL)
            else:
                self._process.kill()
            self._process.wait()
        if self._network is not self._node.network:
            self._network.close()

    def _first_process(self) -> int | None:
        if self._process is None or self._process.poll() is not None:
            return None
        children = Path(f"/proc/{self._process.pid}/task/{self._process.pid}/children").read_text()
        return int(children) if children else None

    def _is_in_its_root(self) -> bool:
        try:
            status = Path(f"/proc/{self._first_process()}/status").read_text()
        except OSError:
            return False
        return f"\nUid:\t{self.spec['securityContext']['runAsUser']}\t" in status

    def _start(self, container: Manifest) -> None:
        variables = self._variables(container)
        command = [expand(word, variables) for word in container["command"] + container.get("args", [])]
        mounts = [f"{self.hosts}:/etc/hosts:ro"]
        for mount in container.get("volumeMounts", []):
            mounts += [f"{self._volumes[mount['name']]}:{mount['mountPath']}:{'ro' if mount.get('readOnly') else 'rw'}"]
        (self._home / "root").mkdir(exist_ok=True)
        enter = [*self._network.enter, *NEW_NAMESPACES, "env", f"PATH={IMAGE_PATH}", ROOT / "tests/helm/container"]
        user = self._as_user(variables)
        self._process = spawn([*enter, self._home / "root", DISCO, *mounts, "--", *user, *command], self.log)

    def _as_user(self, variables: dict[str, str]) -> list[str]:
        ids = self.spec["securityContext"]
        user = [f"--reuid={ids['runAsUser']}", f"--regid={ids['runAsGroup']}", f"--groups={ids['fsGroup']}"]
        limits = ["--no-new-privs", "--bounding-set=-all", "--pdeathsig=keep"]
        return ["setpriv", *user, *limits, "env", "-i", *(f"{name}={value}" for name, value in variables.items())]

    def _variables(self, container: Manifest) -> dict[str, str]:
        variables = {"PATH": IMAGE_PATH}
        for source in container.get("envFrom", []):
            secret = self._node.files("Secret", source["secretRef"]["name"])
            variables.update({name: value.decode() for name, value in secret.items()})
        for variable in container.get("env", []):
            if "valueFrom" in variable:
                assert variable["valueFrom"]["fieldRef"]["fieldPath"] == "metadata.name"
                variables[variable["name"]] = self.name
            else:
                variables[variable["name"]] = expand(variable["value"], variables)
        return variables

    def _make_volume(self, volume: Manifest) -> Path:
        folder, group = self._home / f"volume-{volume['name']}", self.spec["securityContext"]["fsGroup"]
        if "persistentVolumeClaim" in volume:
            folder = self._node.claim(volume["persistentVolumeClaim"]["claimName"])
            (folder / "lost+found").mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(exist_ok=True)
        os.chown(folder, 0, group)
        folder.chmod(0o2770)
        if source := volume.get("secret") or volume.get("configMap"):
            kind, name = ("Secret", source["secretName"]) if "secret" in volume else ("ConfigMap", source["name"])
            files = {} if source.get("optional") and not self._node.find(kind, name) else self._node.files(kind, name)
            for item in source.get("items") or [{"key": key, "path": key} for key in files]:
                (folder / item["path"]).write_bytes(files[item["key"]])
                (folder / item["path"]).chmod(source.get("defaultMode", 0o644))
        return folder


class Node:
    """Each pod has a network of its own and a new address, or with `on_loopback` only an address on the node's."""

    def __init__(self, home: Path, namespace: str, on_loopback: bool = False) -> None:
        self.home, self._namespace, self._on_loopback = home, namespace, on_loopback
        self.network = Network(home / "network.log")
        self.network.ip("link add switch type bridge", "address add 10.0.0.1/24 dev switch", "link set switch up")
        self.pods: dict[str, Pod] = {}
        self._objects: list[Manifest] = []
        self._numbers = itertools.count(2)
        self._old_addresses: dict[str, str] = {}

    def apply(self, objects: Iterable[Manifest]) -> None:
        """Runs the pods among these, and stops all others. A pod with another uid is another pod."""
        self._objects = list(objects)
        wanted = {pod["metadata"]["name"]: pod for pod in self._objects if pod["kind"] == "Pod"}
        for name, pod in list(self.pods.items()):
            if name not in wanted or wanted[name]["metadata"]["uid"] != pod.metadata["uid"]:
                self.delete(name)
        for name in sorted(wanted.keys() - self.pods.keys()):
            self.pods[name] = Pod(self, wanted[name], next(self._numbers))
        self._publish_names()
        for pod in self.pods.values():
            pod.sync()
        self._publish_names()

    def delete(self, name: str) -> Pod:
        """The next sync replaces it, if it is still wanted."""
        self.pods[name].stop()
        self._old_addresses[name] = self.pods[name].address
        return self.pods.pop(name)

    def run_until(self, what: str, condition: Callable[[], object]) -> None:
        def holds() -> object:
            self.apply(self._objects)
            if not (found := condition()):
                time.sleep(SYNC_SECONDS)
            return found

        wait_until(f"{what} (the logs are in {self.home})", holds)

    def close(self) -> None:
        for pod in self.pods.values():
            pod.kill()
        self.network.close()

    def claim(self, name: str) -> Path:
        return self.home / "claims" / name

    def lose_claims(self, pattern: str) -> None:
        found = list((self.home / "claims").glob(pattern))
        assert found
        for folder in found:
            shutil.rmtree(folder)

    def find(self, kind: str, name: str) -> list[Manifest]:
        return [it for it in self._objects if (it["kind"], it["metadata"]["name"]) == (kind, name)]

    def files(self, kind: str, name: str) -> dict[str, bytes]:
        [found] = self.find(kind, name)
        decode: Callable[[str], bytes] = base64.b64decode if kind == "Secret" else str.encode
        return {key: decode(value) for key, value in found["data"].items()}

    def connect(self, number: int) -> tuple[str, Network]:
        if self._on_loopback:
            return f"127.0.0.{number}", self.network
        network, link = Network(self.home / "network.log"), f"pod{number}"
        self.network.ip(f"link add {link} type veth peer name eth0 netns {network.holder.pid}")
        self.network.ip(f"link set {link} master switch up")
        network.ip(f"address add 10.0.0.{number}/24 dev eth0", "link set eth0 up")
        return f"10.0.0.{number}", network

    def _publish_names(self) -> None:
        records = [record for it in self._objects if it["kind"] == "Service" for record in self._records_of(it)]
        for pod in self.pods.values():
            own = f"{pod.address} {self._full_name(pod)} {pod.name}"
            others = [record for record in records if record.split()[1] != self._full_name(pod)]
            # In place, since it is mounted, and padded, so that no reader finds it empty.
            with pod.hosts.open("r+") as hosts:
                hosts.write("\n".join(["127.0.0.1 localhost", own, *others, ""]).ljust(4095) + "\n")

    def _full_name(self, pod: Pod) -> str:
        return f"{pod.name}.{pod.spec.get('subdomain', 'none')}.{self._namespace}.svc.cluster.local"

    def _records_of(self, service: Manifest) -> list[str]:
        name, spec = service["metadata"]["name"], service["spec"]
        pods = [pod for pod in self.pods.values() if spec["selector"].items() <= pod.metadata["labels"].items()]
        pods = [pod for pod in pods if pod.is_ready or spec.get("publishNotReadyAddresses")]
        # There is no proxy that could change a port.
        ports = {(port["targetPort"], port["port"]) for port in spec["ports"]}
        pods = [pod for pod in pods if ports <= pod.ports.items()]
        if spec.get("clusterIP") != "None":
            return [f"{pod.address} {name}.{self._namespace}.svc" for pod in pods[:1]]
        return [f"{self._cached(pod)} {self._full_name(pod)}" for pod in pods if pod.spec.get("subdomain") == name]

    def _cached(self, pod: Pod) -> str:
        is_new = time.monotonic() < pod.made_at + DNS_LAG_SECONDS
        return self._old_addresses.get(pod.name, pod.address) if is_new else pod.address
