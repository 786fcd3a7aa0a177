"""A database's documents with open conflicts, each with enough history to be merged again here."""

import sys
from collections.abc import AsyncIterator
from itertools import pairwise
from typing import Literal, Protocol, TypeAlias

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.client import Database, paging
from sofadb.errors import NotFound
from sofadb.history.classic import merge_leaves, ranked
from sofadb.history.conflicts import NO_CONFLICTS
from sofadb.history.fold import Fold
from sofadb.history.graph import Leaves
from sofadb.history.merger import Merger
from sofadb.history.revision import Revision, generation
from sofadb.jsontext import Object
from sofadb.merge.clash import Path
from sofadb.merge.entries import Entry, to_losses
from sofadb.wire.document import Limits
from sofadb.wire.record import Record, check_record, revisions_of

ANY_SIZE = Limits(document_bytes=sys.maxsize, depth=500)
"""The server has already held its documents to its own limits."""

Kind: TypeAlias = Literal["merging", "classic", "couchdb"]
Clashes: TypeAlias = set[Path]
NO_BASE: Path = ()
"""Stands for all that differs without a base: only one side may have changed it."""


class Conflicted(Protocol):
    id: str
    entries: list[Entry] | None
    """None in a classic database, where nothing has been merged yet."""

    async def merge(self, merger: Merger) -> Clashes:
        """What would clash under this merger's policy."""


def clashes_in(entries: list[Entry]) -> Clashes:
    return {
        NO_BASE if clash.reason == "no_base" else clash.path
        for clashes in to_losses(entries).values()
        for clash in clashes
    }


async def conflicted(database: Database, kind: Kind) -> AsyncIterator[Conflicted]:
    read = _Entries.read if kind == "merging" else _Leaves.read
    backend, scan = database._backend(), kind == "couchdb"
    pages = paging.by_id(lambda at, n: backend.conflict_ids(at, n, scan), lambda row: row[0], None)
    async for page in pages:
        for doc_id, has_conflicts in page:
            # It may have been resolved or purged since it was listed.
            if has_conflicts and (document := await read(database, doc_id)):
                yield document


class _History:
    """One document's revisions. Their bodies are fetched as a merge asks for them."""

    def __init__(self, database: Database, doc_id: str, revisions: dict[str, Revision]) -> None:
        self.id = doc_id
        self._database = database
        self._revisions = revisions
        self._asked: set[str] = set()

    async def get(self, rev: str) -> Revision | None:
        return self._revisions.get(rev)

    async def with_body(self, rev: str) -> Revision | None:
        revision = self._revisions.get(rev)
        if revision and revision.body is None and rev not in self._asked:
            self._asked.add(rev)
            revision = self._revisions[rev] = replace(revision, body=await self._fetch(rev))
        return revision if revision and revision.body is not None else None

    async def base_for(self, heads: frozenset[str]) -> Revision | None:
        return None

    async def _fetch(self, rev: str) -> bytes | None:
        raise NotImplementedError


class _Line(msgspec.Struct):
    start: int
    ids: list[str]


class _Leaves(_History):
    """A classic document, read by CouchDB's protocol and merged as a switch would merge it."""

    entries: list[Entry] | None = None
    top: Revision | None = None
    others: Leaves = ()
    revs_limit = 0

    @classmethod
    async def read(cls, database: Database, doc_id: str) -> Conflicted | None:
        try:
            docs = await database._backend().leaves(doc_id)
        except NotFound:
            return None
        leaves = {doc["_rev"]: bool(doc.get("_deleted")) for doc in docs}
        if list(leaves.values()).count(False) < 2:
            return None
        revisions = _linked([msgspec.convert(doc["_revisions"], _Line) for doc in docs])
        for doc in docs:
            rev = doc["_rev"]
            revisions[rev] = replace(revisions[rev], body=_body(doc), deleted=leaves[rev])
        document, order = cls(database, doc_id, revisions), ranked(leaves)
        document.top, document.others = revisions[order[0][0]], order[1:]
        return document

    async def merge(self, merger: Merger) -> Clashes:
        decision, _ = await merge_leaves(self, merger)
        return clashes_in(decision.top.entries)

    async def _fetch(self, rev: str) -> bytes | None:
        try:
            return _body(await self._database.get(self.id, rev))
        except NotFound:
            return None


