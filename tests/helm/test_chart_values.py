"""What the chart refuses, and what of its result no pod shows by running."""

import json
import re

import pytest
import yaml

from chart import CHART, IMAGE, SECURED, helm, needs_helm, render, template
from scratch import ROOT, disco

pytestmark = needs_helm

VOLUME = f"volume.storageClass=nfs,{SECURED}"


def named(manifests, kind, name):
    [found] = [it for it in manifests if (it["kind"], it["metadata"]["name"]) == (kind, name)]
    return found


def pod_specs(manifests):
    return {
        it["metadata"]["name"]: it["spec"]["template"]["spec"] for it in manifests if "template" in it.get("spec", {})
    }


def variables(spec):
    return {variable["name"]: variable.get("value") for variable in spec["containers"][0]["env"]}


def test_helm_lint_accepts_it():
    linted = helm("lint", "--strict", CHART, "--set", f"{IMAGE},{VOLUME}")
    assert linted.returncode == 0 and "fail" not in linted.stderr, linted.stdout + linted.stderr


@pytest.mark.parametrize(
    "value, cause",
    [
        ("image.repository=", "no image is published"),
        ("image.repository=host:5000/disco:1", "give that in image.tag"),
        ("volume.storageClass=", "exactly one of bucket.url"),
        ("volume.existingClaim=mine", "exactly one of bucket.url"),
        ("bucket.url=s3://bucket", "exactly one of bucket.url"),
        ("bucket.secret=keys", "need bucket.url"),
        ("cache.storageClass=fast", "needs cache.size"),
        ("tls.secret=", "or insecure=true"),
        ("access.secret=", "or insecure=true"),
        ("insecure=true", "set one or the other"),
        ("serviceAccount.create=false,serviceAccount.annotations.role=x", "needs serviceAccount.create"),
        ("memory=15MiB", "from 16MiB to 1024GiB"),
        ("memory=1025GiB", "from 16MiB to 1024GiB"),
        ("init.lease=199ms", "from 200ms to 60s"),
        ("init.lease=61s", "from 200ms to 60s"),
        ("init.revision=2", "this is revision 1"),
        # Each version of Helm words the schema's errors in its own way, and names the value.
        ("replica=5", "replica"),
        ("zookeeper.host=zk:2181", "host"),
        ("replicas=0", "replicas"),
        ("memory=1Gi", "memory"),
        ("init.shards=1025", "shards"),
        ("init.engine=rocksdb", "engine"),
        ("volume.storageClass=,bucket.url=https://bucket", "url"),
        ("volume.storageClass=,bucket.url=s3://bucket,bucket.endpoint=minio:9000", "endpoint"),
        ("zookeeper.replicas=2", "replicas"),
        ("zookeeper.hosts={zk://zk:2181}", "hosts"),
        ("zookeeper.path=disco", "path"),
        ("cache.size=10GiB", "size"),
        ("env.DISCO_MAX_CALLS=5", "DISCO_MAX_CALLS"),
    ],
)
def test_a_bad_value_is_refused_by_name(value, cause):
    refused = template(IMAGE, VOLUME, value)
    assert refused.returncode != 0 and cause in refused.stderr, refused.stderr


@pytest.mark.parametrize("name", ["a.disco", "1-disco", "x" * 37])
def test_a_release_whose_name_would_not_fit_is_refused(name):
    assert "must start with a letter" in template(IMAGE, VOLUME, name=name).stderr


def test_the_schema_knows_every_value_and_the_manual_names_no_other():
    def paths(tree, children):
        return {f"{key}.{rest}".rstrip(".") for key, it in tree.items() for rest in ["", *children(it)]}

    values = yaml.safe_load((CHART / "values.yaml").read_text())
    schema = json.loads((CHART / "values.schema.json").read_text())["properties"]
    known = paths(schema, lambda it: it.get("properties", {}))
    assert known - paths(values, lambda it: it if isinstance(it, dict) else {}) == {"global"}
    manual = (ROOT / "docs/run/kubernetes.md").read_text()
    table = manual.split("\n## Values\n")[1].split("\n## ")[0]
    listed = re.findall(r"`([\w.]+)`", "".join(re.findall(r"^\|(.*?)\|", table, re.MULTILINE)))
    assert len(listed) > 10 and set(listed) <= known


