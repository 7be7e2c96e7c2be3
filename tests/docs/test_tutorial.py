"""Types the commands of the tutorial and the README into a shell, and compares what they print with the page."""

import contextlib
import os
import re
import signal
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest

from scratch import DISCO, ENVIRONMENT, ROOT, reserve_address, spawn, wait_until

END = "-- end of a command --"


def steps() -> list[tuple[str, str]]:
    """Each command, with what it prints."""
    blocks = re.findall(r"```console\n(.*?)```", (ROOT / "docs/use/tutorial.md").read_text(), re.DOTALL)
    return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks), re.MULTILINE)


def three_ports() -> int:
    """The first of three in a row."""
    while True:
        first = int(reserve_address().split(":")[1])
        with contextlib.suppress(OSError, OverflowError):
            reserve_address(first + 1)
            reserve_address(first + 2)
            return first


class Shell:
    """A shell beside `disco dev`. All that it and its background jobs print goes to one screen."""

    def __init__(self, process: "subprocess.Popen[str]", screen: Path) -> None:
        self.process, self.screen, self.seen = process, screen, 0

    def unseen(self) -> str:
        return self.screen.read_text()[self.seen :]

    def type(self, command: str, pattern: str) -> None:
        """Returns once the command has ended, and what has been printed since it began matches."""

        def matches() -> bool:
            before, ended, after = self.unseen().partition(END + "\n")
            # `get` adds its newline only on a terminal.
            return bool(ended and re.fullmatch(pattern, (before + after).rstrip("\n")))

        assert self.process.stdin
        print(f"{command}\necho '{END}'", file=self.process.stdin, flush=True)
        try:
            wait_until(f"the output of `{command}`", matches)
        finally:
            print(f"$ {command}\n{self.unseen()}")
        self.seen += len(self.unseen())


@pytest.fixture
def shell(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[Shell]:
    monkeypatch.chdir(tmp_path)
    port, log, screen = three_ports(), tmp_path / "dev.log", tmp_path / "screen"
    settings = {"PATH": f"{Path(DISCO).parent}:{os.environ['PATH']}", "DISCO_ENDPOINTS": f"127.0.0.1:{port}"}
    with contextlib.ExitStack() as stack:
        dev = spawn([DISCO, "dev", "--port", port], log)
        stack.callback(dev.wait)
        stack.callback(dev.terminate)
        wait_until("the cluster", lambda: "ready on" in log.read_text())
        output, env = stack.enter_context(screen.open("a")), {**ENVIRONMENT, **settings}
        sh = subprocess.Popen(
            ["sh"], env=env, stdin=subprocess.PIPE, stdout=output, stderr=output, text=True, start_new_session=True
        )
        stack.enter_context(sh)
        stack.callback(os.killpg, sh.pid, signal.SIGKILL)
        yield Shell(sh, screen)


def test_the_tutorial_works_as_written(shell: Shell) -> None:
    assert len(steps()) > 10
    for command, expected in steps():
        shell.type(command, re.escape(expected.rstrip("\n")).replace("…", ".+"))


def test_the_readmes_first_commands_work(shell: Shell) -> None:
    block = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    # `disco chaos` takes 30 s, and the tutorial runs a shorter one.
    commands = [line for line in block.splitlines() if not line.startswith("disco chaos")]
    shell.type("set -e", "")
    for command in commands:
        shell.type(command, "(?s).*ready" if command.startswith("disco watch") else "(?s).*")
    wait_until("the watch", lambda: re.search(r"(?s)put\tusers/bob.*expire\tusers/bob", shell.screen.read_text()))
