"""The file of a trace, with the marks that say how far it is complete."""

from __future__ import annotations

import json
import os
import threading
import time
from typing import NamedTuple

from ._settings import FilePath

Record = dict[str, object]

# A follower judges nothing past the last mark, so an idle trace gets them too.
_MARK_INTERVAL_SECONDS = 0.5
_FORMAT = 1


class Call(NamedTuple):
    start: int
    may_write: bool


class TraceFile:
    """Writes each record before its call returns, so a process that is killed loses only its calls in flight."""

    def __init__(self, path: FilePath) -> None:
        self._file = open(path, "wb", buffering=0)  # noqa: SIM115
        self._process = os.getpid()
        # The garbage collector may end an abandoned range, and so record it, while its thread holds this.
        self._lock = threading.RLock()
        self._error: OSError | None = None
        self._lines = 0
        self._in_flight: list[Call] = []
        self._mark()
        threading.Thread(target=self._keep_marking, name="disco-trace", daemon=True).start()

    def begin(self, *, may_write: bool) -> Call:
        """No mark passes the call's start until it is given to `end`."""
        if self._is_inherited():
            return Call(time.monotonic_ns(), may_write)
        with self._lock:
            call = Call(time.monotonic_ns(), may_write)
            self._in_flight.append(call)
        return call

    def end(self, call: Call, record: Record | None) -> None:
        if self._is_inherited():
            return
        with self._lock:
            if record is not None:
                self._write(record)
            self._in_flight.remove(call)

    def finish(self) -> None:
        """The calls that are still in flight will never be recorded, so they count as dropped."""
        if self._is_inherited():
            return
        with self._lock:
            if lost := self._in_flight.copy():
                writes = sum(call.may_write for call in lost)
                self._write({"op": "dropped", "count": len(lost), "writes": writes, "start": min(lost).start})
            self._write({"op": "mark", "start": time.monotonic_ns(), "line": self._lines + 1, "last": True})
            self._file.close()

    def close(self) -> None:
        """Raises the error that stopped the recording, which must not fail a call that was done."""
        with self._lock:
            self.finish()
            error, self._error = self._error, None
        if error is not None:
            raise OSError(error.errno, f"cannot write the trace: {error.strerror}", os.fspath(self._file.name))

    def _is_inherited(self) -> bool:
        """After a fork the file is the parent's, and the lock may be held for ever."""
        return os.getpid() != self._process

    def _keep_marking(self) -> None:
        while not self._file.closed:
            time.sleep(_MARK_INTERVAL_SECONDS)
            self._mark()

    def _mark(self) -> None:
        with self._lock:
            oldest = min(self._in_flight, default=None)
            start = time.monotonic_ns() if oldest is None else oldest.start
            mark: Record = {"op": "mark", "start": start, "line": self._lines + 1}
            self._write(mark if self._lines else {**mark, "format": _FORMAT})

    def _write(self, record: Record) -> None:
        line = json.dumps(record, separators=(",", ":")).encode() + b"\n"
        try:
            # Nothing is written after an error, which may have left half a line.
            while line and self._error is None and not self._file.closed:
                line = line[self._file.write(line) :]
        except OSError as error:
            self._error = error
        self._lines += 1
