"""Writes to ConfigMaps that leave a trail, watches of them, and the check of the one against the other."""

from __future__ import annotations

import contextlib
import json
import random
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from control_plane import UNANSWERED, ApiServer
from outages import LONG_PATIENCE, eventually

NAMES = [f"map-{number:02}" for number in range(40)]


def version(item: Any) -> int:
    """An object's resourceVersion, which is the store's revision."""
    return int(item["metadata"]["resourceVersion"])


def by_name(items: list[Any]) -> dict[str, Any]:
    return {item["metadata"]["name"]: (version(item), item["data"]) for item in items}


@contextlib.contextmanager
def repeating(step: Callable[[], None]) -> Iterator[Callable[[str, Callable[[], object]], None]]:
    """Repeats a step on a thread. Gives a way to wait for a condition, which raises what the step has raised."""
    done = threading.Event()

    def repeat() -> None:
        while not done.is_set():
            step()

    with ThreadPoolExecutor(1) as pool:
        task = pool.submit(repeat)
        try:
            yield lambda what, condition: eventually(what, lambda: task.result() if task.done() else condition())
        finally:
            done.set()
        task.result()


class Writer:
    """Creates, updates and deletes. Each write names the version that it replaces, so a missing event leaves a gap."""

    def __init__(self, api: ApiServer, path: str) -> None:
        self._api, self._path, self._random = api, path, random.Random(0)
        self.acknowledged: list[tuple[str, object]] = []
        self._newest = dict.fromkeys(NAMES, 0)

    def step(self) -> None:
        name = self._random.choice(NAMES)
        path = f"{self._path}/{name}"
        status, found = self._api.attempt("GET", path)
        if status == 404:
            self._write("ADDED", "POST", self._path, {"metadata": {"name": name}, "data": {"replaces": "nothing"}})
        elif status is not None:
            assert status == 200 and version(found) >= self._newest[name], f"a stale read: {found}"
            replaces = str(version(found))
            if self._random.random() < 0.8:
                self._write("MODIFIED", "PUT", path, {**found, "data": {"replaces": replaces}})
            elif self._api.attempt("DELETE", path, {"preconditions": {"resourceVersion": replaces}})[0] == 200:
                self.acknowledged.append(("DELETED", found["metadata"]["uid"]))
                self._newest[name] = version(found) + 1

    def _write(self, kind: str, method: str, path: str, item: Any) -> None:
        status, written = self._api.attempt(method, path, item)
        # A write that had no answer may land later, and get in the way of this one.
        assert status in (200, 201, 404, 409, None), written
        if status in (200, 201):
            self.acknowledged.append((kind, version(written)))
            self._newest[item["metadata"]["name"]] = version(written)


class Watcher:
    """Follows a collection as an informer does: when a stream ends, it goes on from the last event."""

    def __init__(self, api: ApiServer, path: str, start: int) -> None:
        self._api, self._path, self.reached = api, path, start
        self.events: list[tuple[str, Any]] = []

    def step(self) -> None:
        # Short streams, so that watches also start from the past, at any moment of a fault.
        query = {"watch": 1, "resourceVersion": self.reached, "timeoutSeconds": 5}
        with (
            contextlib.suppress(*UNANSWERED),
            self._api.request("GET", self._path, None, LONG_PATIENCE, **query) as stream,
        ):
            assert stream.status == 200, stream.read()
            for event in map(json.loads, stream):
                assert event["type"] != "ERROR", event
                self.events.append((event["type"], event["object"]))
                self.reached = version(event["object"])

    def state_at(self, revision: int) -> dict[str, Any]:
        """Replays the events, of a collection that was empty at the start. Each must follow from those before it."""
        present: dict[str, Any] = {}
        last = 0
        for kind, item in self.events:
            if version(item) > revision:
                break
            assert version(item) > last, f"repeated or out of order: {kind} {item}"
            name, last = item["metadata"]["name"], version(item)
            before = present.pop(name, None)
            assert (before is None) == (kind == "ADDED"), f"{kind} {item} after {before}"
            if kind == "DELETED":
                assert item["data"] == before["data"], f"lost an event between {before} and the deletion of {item}"
                continue
            replaced = str(version(before)) if before else "nothing"
            assert item["data"]["replaces"] == replaced, f"lost an event between {before} and {item}"
            present[name] = item
        return by_name(list(present.values()))

    def missed(self, writer: Writer) -> set[tuple[str, object]]:
        seen = {(kind, item["metadata"]["uid"] if kind == "DELETED" else version(item)) for kind, item in self.events}
        return set(writer.acknowledged) - seen
