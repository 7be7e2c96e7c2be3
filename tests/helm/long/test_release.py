"""The life of a release on a real API server and its controllers, with the commands of docs/run/kubernetes.md."""

import contextlib
import json
import re
import shlex

import pytest

from chart import CHART, IMAGE, SECURED
from clusters import dev_cluster
from control_plane import ApiServer
from kubelet import CORE, Kubelet
from scratch import ROOT

MANUAL = (ROOT / "docs/run/kubernetes.md").read_text()
_BUILD, INSTALL, USE, RECOVER = re.findall(r"```sh\n(.*?)```", MANUAL, re.DOTALL)
[BUCKET] = re.findall(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)

HELM = "helm -n disco"
UPGRADE = f"{HELM} upgrade disco {CHART} --reuse-values"
SMALL = f"{IMAGE},volume.storageClass=nfs,insecure=true,replicas=1,zookeeper.replicas=1"
INSTALL_SMALL = f"{HELM} install disco {CHART} --set {SMALL},dnsSeconds=0,stop.lingerSeconds=0"
RESTRICTED = {
    "apiVersion": "apiserver.config.k8s.io/v1",
    "kind": "AdmissionConfiguration",
    "plugins": [
        {
            "name": "PodSecurity",
            "configuration": {
                "apiVersion": "pod-security.admission.config.k8s.io/v1",
                "kind": "PodSecurityConfiguration",
                "defaults": {"enforce": "restricted", "warn": "restricted"},
            },
        }
    ],
}


@pytest.fixture
def api(tmp_path_factory):
    home = tmp_path_factory.mktemp("api")
    (home / "admission.json").write_text(json.dumps(RESTRICTED))
    with dev_cluster(tmp_path_factory.mktemp("store"), servers=1) as (_, store), contextlib.ExitStack() as stack:
        api = ApiServer(home, store, f"--admission-control-config-file={home}/admission.json")
        stack.callback(api.kill)
        api.wait_until_ready()
        yield api


@pytest.fixture
def kubelet(api, tmp_path):
    with contextlib.closing(Kubelet(api, tmp_path)) as kubelet:
        yield kubelet


def pod(kubelet, prefix):
    [found] = [pod for name, pod in kubelet.node.pods.items() if name.startswith(prefix)]
    return found


def follow(kubelet, commands):
    """Runs lines of the manual. There is no kubelet to take `kubectl exec`."""
    for line in commands.splitlines():
        if found := re.fullmatch(r"kubectl -n disco exec (?:deployment/)?(\S+) -- (.*)", line):
            pod(kubelet, found[1]).must(*shlex.split(found[2]))
        else:
            kubelet.must(line)


def greeting(kubelet):
    return kubelet.node.pods["disco-0"].must("disco", "get", "greeting").strip()


def lose(kubelet, claims):
    """With every pod that could have them open."""
    for name in list(kubelet.node.pods):
        if "init" not in name:
            kubelet.node.pods.pop(name).kill()
    kubelet.node.lose_claims(claims)


def wait_for_refusal(kubelet, cause):
    def is_refused():
        server = kubelet.node.pods.get("disco-0")
        return server and server.exit_codes and cause in server.log.read_text()

    kubelet.run_until(cause, is_refused)


def test_the_api_server_accepts_every_form(kubelet, tmp_path):
    (tmp_path / "bucket.yaml").write_text(BUCKET)
    kubelet.must("kubectl create namespace disco")

    def submit(options):
        render = f"{HELM} template {'x' * 36} {CHART} --set {IMAGE} {options} >rendered.yaml"
        return kubelet.shell(
            f"{render}; kubectl -n disco create --dry-run=server --warnings-as-errors -f rendered.yaml"
        )

    extras = "cache.size=1Gi,cache.storageClass=fast,etcd.enabled=true,tls.clientCaSecret=ca,service.type=LoadBalancer"
    extras += ",podLabels.a=b,podAnnotations.c=d,nodeSelector.e=f,tolerations[0].operator=Exists,image.pullSecrets={g}"
    extras += ",extraVolumes[0].name=h,extraVolumeMounts[0].name=h,extraVolumeMounts[0].mountPath=/h"
    extras += ",extraVolumes[0].persistentVolumeClaim.claimName=h,priorityClassName=i,zookeeper.storageClass=j"
    for options in [
        f"--set {SECURED} --values bucket.yaml",
        f"--set {SECURED},bucket.url=s3://a,bucket.secret=b,bucket.endpoint=http://c,zookeeper.hosts={{d:2181}}",
        f"--set '{SECURED},volume.storageClass=nfs,{extras}'",
        "--set insecure=true,volume.existingClaim=a,maintenance=true,serviceAccount.create=false",
    ]:
        assert submit(options).returncode == 0
    as_root = submit("--set insecure=true,volume.existingClaim=a,podSecurityContext.runAsUser=0")
    assert as_root.returncode != 0 and "violate PodSecurity" in as_root.stdout


