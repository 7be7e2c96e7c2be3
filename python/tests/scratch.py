"""Real ZooKeeper and DISCO processes, which end with the tests."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
DISCO = os.environ.get("DISCO_BINARY", str(ROOT / "target" / "debug" / "disco"))
PATIENCE = 60.0
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("DISCO_")}

_reserved: list[socket.socket] = []


def reserve_address(port: int = 0) -> str:
    """An address that refuses connections until one of our servers listens there, and that nobody else is given."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", port))
    _reserved.append(holder)
    return f"127.0.0.1:{holder.getsockname()[1]}"


def wait_until(what: str, condition: Callable[[], object]) -> None:
    end = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < end, f"waited {PATIENCE} s for {what}"
        time.sleep(0.02)


def disco(*arguments: object) -> subprocess.CompletedProcess[str]:
    command = [DISCO, *map(str, arguments)]
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=PATIENCE)


def python(script: str, *arguments: object, cwd: Path | None = None) -> str:
    """Runs a script in a new interpreter, which must end well and quietly. Returns what it printed."""
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    ran = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=PATIENCE)
    assert (ran.returncode, ran.stderr) == (0, ""), ran.stderr
    return ran.stdout


@contextlib.contextmanager
def running(script: str, *arguments: object) -> Iterator[subprocess.Popen[str]]:
    """Runs a script beside the test, with pipes for its input and output, and kills it at the end."""
    command = [sys.executable, "-uc", textwrap.dedent(script), *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def spawn(command: Sequence[object], log: Path) -> subprocess.Popen[bytes]:
    with log.open("ab") as output:
        tied = ["setpriv", "--pdeathsig", "KILL", *map(str, command)]
        return subprocess.Popen(tied, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=output, stderr=output)


class ZooKeeper:
    def __init__(self, home: Path) -> None:
        self.address = reserve_address()
        host, port = self.address.split(":")
        settings = [f"dataDir={home}", f"clientPortAddress={host}", f"clientPort={port}", "admin.enableServer=false"]
        (home / "zoo.cfg").write_text("\n".join(settings))
        jars = os.environ.get("ZOOKEEPER_CLASSPATH", "/usr/share/java/zookeeper.jar")
        java = ["java", "-Xmx128m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-cp", jars]
        self.process = spawn(
            [*java, "org.apache.zookeeper.server.quorum.QuorumPeerMain", home / "zoo.cfg"], home / "log"
        )
        wait_until("ZooKeeper", lambda: self._answers((host, int(port))))

    @staticmethod
    def _answers(address: tuple[str, int]) -> bool:
        try:
            with socket.create_connection(address, timeout=1) as connection:
                connection.sendall(b"srvr")
                return b"Mode:" in connection.makefile("rb").read()
        except OSError:
            return False


class Cluster:
    def __init__(
        self,
        zookeeper: ZooKeeper,
        home: Path,
        addresses: Sequence[str],
        serve_options: Sequence[object] = (),
        client_options: Sequence[object] = (),
    ) -> None:
        self.home, self.addresses, self.endpoints = home, list(addresses), ",".join(addresses)
        self.servers: dict[str, subprocess.Popen[bytes]] = {}
        self._where = ["--coordinator", f"zk://{zookeeper.address}/{home.name}", "--shared", home / "shared"]
        self._serve_options, self._client_options = serve_options, client_options
        (home / "shared").mkdir()
        made = disco("init", *self._where, "--shards", 6)
        assert made.returncode == 0, made.stderr
        for address in addresses:
            self.start(address)
        self.settle()

    def start(self, address: str) -> None:
        place = ["--local", self.home / address, "--listen", address]
        command = [DISCO, "serve", *self._where, *place, *self._serve_options]
        self.servers[address] = spawn(command, self.home / f"{address}.log")

    def settle(self) -> None:
        def is_settled() -> bool:
            asked = self.run("status", "--json", "--timeout", "2s")
            status = json.loads(asked.stdout) if asked.returncode == 0 else {"servers": []}
            owners = {server["address"] for server in status["servers"] if server["shards"]}
            return owners == set(self.servers) and status["healthy"] and not status["shards_moving"]

        wait_until(f"every server to have its shards (the logs are in {self.home})", is_settled)

    def run(self, *arguments: object) -> subprocess.CompletedProcess[str]:
        return disco("--endpoints", self.endpoints, *self._client_options, *arguments)

    def kill(self, address: str) -> None:
        server = self.servers.pop(address)
        server.kill()
        server.wait()

    def freeze(self, address: str) -> None:
        self.servers[address].send_signal(signal.SIGSTOP)
        os.waitpid(self.servers[address].pid, os.WUNTRACED)

    def kill_all(self) -> None:
        for address in list(self.servers):
            self.kill(address)


def check(*traces: Path) -> Any:
    """The report of `disco check`."""
    checked = disco("check", "--json", *traces)
    assert checked.returncode in (0, 1), checked.stdout + checked.stderr
    return json.loads(checked.stdout)


def lines(trace: Path) -> list[Any]:
    """Without a last line that is still being written."""
    return [json.loads(line) for line in trace.read_text().split("\n")[:-1]]


def records(trace: Path) -> list[Any]:
    return [line for line in lines(trace) if line["op"] != "mark"]
