"""Runs etcd's own command line."""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from clusters import Endpoints
from scratch import PATIENCE, spawn, wait_until


class Background:
    """A command that goes on beside the test."""

    def __init__(self, process: subprocess.Popen[bytes], log: Path) -> None:
        self.process, self._log = process, log

    def lines(self) -> list[str]:
        """Without a last line that is still being written."""
        return self._log.read_text().split("\n")[:-1]

    def wait_for(self, count: int) -> list[str]:
        wait_until(f"{count} lines", lambda: len(self.lines()) >= count or self.process.poll() is not None)
        return self.lines()


class Etcdctl:
    def __init__(self, endpoints: Endpoints, *options: str) -> None:
        self.endpoints = endpoints
        # etcdctl refuses a flag that a variable also sets.
        unset = [f"--unset={name}" for name in os.environ if name.startswith("ETCDCTL_")]
        files = {"cacert": endpoints.ca, "cert": endpoints.certificate, "key": endpoints.key}
        self._command = ["env", *unset, "etcdctl", "--endpoints", ",".join(endpoints.urls), *options]
        self._command += [f"--{flag}={path}" for flag, path in files.items() if path]
        self._command += [f"--dial-timeout={PATIENCE / 2}s", f"--command-timeout={PATIENCE / 2}s"]

    def run(self, *arguments: object, stdin: str = "", timeout: float = PATIENCE) -> subprocess.CompletedProcess[str]:
        command = [*self._command, *map(str, arguments)]
        return subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=timeout)

    def __call__(self, *arguments: object, stdin: str = "") -> list[str]:
        """The lines that a command prints, but for empty ones. It must succeed."""
        ran = self.run(*arguments, stdin=stdin)
        assert ran.returncode == 0, ran.stderr
        return [line for line in ran.stdout.splitlines() if line]

    def json(self, *arguments: object) -> Any:
        return json.loads("".join(self("--write-out=json", *arguments)))

    def refusal(self, *arguments: object, stdin: str = "") -> str:
        """The error of a command that must fail, without the client's own log."""
        ran = self.run(*arguments, stdin=stdin)
        assert ran.returncode != 0, ran.stdout
        return ran.stderr.rpartition("Error: ")[2].strip()

    def put(self, key: str, value: str, *options: object) -> int:
        """Returns the revision."""
        return self.json("put", key, value, *options)["header"]["revision"]

    def grant(self, seconds: int) -> str:
        return self("lease", "grant", seconds)[0].split()[1]

    @contextlib.contextmanager
    def background(self, *arguments: object) -> Iterator[Background]:
        with tempfile.NamedTemporaryFile() as log:
            process = spawn([*self._command, *arguments], Path(log.name))
            try:
                yield Background(process, Path(log.name))
            finally:
                process.kill()
                process.wait()
                print(f"$ etcdctl {' '.join(map(str, arguments))}\n{Path(log.name).read_text()}")
