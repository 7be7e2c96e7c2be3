"""How far a range has come, and how it goes on after a break.

An ordinary range goes on after its last key. A range that must be one snapshot is read again from its start: if the
keys and versions already delivered are still the same, they are part of the new snapshot too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from xxhash import xxh3_64_intdigest

from . import _proto
from ._errors import RangeChangedError
from ._values import Entry

_CHANGED = "the range broke off and its keys have changed since, so it cannot be one snapshot; read it again"


@dataclass(frozen=True)
class Range:
    prefix: bytes
    start_after: bytes
    limit: int | None
    keys_only: bool


@dataclass
class _Digest:
    entries: int = 0
    hash: int = 0

    def add(self, entries: Sequence[Entry]) -> None:
        self.entries += len(entries)
        for entry in entries:
            self.hash = xxh3_64_intdigest(entry.version.to_bytes(8, "little") + entry.key, self.hash)


class Progress:
    def __init__(self, wanted: Range) -> None:
        self.wanted = wanted
        self.one_snapshot = False
        self.delivered = 0
        self._last_key = wanted.start_after
        self._digest = _Digest()
        # What has been read again since the last break, while that is less than was delivered.
        self._repeated: _Digest | None = None

    def is_full(self) -> bool:
        return self.delivered == self.wanted.limit

    def resume(self) -> _proto.GetRangeRequest:
        """The request that goes on from here, without its namespace and cluster."""
        wanted = self.wanted
        start_after, skipped = (wanted.start_after, 0) if self.one_snapshot else (self._last_key, self.delivered)
        self._repeated = _Digest() if self.one_snapshot and self.delivered else None
        limit = 0 if wanted.limit is None else wanted.limit - skipped
        return _proto.GetRangeRequest(
            prefix=wanted.prefix, start_after=start_after, limit=limit, keys_only=wanted.keys_only
        )

    def advance(self, page: list[Entry]) -> list[Entry]:
        """Returns the entries of `page` that have not been delivered before."""
        if self._repeated is not None:
            known = self.delivered - self._repeated.entries
            self._repeated.add(page[:known])
            page = page[known:]
            if self._repeated == self._digest:
                self._repeated = None
            elif self._repeated.entries == self.delivered:
                raise RangeChangedError(_CHANGED)
        if self.one_snapshot:
            self._digest.add(page)
        if page:
            self.delivered += len(page)
            self._last_key = page[-1].key
        return page

    def finish(self) -> None:
        """Checks that the range may end here."""
        if self._repeated is not None:
            raise RangeChangedError(_CHANGED)
