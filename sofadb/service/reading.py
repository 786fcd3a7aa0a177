"""Reading documents by id, and listing them."""

from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Generic, TypeVar

import msgspec
from msgspec import UNSET, Raw, UnsetType
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.couch.outbound import PLAIN, Document, ReadOptions, find, open_revisions, render
from sofadb.database import layout
from sofadb.database.contents import Contents, Span
from sofadb.database.history import StoredHistory
from sofadb.database.layout import State, Top
from sofadb.errors import BadRequest, NotFound, SofaError
from sofadb.history.attachments import Stub, stubs_of
from sofadb.history.revision import Revision, check_rev
from sofadb.jsontext import Json
from sofadb.pacing import breathe, sized
from sofadb.query.live import live_tops
from sofadb.query.window import Counted, Skips, Window
from sofadb.scope.scope import MemberScope, Scope
from sofadb.storage.contract import Row as StoredRow
from sofadb.wire.document import flat

T = TypeVar("T")

_WANTED_PER_PAGE = 100
"""Each may have a line of a thousand ancestors."""


class Rows(msgspec.Struct, Generic[T]):
    """A listing from one snapshot. Its rows encode as CouchDB's do."""

    pages: AsyncIterator[list[T]]
    total: int | None = None
    offset: int | UnsetType | None = UNSET
    """None if it is not known."""
    seq: int | str = 0
    bookmark: str | None = None
    """Where to go on from, once the pages have ended."""


class Wanted(msgspec.Struct):
    id: Json = None
    rev: Json = None
    atts_since: list[str] = []


class _Value(msgspec.Struct, omit_defaults=True, gc=False):
    rev: str
    deleted: bool = False


class Row(msgspec.Struct, gc=False):
    id: str | UnsetType
    key: Json
    value: _Value | UnsetType = UNSET
    doc: Raw | UnsetType | None = UNSET
    error: str | UnsetType = UNSET


class ConflictRow(msgspec.Struct, gc=False):
    id: str
    rev: str
    conflicts: Raw
    doc: Raw | UnsetType


async def get(
    contents: Contents, doc_id: str, rev: str | None, options: ReadOptions, latest: bool
) -> Document:
    if rev is None and options is PLAIN:
        top = await contents.bare_top(doc_id)
        if top is None or top.deleted:
            raise NotFound("deleted" if top else "missing")
        field = await contents.field.current() if top.conflicts else None
        return Document(top.id, flat(doc_id, top, field))
    history = await contents.history(doc_id)
    if latest and history.revs_limit:
        rev = None
    return await render(history, await find(history, rev, latest), options, named=bool(rev))


async def get_many(
    scope: Scope, wanted: Sequence[Wanted], options: ReadOptions, latest: bool
) -> AsyncGenerator[tuple[Wanted, list[Document] | SofaError], None]:
    """From one snapshot, and deleted revisions too. A classic database may give several leaves."""
    async with scope.snapshot() as contents:
        for start in range(0, len(wanted), _WANTED_PER_PAGE):
            if start:
                await breathe()
            asked = iter(some := wanted[start : start + _WANTED_PER_PAGE])
            async for page in contents.tops(
                [one.id if type(one.id) is str else "" for one in some]
            ):
                pairs = [(one, top) for (_, top), one in zip(page, asked, strict=False)]
                tops = {
                    one.id: top for one, top in pairs if top and one.rev == top.kept.revision.id
                }
                lines = await contents.main_lines(tops) if options.revs else {}
                for one, top in pairs:
                    history, line = (
                        contents.history_of(one.id, top),
                        lines.get(one.id) if top else None,
                    )
                    try:
                        yield one, await _wanted(history, one, options, latest, line)
                    except SofaError as error:
                        if error.status >= 500:
                            raise
                        yield one, error


async def _wanted(
    history: StoredHistory, one: Wanted, options: ReadOptions, latest: bool, line: list[str] | None
) -> list[Document]:
    """`line` is the top's."""
    if type(one.id) is not str or not one.id:
        raise BadRequest("each of docs needs an id", "illegal_docid" if one.id else None)
    top = history.top
    if one.atts_since:
        options = replace(options, atts_since=one.atts_since)
    if top and one.rev == top.id:
        return [await render(history, top, options, named=True, line=line)]
    named = [check_rev(one.rev)] if one.rev else None if history.revs_limit or not top else [top.id]
    found = open_revisions(history, named, options, latest)
    if not (docs := [each async for each in found if isinstance(each, Document)]):
        raise NotFound("missing")
    return docs


