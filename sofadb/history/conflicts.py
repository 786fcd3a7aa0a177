"""A revision's conflict entries, each encoded apart, so that revisions can share it."""

import hashlib
from collections.abc import Iterable
from functools import cached_property

import msgspec

from sofadb import jsontext
from sofadb.merge.clash import Path
from sofadb.merge.entries import Entry, to_entries, to_losses

DIGEST_BYTES = 16
SMALL_BYTES = 512
"""Entries that come to no more are stored and sent inside each revision, not by their digests."""

_decode = msgspec.json.Decoder(Entry).decode


class Conflicts(tuple[bytes, ...]):
    """Each entry as compact JSON."""

    @classmethod
    def of(cls, entries: Iterable[Entry], *earlier: "Conflicts") -> "Conflicts":
        """An entry that is also in one of the `earlier` takes no new memory."""
        known = {text: text for conflicts in earlier for text in conflicts}
        return cls(known.get(text, text) for text in map(jsontext.encode, entries))

    @property
    def entries(self) -> list[Entry]:
        return list(map(_decode, self))

    @property
    def revs(self) -> list[str]:
        """The losing revisions."""
        return list(map(_rev, self))

    @property
    def json(self) -> bytes:
        return b"[%b]" % b",".join(self)

    @cached_property
    def size(self) -> int:
        """The length of `json`, or 0 if there are none."""
        return sum(map(len, self)) + len(self) + 1 if self else 0

    @cached_property
    def digests(self) -> list[bytes]:
        return [hashlib.sha256(text).digest()[:DIGEST_BYTES] for text in self]

    def mentioning(self, text: bytes) -> list[Entry]:
        """Searching the text spares the other entries from being decoded."""
        return [_decode(entry) for entry in self if text in entry]

    def without(self, revs: frozenset[str]) -> "Conflicts":
        return Conflicts(text for text in self if _rev(text) not in revs) if revs else self

    def without_paths(
        self, revs: frozenset[str], paths: frozenset[Path], body: bytes
    ) -> "Conflicts":
        """Less what `revs` lost at `paths`, for the revision that has this body."""
        losses = {
            rev: [clash for clash in lost if rev not in revs or clash.path not in paths]
            for rev, lost in to_losses(self.entries).items()
        }
        return Conflicts.of(to_entries(losses, jsontext.decode(body)), self)

    def refitted(self, body: bytes) -> "Conflicts":
        """For a revision that has this body, and carries these entries from another."""
        return Conflicts.of(to_entries(to_losses(self.entries), jsontext.decode(body)), self)


NO_CONFLICTS = Conflicts()


def _rev(text: bytes) -> str:
    """Read from the start of an entry, as its patch may be large. An id's quotes are escaped."""
    rev: str = jsontext.decode(text[1 : text.index(b',[{"op"')])
    return rev
