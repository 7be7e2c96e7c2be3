"""Static checks of the files in deploy/ that no test can run."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from cfnlint.decode import cfn_yaml

from scratch import DISCO, ROOT, disco

TEMPLATE = ROOT / "deploy/aws/cloudformation.yaml"
COMPOSE = ROOT / "deploy/docker/compose.yaml"
TOOLS = Path(sys.executable).parent


def run(*command, stdin=None):
    ran = subprocess.run(command, input=stdin, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert ran.returncode == 0, ran.stdout
    return ran.stdout


@pytest.mark.parametrize("name", ["disco.service", "disco-zookeeper.service"])
def test_systemd_accepts_the_unit(name, tmp_path):
    text = (ROOT / "deploy/systemd" / name).read_text()
    (tmp_path / name).write_text(re.sub(r"ExecStart=\S+", f"ExecStart={DISCO}", text))
    # A key or a value that it does not know is only a warning.
    assert name not in run("systemd-analyze", "verify", tmp_path / name)


def test_cfn_lint_accepts_the_template():
    run(TOOLS / "cfn-lint", TEMPLATE)


def test_shellcheck_accepts_the_user_data():
    server = cfn_yaml.load(str(TEMPLATE))["Resources"]["Fn::ForEach::Zones"][2]["Server${Zone}"]
    script = server["Properties"]["UserData"]["Fn::Base64"]["Fn::Sub"]
    run("shellcheck", "-", stdin=re.sub(r"\$\{[\w:]+\}", "parameter", script))


def test_the_compose_file_fits_its_schema_and_sets_only_variables_that_disco_reads():
    run(TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE)
    known = set(re.findall(r"DISCO_\w+", disco("serve", "--help").stdout + disco("status", "--help").stdout))
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    in_image = re.findall(r"DISCO_\w+", (COMPOSE.parent / "Dockerfile").read_text())
    assert {*services["disco1"]["environment"], *in_image} <= known


def test_the_image_is_given_every_source_file():
    """Docker anchors each pattern at the root, and leaves out all that is under a match."""
    patterns = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#")]
    globs = "|".join(re.escape(line).replace(r"\*\*/", "(.+/)?").replace(r"\*", "[^/]*") for line in patterns)
    sources = [str(path.relative_to(ROOT)) for path in ROOT.glob("*/src/**/*.rs")]
    assert sources and [path for path in sources if re.match(f"({globs})(/|$)", path)] == []
