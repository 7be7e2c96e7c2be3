"""Renders the chart, and makes the pods that Kubernetes' controllers would make of the result."""

from __future__ import annotations

import base64
import json
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest
import yaml

from node import Manifest
from scratch import PATIENCE, ROOT

CHART = ROOT / "deploy/helm/disco"
NAMESPACE = "disco"
IMAGE = "image.repository=registry.example.org/disco"
SECURED = "tls.secret=disco-tls,access.secret=disco-access"

needs_helm = pytest.mark.skipif(not shutil.which("helm"), reason="needs helm, which tests/run installs with micromamba")


def helm(*arguments: object) -> subprocess.CompletedProcess[str]:
    # Rendering needs no cluster, and must not read about the developer's.
    command = ["helm", "--kubeconfig", "/dev/null", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)


def template(*values: str, name: str = "disco") -> subprocess.CompletedProcess[str]:
    """Each value is an argument of --set, or an option."""
    options = [value if value.startswith("--") else f"--set={value}" for value in values]
    return helm("template", name, CHART, "--namespace", NAMESPACE, *options)


def render(*values: str, name: str = "disco") -> list[Manifest]:
    rendered = template(IMAGE, *values, name=name)
    assert rendered.returncode == 0, rendered.stderr
    return [manifest for manifest in yaml.safe_load_all(rendered.stdout) if manifest]


def secret(name: str, files: dict[str, Path | str]) -> Manifest:
    texts = {key: value.read_text() if isinstance(value, Path) else value for key, value in files.items()}
    data = {key: base64.b64encode(text.encode()).decode() for key, text in texts.items()}
    return {"kind": "Secret", "metadata": {"name": name}, "data": data}


def with_pods(manifests: list[Manifest]) -> list[Manifest]:
    return [*manifests, *(pod for it in manifests if "template" in it.get("spec", {}) for pod in _pods_of(it))]


def _pods_of(owner: Manifest) -> Iterator[Manifest]:
    template = owner["spec"]["template"]
    for number in range(owner["spec"].get("replicas", 1)):
        name, spec = owner["metadata"]["name"], template["spec"]
        if owner["kind"] == "StatefulSet":
            name = f"{name}-{number}"
            claims = [claim["metadata"]["name"] for claim in owner["spec"].get("volumeClaimTemplates", [])]
            volumes = [{"name": it, "persistentVolumeClaim": {"claimName": f"{it}-{name}"}} for it in claims]
            spec = {**spec, "subdomain": owner["spec"]["serviceName"], "volumes": spec["volumes"] + volumes}
        metadata = {**template["metadata"], "name": name, "uid": json.dumps(template)}
        yield {"kind": "Pod", "metadata": metadata, "spec": spec}
