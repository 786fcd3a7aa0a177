"""A document in the forms that CouchDB's clients and replicators ask for."""

import base64
import os
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, suppress

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.couch import ids
from sofadb.database.contents import Contents
from sofadb.database.history import StoredHistory
from sofadb.errors import NotFound
from sofadb.history import classic
from sofadb.history.attachments import FIELD, Stub, stubs_of
from sofadb.history.graph import MAIN_LINE, Leaves, main_line
from sofadb.history.revision import Revision
from sofadb.jsontext import Object
from sofadb.merge.entries import alternative
from sofadb.pacing import sized
from sofadb.wire.document import flat, revisions_field

_MARKER_LINE = 100
_PLACEHOLDER = os.urandom(16).hex()
"""Stands in the JSON, with a digest, where `with_attachment_data` will stream that file."""
_DIGEST_LENGTH = 28


class ReadOptions(msgspec.Struct, frozen=True):
    revs: bool = False
    revs_info: bool = False
    conflicts: bool = False
    deleted_conflicts: bool = False
    local_seq: bool = False
    attachments: bool = False
    atts_since: Sequence[str] = ()
    multipart: bool = False
    """Attachments follow the JSON as parts of their own, instead of going inside it."""


PLAIN = ReadOptions()


class Document(msgspec.Struct, frozen=True, gc=False):
    rev: str
    text: bytes
    """In CouchDB's flat form."""
    attachments: dict[str, Stub] | None = None
    """Those whose data was asked for. It is not yet in the text."""


def leaf_ids(top: str, others: Leaves, finished: Sequence[str]) -> list[str]:
    return [top, *(rev for rev, _ in others), *map(ids.marker_for, reversed(finished))]


async def find(history: StoredHistory, rev: str | None, latest: bool = False) -> Revision:
    """What `rev` names: a stored revision, a marker, or the other side of a conflict."""
    top = history.top
    if rev and history.revs_limit:
        found = await _named(history, rev, latest)
        if not found:
            raise NotFound("missing")
        return found[0]
    if rev and top and (branch := ids.marked(rev)):
        return Revision(rev, (branch,), b"{}", deleted=True)
    if rev and top and (loser := ids.entry_named(rev)):
        for at, each in enumerate(top.conflicts.revs):
            if each == loser:
                return Revision(rev, (), await sized(top.size, _alternative, top, at))
    if rev and top and latest and await history.get(rev):
        return top
    return await history.readable(rev)


async def _named(tree: StoredHistory, rev: str, latest: bool) -> list[Revision]:
    """In a classic database: the revision, or with `latest` all the leaves that it leads to."""
    if latest:
        return await classic.leaves_above(tree, rev)
    revision = await tree.with_body(rev)
    return [revision] if revision and await classic.knows(tree, rev) else []


def _alternative(top: Revision, at: int) -> bytes:
    return jsontext.encode(alternative(top.entries[at], top.data))


async def render(
    history: StoredHistory,
    revision: Revision,
    options: ReadOptions,
    named: bool = False,
    line: list[str] | None = None,
) -> Document:
    """CouchDB says nothing of the rest of the tree with a revision that was `named`.

    `line` is its main line, if that has been read already.
    """
    field = await history.field.current() if revision.conflicts else None
    if options is PLAIN:
        return Document(revision.id, flat(history.id, revision, field))
    extra: Object = {}
    if options.revs:
        extra["_revisions"] = revisions_field(line := line or await _line_of(history, revision))
    if not (named and history.revs_limit):
        if options.revs_info:
            extra["_revs_info"] = [
                {"rev": rev, "status": await _status(history, rev)}
                for rev in line or await _line_of(history, revision)
            ]
        if options.conflicts and (losers := losers_of(revision, history.others)):
            extra["_conflicts"] = losers
        if options.deleted_conflicts and (gone := [rev for rev, dead in history.others if dead]):
            extra["_deleted_conflicts"] = gone
        if options.local_seq and history.stored:
            extra["_local_seq"] = history.stored.seq
    wanted = await _wanted_attachments(history, revision, options) if options.attachments else None
    if wanted:
        body = await sized(revision.size, _with_attachments, revision, wanted, options.multipart)
        revision = replace(revision, body=body)
    # Replicating peers refuse a field with an underscore that they do not know.
    text = jsontext.splice(
        flat(history.id, revision, field, not options.revs), jsontext.encode(extra)
    )
    return Document(revision.id, text, wanted)


