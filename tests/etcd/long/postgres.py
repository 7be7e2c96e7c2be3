"""A PostgreSQL server that Patroni runs."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from clusters import Endpoints
from scratch import PATIENCE, reserve_address, spawn, wait_until

PATRONI = Path(os.environ["PATRONI_PACKAGES"])
# The shortest lease of the leader that Patroni allows.
TTL = 20
IS_ROOT = os.geteuid() == 0


def programs() -> Path:
    return max(Path("/usr/lib/postgresql").glob("*/bin/postgres")).parent


@contextlib.contextmanager
def shared_home(store: Endpoints) -> Iterator[Path]:
    """PostgreSQL refuses to run as root, and another user may be unable to reach this tree or pytest's folders."""
    with tempfile.TemporaryDirectory(prefix="disco-patroni-") as name:
        home = Path(name)
        shutil.copytree(PATRONI, home / "packages")
        if store.ca:
            shutil.copy(store.ca, home / "ca.pem")
        if IS_ROOT:
            subprocess.run(["chown", "--recursive", "postgres:", home], check=True)
        yield home


class Node:
    def __init__(self, name: str, home: Path, logs: Path, store: Endpoints, user: str, password: str) -> None:
        self.name, self._address, self._data, rest = name, reserve_address(), home / name, reserve_address()
        protocol = store.urls[0].partition("://")[0]
        etcd = {"hosts": [url.partition("://")[2] for url in store.urls], "protocol": protocol}
        settings = {
            "scope": "test",
            "name": name,
            "etcd3": {**etcd, "cacert": str(home / "ca.pem"), "username": user, "password": password},
            "restapi": {"listen": rest, "connect_address": rest},
            "bootstrap": {"dcs": {"ttl": TTL, "loop_wait": 2, "retry_timeout": 9}, "initdb": ["no-sync", "no-locale"]},
            "watchdog": {"mode": "off"},
            "postgresql": {
                "listen": self._address,
                "connect_address": self._address,
                "bin_dir": str(programs()),
                "data_dir": str(self._data),
                "pgpass": str(home / f"{name}.pgpass"),
                "authentication": {"superuser": {"username": "postgres"}, "replication": {"username": "replicator"}},
                "pg_hba": ["host all all 127.0.0.1/32 trust", "host replication all 127.0.0.1/32 trust"],
                "parameters": {"unix_socket_directories": ""},
            },
        }
        file = home / f"{name}.yml"
        file.write_text(json.dumps(settings))
        file.chmod(0o644)
        # If the tests die, SIGTERM has Patroni stop its PostgreSQL too.
        command = ["setpriv", "--pdeathsig=TERM", *["--reuid=postgres", "--regid=postgres", "--clear-groups"] * IS_ROOT]
        command += ["env", "--ignore-environment", f"--chdir={home}", "PATH=/usr/bin", f"PYTHONPATH={home}/packages"]
        self._patroni = spawn([*command, "python3", "-m", "patroni", file], logs / f"{name}.log")

    def sql(self, statement: str) -> str | None:
        """What it prints, or None if it fails."""
        command = [programs() / "psql", "--no-psqlrc", "--tuples-only", "--no-align", "--command", statement]
        command += [f"postgresql://postgres@{self._address}/postgres"]
        ran = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
        return ran.stdout.strip() if ran.returncode == 0 else None

    def is_primary(self) -> bool:
        return self.sql("select pg_is_in_recovery()") == "f"

    def kill(self) -> None:
        """Ends both programs as a crash would, so that nobody gives up the leader's key."""
        if self._patroni.returncode is None:
            self._patroni.kill()
            self._patroni.wait()
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                os.kill(int((self._data / "postmaster.pid").read_text().split()[0]), signal.SIGQUIT)
            wait_until("PostgreSQL to end", lambda: not (self._data / "postmaster.pid").exists())