def test_it_sets_only_variables_that_disco_reads():
    known = set(re.findall(r"DISCO_\w+", disco("serve", "--help").stdout + disco("status", "--help").stdout))
    specs = pod_specs(render(VOLUME, "etcd.enabled=true,tls.clientCaSecret=ca"))
    assert {name for name in variables(specs["disco"]) if name.startswith("DISCO_")} <= known


def test_a_role_reaches_every_pod_that_uses_the_bucket():
    role = f"bucket.url=s3://bucket/a,bucket.region=eu-west-1,serviceAccount.annotations.role=disco,{SECURED}"
    installed, stopped = render(role), render(role, "maintenance=true")
    assert named(installed, "ServiceAccount", "disco")["metadata"]["annotations"] == {"role": "disco"}
    specs = pod_specs(installed + stopped)
    for name in ("disco", "disco-init-1", "disco-maintenance"):
        assert specs[name]["serviceAccountName"] == "disco" and "envFrom" not in specs[name]["containers"][0]
        assert {"DISCO_SHARED": "s3://bucket/a", "AWS_REGION": "eu-west-1"}.items() <= variables(specs[name]).items()
        assert not any("persistentVolumeClaim" in volume for volume in specs[name]["volumes"])
    assert "serviceAccountName" not in specs["disco-zookeeper"]


def test_with_an_ensemble_of_yours_it_runs_none():
    manifests = render(VOLUME, "zookeeper.hosts={a:2181,b:2181},zookeeper.path=/x/y,zookeeper.login=false")
    assert not [it for it in manifests if "zookeeper" in it["metadata"]["name"]]
    for spec in pod_specs(manifests).values():
        assert variables(spec)["DISCO_COORDINATOR"] == "zk://a:2181,b:2181/x/y"
        assert "zookeeper.auth" not in json.dumps(spec)


def test_selectors_find_their_own_pods_of_their_own_release():
    everything = "metrics.podMonitor=true,podLabels.team=a"
    manifests, others = render(VOLUME, everything), render(VOLUME, everything, name="other")
    owners = [it for it in manifests + others + render(VOLUME, "maintenance=true") if "template" in it.get("spec", {})]
    labels = {it["metadata"]["name"]: it["spec"]["template"]["metadata"]["labels"] for it in owners}

    def selected(selector):
        return {name for name, has in labels.items() if selector.get("matchLabels", selector).items() <= has.items()}

    selecting = [it for it in manifests if "selector" in it.get("spec", {})]
    assert {it["kind"] for it in selecting} == {"StatefulSet", "Service", "PodDisruptionBudget", "PodMonitor"}
    for it in selecting:
        assert selected(it["spec"]["selector"]) == {it["metadata"]["name"].removesuffix("-servers")}
    members, clients = named(manifests, "NetworkPolicy", "disco-zookeeper")["spec"]["ingress"]
    assert selected(members["from"][0]["podSelector"]) == {"disco-zookeeper"}
    assert selected(clients["from"][0]["podSelector"]) == {name for name in labels if name.startswith("disco")}
    assert clients["ports"] == [{"port": 2181}]


def test_the_grace_period_outlasts_the_drain_and_the_hand_over():
    spec = pod_specs(render(VOLUME, "stop.drainSeconds=600,stop.lingerSeconds=20"))["disco"]
    assert spec["terminationGracePeriodSeconds"] > 600 + 20 + 30


def test_the_chart_has_the_version_of_the_binary():
    assert disco("--version").stdout.split()[1] == yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"]