async def _line_of(history: StoredHistory, revision: Revision) -> list[str]:
    is_beside = ids.marked(revision.id) and history.top and revision.id != history.top.id
    limit = history.revs_limit or (_MARKER_LINE if is_beside else MAIN_LINE)
    return await main_line(history, revision, limit)


def losers_of(revision: Revision, others: Leaves) -> list[str]:
    """What `_conflicts` lists."""
    live = [rev for rev, deleted in others if not deleted and rev != revision.id]
    return [*map(ids.entry_id, revision.conflicts.revs), *live]


async def _status(history: StoredHistory, rev: str) -> str:
    revision = await history.with_body(rev)
    return "missing" if revision is None else "deleted" if revision.deleted else "available"


async def _wanted_attachments(
    history: StoredHistory, revision: Revision, options: ReadOptions
) -> dict[str, Stub]:
    """Those to send. A branch may have added one at any revpos, so stubs are compared whole."""
    stubs = await sized(revision.size, stubs_of, revision)
    if stubs and options.atts_since:
        line = await main_line(history, revision, MAIN_LINE)
        nearest = next((rev for rev in line if rev in options.atts_since), None)
        if nearest and (known := await history.get(nearest)):
            had = await sized(known.size, stubs_of, known)
            return {name: stub for name, stub in stubs.items() if had.get(name) != stub}
    return stubs


def _with_attachments(revision: Revision, wanted: dict[str, Stub], multipart: bool) -> bytes:
    data = revision.data
    for name, stub in wanted.items():
        head = {"content_type": stub.content_type, "revpos": stub.revpos, "digest": stub.digest}
        tail = {"length": stub.length, "follows": True}
        data[FIELD][name] = head | (tail if multipart else {"data": _PLACEHOLDER + stub.digest})
    return jsontext.encode(data)


async def with_attachment_data(
    contents: Contents, chunks: AsyncGenerator[bytes, None]
) -> AsyncGenerator[bytes, None]:
    """Stream each attachment into its place. A chunk must hold whole documents."""
    async with aclosing(chunks):
        async for chunk in chunks:
            first, *rest = chunk.split(_PLACEHOLDER.encode())
            yield first
            for piece in rest:
                async for text in _base64(contents.attachment(piece[:_DIGEST_LENGTH].decode())):
                    yield text
                yield piece[_DIGEST_LENGTH:]


async def _base64(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    rest = b""
    async for chunk in chunks:
        rest += chunk
        whole = len(rest) - len(rest) % 3
        yield base64.b64encode(rest[:whole])
        rest = rest[whole:]
    yield base64.b64encode(rest)


async def open_revisions(
    history: StoredHistory, revs: list[str] | None, options: ReadOptions, latest: bool
) -> AsyncIterator[Document | str]:
    if revs is None:
        if history.top is None or history.stored is None:
            raise NotFound("missing")
        revs = leaf_ids(history.top.id, history.others, history.stored.finished)
    sent = set()
    for rev in dict.fromkeys(revs) if history.revs_limit else revs:
        found = []
        if history.revs_limit:
            found = await _named(history, rev, latest)
        else:
            with suppress(NotFound):
                found = [await find(history, rev, latest)]
        if not found:
            yield rev
        for revision in found:
            if revision.id not in sent:
                sent.add(revision.id)
                yield await render(history, revision, options, named=True)
