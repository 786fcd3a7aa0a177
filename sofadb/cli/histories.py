"""A database's documents with open conflicts, fetched with enough history for `sofadb advise`."""

import sys
from collections.abc import AsyncIterator
from itertools import pairwise

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.advice.conflicts import Branched, Conflicted, Kind, Traced
from sofadb.client import Database, paging
from sofadb.errors import NotFound
from sofadb.history.classic import ranked
from sofadb.history.graph import Leaves
from sofadb.history.revision import Revision, generation
from sofadb.jsontext import Object
from sofadb.wire.document import Limits
from sofadb.wire.record import Record, check_record, revisions_of

ANY_SIZE = Limits(document_bytes=sys.maxsize, depth=500)
"""The server has already held its documents to its own limits."""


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
            revision = self._revisions[rev] = await self._fetch(revision) or revision
        return revision if revision and revision.body is not None else None

    async def base_for(self, heads: frozenset[str]) -> Revision | None:
        return None

    async def _fetch(self, bare: Revision) -> Revision | None:
        raise NotImplementedError


class _Line(msgspec.Struct):
    start: int
    ids: list[str]


class _Leaves(_History):
    """A classic document, read by CouchDB's protocol."""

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
        return Branched(doc_id, document)

    async def _fetch(self, bare: Revision) -> Revision | None:
        try:
            return replace(bare, body=_body(await self._database.get(self.id, bare.id)))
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
    """A merging document, read as records."""

    @classmethod
    async def read(cls, database: Database, doc_id: str) -> Conflicted | None:
        found = await _record(database, doc_id)
        if not found or not found[0].conflicts:
            return None
        history = cls(database, doc_id, {each.id: each for each in found})
        return await Traced.of(doc_id, history, found[0])

    async def _fetch(self, bare: Revision) -> Revision | None:
        for whole in await _record(self._database, self.id, [bare.id]):
            if whole.id == bare.id:
                return replace(bare, body=whole.body, conflicts=whole.conflicts)
        return None


async def _record(database: Database, doc_id: str, only: list[str] | None = None) -> list[Revision]:
    text = await database._backend().record(doc_id, only)
    if text == b"null":
        return []
    record = jsontext.parse_as(Record, text, "a record")
    check_record(record)
    return revisions_of(record, ANY_SIZE, 0)