async def stub(history: StoredHistory, name: str, rev: str | None) -> Stub:
    revision = await find(history, rev)
    if found := (await sized(revision.size, stubs_of, revision)).get(name):
        return found
    raise NotFound("the document has no such attachment", couchdb="Document is missing attachment")


async def local(contents: Contents, doc_id: str) -> bytes:
    if (found := await contents.local(doc_id)) is None:
        raise NotFound("missing")
    return jsontext.splice(
        jsontext.encode({"_id": doc_id, "_rev": f"0-{found.version}"}), found.body
    )


async def listed(contents: Contents, doc_id: str, top: Top, options: ReadOptions) -> Raw:
    """A top as a row's `doc`."""
    if options is PLAIN and not top.kept.revision.conflicts:
        return Raw(flat(doc_id, top.kept.revision))
    return Raw((await render(contents.history_of(doc_id, top), top.kept.revision, options)).text)


@asynccontextmanager
async def documents(
    scope: Scope,
    span: Span,
    window: Window,
    docs: ReadOptions | None,
    keys: list[Json] | None,
) -> AsyncIterator[Rows[Row]]:
    """The live documents in `span`, or else a row for each of `keys`."""

    async def row(key: Json, top: Top | None) -> Row:
        if top is None:
            return Row(UNSET, key, error="not_found")
        revision = top.kept.revision
        found = Row(key, key, _Value(revision.id, revision.deleted))
        if docs:
            found.doc = None if revision.deleted else await listed(contents, key, top, docs)
        return found

    async def shown(pages: AsyncIterator[list[StoredRow]]) -> AsyncIterator[list[Row]]:
        cut = len(contents.keys.tops)
        async for stored in pages:
            ids = [key[cut:].decode() for key, _ in stored]
            async for page in contents.unpacked(ids, [packed for _, packed in stored]):
                yield [await row(doc_id, top) for doc_id, top in page]

    async def by_key(keys: list[Json]) -> AsyncIterator[list[Row]]:
        ordered = keys[::-1] if span.descending else keys
        asked = iter(ordered)
        async for page in contents.tops([key if type(key) is str else "" for key in ordered]):
            yield [await row(key, top) for (_, top), key in zip(page, asked, strict=False)]

    async with scope.snapshot() as contents:
        state = await scope.counts(contents)
        seq = scope.seq(state.seq)
        if keys is not None:
            await (pages := window.over(by_key(keys))).begin()
            yield Rows(pages, state.live, None, seq)
            return
        skipped, tops = await _live_in(scope, contents, state, span, window)
        before = await _live_before(scope, contents, span, state)
        yield Rows(shown(tops), state.live, None if before is None else before + skipped, seq)


async def _live_in(
    scope: Scope, contents: Contents, state: State, span: Span, window: Window
) -> tuple[int, AsyncIterator[list[StoredRow]]]:
    """How many live tops there were to skip, and the window's."""
    skips = Skips(scope.database, scope.version((state.seq, state.purges)), span)
    passed, span = skips.nearest(window.skip)
    window, prefix = Window(window.skip - passed, window.limit), contents.keys.tops
    # A member's reader lists only live documents.
    if state.deleted and not isinstance(scope, MemberScope):
        tops = window.over(live_tops(scope.database, contents, state, span, window.page_size))
    else:
        tops = window.over(span.pages(contents.reader, prefix, window.page_size))
    passed += await tops.begin()
    if tops.first:
        skips.note(passed, tops.first[0].removeprefix(prefix).decode())
    return passed, tops


async def _live_before(scope: Scope, contents: Contents, span: Span, state: State) -> int | None:
    if span.first is None:
        return 0

    def is_live(packed: bytes) -> bool:
        return not (state.deleted and layout.unpack_bare(packed).deleted)

    rows, version = state.live + state.deleted, scope.version((state.seq, state.purges))
    counted = Counted(scope.database, contents.reader, contents.keys.tops, rows, version, is_live)
    edge = span.first.encode() + (b"\0" if span.descending == span.include_first else b"")
    return await counted.before(edge, span.descending)


@asynccontextmanager
async def conflicted(
    scope: Scope, span: Span, window: Window, with_docs: bool
) -> AsyncIterator[Rows[ConflictRow]]:
    field = await scope.contents.field.current()

    def row(doc_id: str, top: Revision) -> ConflictRow:
        doc = Raw(flat(doc_id, top, field)) if with_docs else UNSET
        return ConflictRow(doc_id, top.id, Raw(top.conflicts.json), doc)

    async with scope.snapshot() as contents:
        pages = window.over(contents.conflicted(span, window.page_size))
        rows = ([row(*found) for found in page] async for page in pages)
        yield Rows(rows, (await scope.counts(contents)).conflicted)
