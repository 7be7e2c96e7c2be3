"""Runs the commands of "Three VMs" in docs/run/deploy.md."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from scratch import DISCO, ROOT

# Run after the guide, in its shell.
AFTERWARDS = """
echo "status: $(disco status --json | tr -d '\\n')"
[ "$(disco get greeting)" = hello ]
DISCO_TOKEN_FILE= disco get greeting && exit 1
DISCO_TOKEN_FILE=secrets/app.token disco namespace create refused && exit 1
ssh 10.0.0.2 setpriv --reuid nobody --regid nogroup --clear-groups cat /etc/disco/server.key && exit 1
ssh 10.0.0.2 'test -z "$(find /etc/disco /srv -name ca.key)" && test ! -e 10.0.0.2'
ssh 10.0.0.2 deploy/install-zookeeper 10.0.0.2 10.0.0.2 10.0.0.1 10.0.0.3 && exit 1
ssh 10.0.0.2 "mount -t tmpfs cache /var/cache && deploy/install-zookeeper 10.0.0.2 $hosts 2>&1 && umount /var/cache" |
    sed 's/^/apart: /'
scp -r secrets/10.0.0.2 10.0.0.2:
ssh 10.0.0.2 deploy/install --binary disco --secrets 10.0.0.2 --address 10.0.0.2 --coordinator "$coordinator" \
    --shared /var/tmp --init && exit 1

ssh 10.0.0.1 'kill -9 $(cat /run/disco.pid /run/disco-zookeeper.pid)'
disco put greeting again --timeout 60s
"""


def guide() -> str:
    section = (ROOT / "docs/run/deploy.md").read_text().split("\n## Three VMs\n")[1].split("\n## ")[0]
    return "".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL))


def test_the_readme_repeats_the_guide():
    section = (ROOT / "README.md").read_text().split("\n## A real cluster\n")[1]
    commands = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1].splitlines()
    assert len(commands) > 10 and commands == guide().splitlines()[: len(commands)]


def can_make_machines() -> bool:
    probe = ["unshare", "--net", "--mount", "--pid", "--fork", "true"]
    return os.geteuid() == 0 and subprocess.run(probe, capture_output=True).returncode == 0


@pytest.mark.skipif(not can_make_machines(), reason="needs root, and namespaces")
def test_the_vm_guide_works_as_written(tmp_path):
    machines = [ROOT / "tests/deploy/machines", tmp_path, DISCO, Path(sys.executable).resolve(), sys.prefix]
    ran = subprocess.run(machines, input=guide() + AFTERWARDS, capture_output=True, text=True, timeout=600)
    print(ran.stdout, ran.stderr)
    assert ran.returncode == 0
    assert "b'hello'" in ran.stdout.splitlines()
    status = json.loads(re.search("^status: (.*)", ran.stdout, re.MULTILINE)[1])
    assert sorted(server["address"] for server in status["servers"]) == [
        f"10.0.0.{number}:7400" for number in (1, 2, 3)
    ]
    assert ran.stderr.count("shares a disk") == 3
    assert "apart: ZooKeeper member 2" in ran.stdout and "shares a disk" not in ran.stdout
    for refusal in ("server.key: Permission denied", "keep the order", "on this machine's own disk"):
        assert refusal in ran.stderr
