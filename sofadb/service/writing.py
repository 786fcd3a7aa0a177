"""Writes as callers see them: their ids, their answers, and local documents among them."""

import hashlib
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from typing import Literal

import msgspec
from msgspec.structs import replace

from sofadb.couch.ids import entry_named
from sofadb.database import layout
from sofadb.database.caller import Caller
from sofadb.database.database import Database
from sofadb.database.writing.requests import ClearEntry, Delete, Put, Write
from sofadb.database.writing.write import write_many
from sofadb.errors import Conflict, SofaError
from sofadb.history.graph import Decision
from sofadb.history.revision import Revision
from sofadb.history.write import WriteOptions
from sofadb.scope.scope import Scope
from sofadb.storage.contract import PAGE_ROWS
from sofadb.wire.document import LOCAL, Refusal, SentDocument, flat, local_version


class Written(msgspec.Struct, frozen=True, gc=False):
    id: str
    rev: str
    """The revision of what the caller wrote."""
    status: Literal["ok", "merged"] = "ok"
    top: Revision | None = None
    """None for a local document."""
    conflict_field: str | None = None

    @property
    def doc(self) -> bytes:
        """As it now is, with others' changes if it was merged."""
        assert self.top
        return flat(self.id, self.top, self.conflict_field)


async def write(database: Database, request: Write, caller: Caller) -> Written:
    [outcome] = await write_many(database, [_as_meant(database, request)], caller)
    if isinstance(outcome, Decision):
        return Written(request.id, outcome.rev, outcome.status, outcome.top, database.field.name)
    try:
        if database.is_classic and isinstance(outcome, Conflict):
            await database.turns.space_refusal(request.id)
        raise outcome
    finally:
        # A refusal may hold a large document, and its traceback holds this frame.
        del outcome


def _as_meant(database: Database, request: Write) -> Write:
    """A CouchDB app resolves a conflict by deleting an id from `_conflicts`."""
    if type(request) is Delete or (type(request) is Put and request.doc.deleted):  # noqa: SIM102
        if request.rev and not database.is_classic and (loser := entry_named(request.rev)):
            return ClearEntry(request.id, WriteOptions(resolves=frozenset([loser])))
    return request


async def put_many(
    scope: Scope, docs: Sequence[SentDocument], options: WriteOptions, caller: Caller
) -> AsyncIterator[list[Written | Refusal]]:
    """Each document has its own fate, unless the server is in trouble."""
    database, seen = scope.database, Counter[str]()
    for start in range(0, len(docs), PAGE_ROWS):
        rows: list[Written | Refusal] = []
        requests, local = [], {}
        for index, doc in enumerate(docs[start : start + PAGE_ROWS], start):
            doc_id, own = doc.id or new_id(database, options, index), options
            if doc_id.startswith(LOCAL):
                local[index - start] = await put_local(scope, doc_id, doc)
                continue
            if options.key:
                # A second write to one document in a request is not a retry of the first.
                seen[doc_id] += 1
                if seen[doc_id] > 1:
                    own = replace(options, key=_digest(f"{options.key} {seen[doc_id]}"))
            request = Put(doc_id, own, doc.rev, doc)
            requests.append(_as_meant(database, request) if doc.deleted else request)
        for each, outcome in zip(
            requests, await write_many(database, requests, caller), strict=True
        ):
            if not isinstance(outcome, SofaError):
                rows.append(
                    Written(each.id, outcome.rev, outcome.status, outcome.top, database.field.name)
                )
            elif outcome.status < 500:
                rows.append(Refusal(each.id, None, False, outcome))
            else:
                raise outcome
        for place, written in local.items():
            rows.insert(place, written)
        yield rows


async def put_local(scope: Scope, doc_id: str, doc: SentDocument) -> Written:
    """Replace or delete a local document. As in CouchDB, the last write wins."""
    version = local_version(doc, scope.database.is_classic)
    packed = None if doc.deleted else layout.pack(layout.Local(version, doc.body))
    await scope.database.commit({scope.local(doc_id): packed}, {})
    return Written(doc_id, f"0-{version}")


def idempotency_key(caller: Caller, text: str) -> str:
    """For `WriteOptions.key`. One caller's key never matches another's."""
    return _digest(f"{caller.name}:{text}")


def new_id(database: Database, options: WriteOptions, index: int) -> str:
    """An id for a document sent without one. A retry must arrive at the same id.

    Other ids start with the time, so that new keys lie together and compactions move less.
    """
    if options.key:
        return _digest(f"{options.key} {index}")
    return f"{database.author.now():012x}{database.author.token()[:20]}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:32]
