"""Runs the pods that a real control plane asks for, and reports how they are."""

from __future__ import annotations

import datetime
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from chart import NAMESPACE
from control_plane import PROGRAMS, ApiServer
from node import SYNC_SECONDS, Manifest, Node, Pod
from scratch import ENVIRONMENT, ROOT, spawn

CORE = f"/api/v1/namespaces/{NAMESPACE}"
CONTROLLERS = "statefulset,job,deployment,replicaset,disruption,garbagecollector,serviceaccount"
# As long as Helm waits.
PATIENCE = 300.0


class Kubelet:
    def __init__(self, api: ApiServer, home: Path) -> None:
        self._api, self._home, self.node = api, home, Node(home, NAMESPACE)
        config = home / "kubeconfig"
        config.touch(0o600)
        config.write_text(api.kubectl("config", "view", "--raw"))
        path = f"{PROGRAMS}:{ENVIRONMENT['PATH']}"
        self._variables = [f"PATH={path}", f"HOME={home}", f"KUBECONFIG={config}"]
        manager = [PROGRAMS / "kube-controller-manager", f"--kubeconfig={config}", f"--controllers={CONTROLLERS}"]
        self._manager = spawn([*manager, "--secure-port=0", "--leader-elect=false"], home / "controllers.log")
        (home / "deploy").symlink_to(ROOT / "deploy")
        self._reported: dict[str, tuple[str, bool]] = {}
        # Called after every sync.
        self.check: Callable[[], None] = lambda: None

    def close(self) -> None:
        self._manager.kill()
        self._manager.wait()
        self.node.close()

    def shell(self, script: str) -> subprocess.CompletedProcess[str]:
        """Runs commands of an operator, and the pods meanwhile."""
        log = self._home / "shell.log"
        log.write_text("")
        shell = spawn(["env", "-i", "-C", self._home, *self._variables, "sh", "-ec", script], log)
        try:
            self.run_until(script, lambda: shell.poll() is not None)
        finally:
            shell.kill()
            print(script, log.read_text(), sep="\n")
        return subprocess.CompletedProcess(script, shell.wait(), log.read_text())

    def must(self, script: str) -> str:
        ran = self.shell(script)
        assert ran.returncode == 0, ran.stdout
        return ran.stdout

    def run_until(self, what: str, condition: Callable[[], object]) -> None:
        end = time.monotonic() + PATIENCE
        while True:
            self._sync()
            self.check()
            if condition():
                return
            assert time.monotonic() < end, f"waited {PATIENCE} s for {what} (the logs are in {self._home})"
            time.sleep(SYNC_SECONDS)

    def _list(self, kind: str) -> list[Manifest]:
        found = self._api.get(f"{CORE}/{kind.lower()}s")["items"]
        return [{**it, "kind": kind} for it in found if "deletionTimestamp" not in it["metadata"]]

    def _sync(self) -> None:
        # Pods first, so that all that was made before them is seen.
        self.node.apply([it for kind in ("Pod", "Secret", "ConfigMap", "Service") for it in self._list(kind)])
        for pod in self.node.pods.values():
            self._report(pod)
        for claim in self._list("PersistentVolumeClaim"):
            if claim["status"]["phase"] != "Bound":
                path = f"{CORE}/persistentvolumeclaims/{claim['metadata']['name']}/status"
                self._api.call("PATCH", path, {"status": {"phase": "Bound"}})

    def _report(self, pod: Pod) -> None:
        phase = "Running" if not pod.has_ended else "Failed" if pod.exit_codes[-1] else "Succeeded"
        if self._reported.get(pod.metadata["uid"]) != (phase, pod.is_ready):
            self._reported[pod.metadata["uid"]] = (phase, pod.is_ready)
            now = datetime.datetime.now(datetime.timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")
            ready = {"type": "Ready", "status": str(pod.is_ready), "lastTransitionTime": now}
            # The uid keeps this from a later pod of the same name.
            report = {"metadata": {"uid": pod.metadata["uid"]}, "status": {"phase": phase, "conditions": [ready]}}
            self._api.call("PATCH", f"{CORE}/pods/{pod.name}/status", report)