def test_the_manual_works_as_written(api, kubelet):
    pods = kubelet.node.pods
    kubelet.must(INSTALL)
    follow(kubelet, USE)

    def one_at_a_time():
        assert sum(pods[name].is_ready for name in ("disco-0", "disco-1", "disco-2") if name in pods) >= 2

    old = [pods[f"disco-{number}"] for number in range(3)]
    kubelet.check = one_at_a_time
    kubelet.must(f"{UPGRADE} --wait --set dnsSeconds=2,stop.lingerSeconds=0,etcd.enabled=true")
    kubelet.check = lambda: None
    assert [server.exit_codes[-1] for server in old] == [0, 0, 0] and greeting(kubelet) == "hello"
    assert "must stay 3" in kubelet.shell(f"{UPGRADE} --set zookeeper.replicas=5").stdout

    def evict(name):
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}}
        with api.request("POST", f"{CORE}/pods/{name}/eviction", eviction, timeout=30) as response:
            return response.status

    for name in ("disco", "disco-zookeeper"):
        kubelet.must(f"kubectl -n disco wait pdb/{name} --for=jsonpath={{.status.disruptionsAllowed}}=1 --timeout=2m")
        assert [evict(f"{name}-1"), evict(f"{name}-2")] == [201, 429]

    lose(kubelet, "data-disco-zookeeper-*")
    wait_for_refusal(kubelet, "disco recover")
    follow(kubelet, RECOVER)
    assert greeting(kubelet) == "hello"


def test_only_an_install_creates_a_cluster(api, kubelet):
    pods, marker = kubelet.node.pods, kubelet.node.claim("disco-shared") / "cluster.json"
    kubelet.must(f"kubectl create namespace disco; {INSTALL_SMALL} --wait --wait-for-jobs")
    pods["disco-0"].must("disco", "put", "greeting", "hello")
    kubelet.must(f"{HELM} uninstall disco")
    kubelet.run_until("the pods to go", lambda: not pods)
    assert "deletionTimestamp" not in api.get(f"{CORE}/persistentvolumeclaims/disco-shared")["metadata"]
    kubelet.must(f"{INSTALL_SMALL} --wait --wait-for-jobs")
    assert greeting(kubelet) == "hello"

    lose(kubelet, "*")
    kubelet.must(f"{UPGRADE} --wait-for-jobs --set memory=128MiB")
    kubelet.run_until("the Job to go", lambda: not any("init" in name for name in pods))
    assert "job" not in kubelet.must("kubectl -n disco get jobs --output name")
    kubelet.must(
        f"{HELM} rollback disco 1; kubectl -n disco wait --for=condition=complete job/disco-init-1 --timeout=2m"
    )
    assert "a rollback" in pod(kubelet, "disco-init-1").log.read_text()
    wait_for_refusal(kubelet, "holds no cluster")
    assert not marker.exists()


def test_an_upgrade_can_mend_a_failed_install(kubelet):
    kubelet.must("kubectl create namespace disco")
    assert kubelet.shell(f"{INSTALL_SMALL} --wait --timeout 3s --set 'init.args={{--mode,none}}'").returncode != 0
    kubelet.run_until(
        "the Job to fail", lambda: any(it.has_ended and it.exit_codes == [2] for it in kubelet.node.pods.values())
    )
    kubelet.must(f"{UPGRADE} --wait --set 'init.args={{--mode,locality}},init.revision=2'")
    assert "locality" in kubelet.node.pods["disco-0"].must("disco", "namespace", "list").lower()
    kubelet.must(f"{UPGRADE} --wait")
    assert "job" not in kubelet.must("kubectl -n disco get jobs --output name")