def _linked(lines: list[_Line]) -> dict[str, Revision]:
    """One tree, without bodies, from the line of each leaf."""
    parents: dict[str, str | None] = {}
    for line in lines:
        revs = [f"{line.start - back}-{token}" for back, token in enumerate(line.ids)]
        parents |= pairwise(revs)
        parents.setdefault(revs[-1], None)
    revisions: dict[str, Revision] = {}
    for rev in sorted(parents, key=generation):
        if parent := parents[rev]:
            revisions[rev] = Revision(rev, (parent,), None, roots=revisions[parent].roots)
        else:
            revisions[rev] = Revision(rev, (), None, roots={rev: 0})
    return revisions


def _body(doc: Object) -> bytes:
    kept = {key: doc[key] for key in doc if not key.startswith("_") or key == "_attachments"}
    return jsontext.encode(kept)


class _Entries(_History):
    """A merging document. The merges that made its entries are found in its history."""

    def __init__(self, database: Database, doc_id: str, found: list[Revision]) -> None:
        # Without the entries that they carry, a merge of these shows only its own clashes.
        bare = {each.id: replace(each, conflicts=NO_CONFLICTS) for each in found}
        super().__init__(database, doc_id, bare)
        self.entries: list[Entry] | None = found[0].entries
        self._losses = {each.id: _losses_of(each) for each in found}
        self._origins: list[list[Revision]] = []
        """The parents of each of those merges."""
        self._untraced = set(self._losses[found[0].id])

    @classmethod
    async def read(cls, database: Database, doc_id: str) -> Conflicted | None:
        found = await _record(database, doc_id)
        if not found or not found[0].conflicts:
            return None
        document = cls(database, doc_id, found)
        await document._trace()
        return document

    async def merge(self, merger: Merger) -> Clashes:
        found = {NO_BASE} if self._untraced else set()
        for heads in self._origins:
            # Finding who wrote a value is many requests, and between two it only picks the winner.
            folded = await Fold(self, merger, by_writer=len(heads) > 2).of(heads)
            found |= clashes_in(folded.revision.entries)
        return found

    async def _trace(self) -> None:
        """An entry comes from the merge that has it while none of its parents does."""
        losers = {rev for rev, _ in self._untraced}
        below: dict[str, set[str]] = {rev: {rev} for rev in losers}
        for rev in sorted(self._revisions, key=generation):
            parents = self._revisions[rev].parents
            held = below[rev] = below.get(rev, set()).union(*(below.get(p, ()) for p in parents))
            wanted = {loss for loss in self._untraced if loss[0] in held}
            if len(parents) < 2 or not wanted or not await self.with_body(rev):
                continue
            if made := wanted & self._losses[rev]:
                heads = [head for parent in parents if (head := await self.with_body(parent))]
                made = made.difference(*(self._losses[head.id] for head in heads))
                if made and len(heads) == len(parents):
                    self._origins.append(heads)
                    self._untraced -= made

    async def _fetch(self, rev: str) -> bytes | None:
        for revision in await _record(self._database, self.id, [rev]):
            if revision.id == rev:
                self._losses[rev] = _losses_of(revision)
                return revision.body
        return None


def _losses_of(revision: Revision) -> set[tuple[str, Path]]:
    losses = to_losses(revision.entries)
    return {(rev, clash.path) for rev, clashes in losses.items() for clash in clashes}


async def _record(database: Database, doc_id: str, only: list[str] | None = None) -> list[Revision]:
    text = await database._backend().record(doc_id, only)
    if text == b"null":
        return []
    record = jsontext.parse_as(Record, text, "a record")
    check_record(record)
    return revisions_of(record, ANY_SIZE, 0)
