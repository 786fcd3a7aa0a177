"""A Revision: one state of a document, and where it came from."""

import hashlib
import re
from collections.abc import Iterable

import msgspec

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.history.conflicts import NO_CONFLICTS, Conflicts
from sofadb.jsontext import Object
from sofadb.merge.entries import Entry

MAX_ORIGINS = 32
MAX_NAME_LENGTH = 128
_REV = re.compile(r"[1-9][0-9]{0,17}-[^\x00-\x1f\x7f\ud800-\udfff]{1,200}")

Newness = tuple[int, float, int, tuple[int, str]]
"""Orders revisions by their node's priority, their `time_field`, their timestamp, and their id."""


class BareRevision(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The first fields of a Revision, which are all that a plain read needs to decode."""

    id: str
    parents: tuple[str, ...]
    body: bytes | None
    """The data as compact JSON. None if it was pruned, or never sent here."""
    conflicts: Conflicts = NO_CONFLICTS
    deleted: bool = False


class Revision(BareRevision, frozen=True, gc=False):
    """Stored field by field, in this order: add new fields last, with a default."""

    life: int = 0
    roots: dict[str, int] = {}
    """The first revisions that this one descends from, each with how many lives have ended."""
    node: str = ""
    timestamp: int = 0
    origin: str = ""
    tick: int = 0
    vector: dict[str, int] = {}
    """For each origin, the tick up to which this revision holds all of that origin's edits."""
    join: bool = False
    stale: bool = False
    """A client's own, unmerged revision. It was never the top, so its vector omits its tick."""
    key: str = ""
    """A digest of the idempotency key that it was written with."""
    partial: bool = False
    """It came in a bare list of revisions, so some of its parents may be unknown."""
    user: str = ""
    """Who was logged in when it was written, or when their device pushed it."""

    @property
    def data(self) -> Object:
        assert self.body is not None, f"the body of {self.id} is gone"
        data: Object = jsontext.decode(self.body)
        return data

    @property
    def entries(self) -> list[Entry]:
        return self.conflicts.entries

    @property
    def size(self) -> int:
        return len(self.body or b"") + (self.conflicts.size if self.conflicts else 0)

    @property
    def heads(self) -> tuple[str, ...]:
        """Its newest edits."""
        return self.parents if self.join else (self.id,)

    @property
    def reach(self) -> dict[str, int]:
        """Its vector with its own tick: what any top that holds this revision holds."""
        return highest([self.vector, {self.origin: self.tick}]) if self.origin else self.vector

    def is_within(self, vector: dict[str, int]) -> bool:
        return bool(self.origin) and vector.get(self.origin, 0) >= self.tick

    def vouches_for(self, edit: "Revision") -> bool:
        """A vector may reach an edit that it never held, if that one's document was purged."""
        return edit.is_within(self.vector) and not self.roots.keys().isdisjoint(edit.roots)


def check_rev(rev: object) -> str:
    if type(rev) is not str or not _REV.fullmatch(rev):
        reason = f"invalid rev {rev!r:.80}: a revision id looks like 2-9f3a"
        couchdb_takes_it = type(rev) is str and re.match("[0-9]+-", rev)
        raise BadRequest(reason, couchdb=None if couchdb_takes_it else "Invalid rev format")
    return rev


def check_revs(revs: list[str]) -> list[str]:
    return revs if all(map(_REV.fullmatch, revs)) else list(map(check_rev, revs))


def generation(rev: str) -> int:
    return int(rev.partition("-")[0])


def rev_order(rev: str) -> tuple[int, str]:
    """Sorts revision ids as CouchDB does: 10-a is greater than 9-b."""
    return generation(rev), rev


def next_generation(parents: Iterable[str]) -> int:
    return 1 + max([0, *map(generation, parents)])


def prefer(winner: Revision, loser: Revision, node: str, now: int) -> Revision:
    """An edit that holds both, and has the winner's content. Whoever makes it, it has one id."""
    parents = winner.id, loser.id
    name = hashlib.sha256(" ".join(parents).encode()).hexdigest()[:32]
    return Revision(
        f"{next_generation(parents)}-{name}",
        parents,
        winner.body,
        winner.conflicts,
        winner.deleted,
        node=node,
        timestamp=max(now, winner.timestamp + 1, loser.timestamp + 1),
    )


def highest(tables: Iterable[dict[str, int]]) -> dict[str, int]:
    """Each key's greatest value."""
    merged: dict[str, int] = {}
    for table in tables:
        for key, value in table.items():
            if value > merged.get(key, -1):
                merged[key] = value
    return merged


def bounded_vector(vector: dict[str, int]) -> dict[str, int]:
    """Drop the oldest origins. Ticks follow the wall clock, so those have the lowest."""
    if len(vector) <= MAX_ORIGINS:
        return vector
    return dict(sorted(vector.items(), key=lambda item: (item[1], item[0]))[-MAX_ORIGINS:])
