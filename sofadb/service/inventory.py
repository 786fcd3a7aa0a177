"""What a database holds beside its data: design documents, their indexes, and local documents."""

import hashlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import msgspec
from msgspec import Raw

from sofadb import jsontext
from sofadb.couch.outbound import ReadOptions
from sofadb.database import layout
from sofadb.database.contents import Span
from sofadb.database.database import Database
from sofadb.database.layout import IndexState, Top
from sofadb.jsontext import Json, Object
from sofadb.pacing import unhurried
from sofadb.query.definitions import definitions
from sofadb.query.engine import Engine
from sofadb.query.index import stored_state
from sofadb.query.window import Window
from sofadb.scope.scope import Scope
from sofadb.service.reading import Rows, listed
from sofadb.storage.contract import PAGE_ROWS, value_pages
from sofadb.wire.document import DESIGN, LOCAL

_DESIGNS = Span(DESIGN, "_design0", include_last=False)


class IndexInfo(msgspec.Struct, frozen=True):
    """The indexes of one design document together, as far as the slowest has got."""

    language: Json
    signature: str
    update_seq: int
    purge_seq: int
    updates_pending: dict[str, int]
    updater_running: bool
    compact_running: bool = False
    waiting_commit: bool = False
    sizes: dict[str, int] = {}
    """Indexes share the store's files, and their bytes are not counted."""


@asynccontextmanager
async def design_documents(
    scope: Scope,
    span: Span,
    window: Window,
    docs: ReadOptions | None,
    keys: list[Json] | None,
) -> AsyncIterator[Rows[Object]]:
    async def row(doc_id: str, top: Top | None) -> Object:
        if top is None:
            return {"key": doc_id, "error": "not_found"}
        revision = top.kept.revision
        found = _row(doc_id, revision.id)
        if revision.deleted:
            found["value"]["deleted"] = True
        if docs:
            found["doc"] = None if revision.deleted else await listed(contents, doc_id, top, docs)
        return found

    async with scope.snapshot() as contents:
        live = [
            doc_id
            async for page in contents.documents(_DESIGNS)
            for doc_id, top in page
            if not top.kept.revision.deleted
        ]
        if keys is None:
            ahead = [each for each in live if _is_past(each, span.first, True, span.descending)]
            ids = [
                e for e in ahead if _is_past(e, span.last, span.include_last, not span.descending)
            ]
            offset = len(live) - len(ahead) + min(window.skip, len(ids))
        else:
            ids, offset = _starting(DESIGN, keys), None
        chosen = (ids[::-1] if span.descending else ids)[window.skip :][: window.limit]
        pages = ([await row(*each) for each in page] async for page in contents.tops(chosen))
        yield Rows(pages, len(live), offset, scope.seq((await contents.state()).seq))


def _is_past(doc_id: str, edge: str | None, inclusive: bool, descending: bool) -> bool:
    if edge is None or doc_id == edge:
        return edge is None or inclusive
    return (doc_id < edge) == descending


@asynccontextmanager
async def local_documents(
    scope: Scope,
    span: Span,
    window: Window,
    docs: ReadOptions | None,
    keys: list[Json] | None,
) -> AsyncIterator[Rows[Object]]:
    """They are not counted, so there is no total or offset."""

    def row(doc_id: str, packed: bytes | None) -> Object:
        if packed is None:
            return {"key": doc_id, "error": "not_found"}
        local = layout.unpack_local(packed)
        found = _row(doc_id, rev := f"0-{local.version}")
        if docs:
            head = jsontext.encode({"_id": doc_id, "_rev": rev})
            found["doc"] = Raw(jsontext.splice(head, local.body))
        return found

    async def in_span() -> AsyncIterator[list[Object]]:
        prefix = contents.keys.locals
        async for page in span.pages(contents.reader, prefix, min(window.page_size, PAGE_ROWS)):
            yield [row(key.removeprefix(prefix).decode(), packed) for key, packed in page]

    async def by_key(ids: list[str]) -> AsyncIterator[list[Object]]:
        asked = iter(ids := ids[::-1] if span.descending else ids)
        async for values in value_pages(contents.reader, list(map(contents.keys.local, ids))):
            yield [row(next(asked), packed) for packed in values]

    async with scope.snapshot() as contents:
        pages = in_span() if keys is None else by_key(_starting(LOCAL, keys))
        yield Rows(window.over(pages), None, None, scope.seq((await contents.state()).seq))


def _starting(prefix: str, keys: list[Json]) -> list[str]:
    return [key for key in keys if type(key) is str and key.startswith(prefix)]


def _row(doc_id: str, rev: str) -> Object:
    return {"id": doc_id, "key": doc_id, "value": {"rev": rev}}


async def index_info(database: Database, engine: Engine, design_id: str) -> IndexInfo:
    signatures = await _signatures(database, design_id)
    indexes = [database.keys.index(each) for each in signatures]
    async with database.snapshot() as contents:
        end = await contents.state()
        states = [await stored_state(contents.reader, each) or IndexState() for each in indexes]
    seq = min((state.seq for state in states), default=end.seq)
    return IndexInfo(
        language=(await database.follow_designs())[design_id].data.get("language", "javascript"),
        signature=hashlib.sha256(b"".join(signatures)).hexdigest()[:32],
        update_seq=seq,
        purge_seq=min((state.purges for state in states), default=end.purges),
        updates_pending=dict.fromkeys(("minimum", "preferred", "total"), end.seq - seq),
        updater_running=any(each.state in engine.builds for each in indexes),
    )


async def compact_indexes(database: Database, design_id: str) -> None:
    async for signature in unhurried(await _signatures(database, design_id)):
        await database.store.reclaim(database.keys.index(signature).all)


async def _signatures(database: Database, design_id: str) -> list[bytes]:
    designs = await database.follow_designs()
    named = designs[design_id].id
    return sorted({e.signature for e in definitions(designs).declared if e.design == named})
