"""Mango queries, their indexes, and map/reduce views."""

import asyncio
import hashlib
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Literal, NamedTuple

import msgspec
from msgspec import UNSET, Raw, UnsetType

from sofadb import jsontext
from sofadb.couch.outbound import ReadOptions
from sofadb.database import layout
from sofadb.database.caller import Caller
from sofadb.database.contents import Contents
from sofadb.database.database import Database
from sofadb.database.history import StoredHistory
from sofadb.database.layout import IndexRow, IndexState
from sofadb.database.writing.requests import PartialWrite
from sofadb.errors import BadRequest, NotFound, bad_query
from sofadb.history.revision import check_rev
from sofadb.history.write import Edit, WriteOptions
from sofadb.jsontext import Json, Object
from sofadb.merge.values import ABSENT
from sofadb.pacing import sized
from sofadb.query import views
from sofadb.query.blocks import Levels
from sofadb.query.collation import AFTER, Collation
from sofadb.query.definitions import MangoIndex, MangoView, definitions
from sofadb.query.engine import Engine
from sofadb.query.index import Index
from sofadb.query.mango.find import Find
from sofadb.query.mango.request import NewIndex, Query, design_id, directions
from sofadb.query.mango.selector import parse_selector, spelled_out
from sofadb.query.views import WHOLE_KEY, Grouping, Range
from sofadb.query.window import BACKWARDS, Counted, Window
from sofadb.scope.scope import Scope
from sofadb.service.reading import Rows, get
from sofadb.service.writing import write
from sofadb.storage.contract import PAGE_BYTES, Row
from sofadb.wire.document import DESIGN, Limits, check_id, encode_body

_UNNAMED = re.compile("_design/[0-9a-f]{40}")


class Found(NamedTuple):
    pages: AsyncIterator[list[Raw]]
    search: Find
    """Its bookmark and counts are final once the pages have ended."""


class IndexDefinition(msgspec.Struct, frozen=True):
    ddoc: str | None
    name: str
    type: str
    partitioned: bool | UnsetType
    definition: Object = msgspec.field(name="def")

    @classmethod
    def of(cls, index: MangoIndex | None) -> "IndexDefinition":
        if index is None:
            return cls(None, "_all_docs", "special", UNSET, {"fields": [{"_id": "asc"}]})
        described: Object = {"fields": [{field: way} for field, way in index.directions.items()]}
        if index.partial:
            described["partial_filter_selector"] = index.partial
        return cls(index.design, index.name, "json", False, described)


class Created(msgspec.Struct, frozen=True):
    result: Literal["created", "exists"]
    id: str
    name: str


class ViewQuery(msgspec.Struct, frozen=True, kw_only=True):
    window: Window
    keys: list[Json] | None = None
    first: tuple[Json, str | None] = (ABSENT, None)
    last: tuple[Json, str | None] = (ABSENT, None)
    """Each end is a key, and perhaps a document's id to go with it."""
    inclusive_end: bool = True
    descending: bool = False
    reduce: bool | None = None
    group_level: int = 0
    docs: ReadOptions | None = None
    update: str = "true"


class ViewRow(msgspec.Struct, gc=False):
    id: str | UnsetType
    key: Json
    value: Raw
    doc: Raw | UnsetType = UNSET


async def plan(database: Database, query: Query, size: int) -> Find:
    return await sized(size, Find, query, await database.follow_designs())


@asynccontextmanager
async def find(scope: Scope, engine: Engine, query: Query, size: int) -> AsyncIterator[Found]:
    search = await plan(database := scope.database, query, size)
    if (index := search.plan.index) is None:
        async with scope.snapshot() as contents:
            yield Found(search.documents(contents), search)
        return
    update = "true" if query.waits else "lazy" if index.autoupdate else "false"
    async with engine.reading(Index(database, index), update) as (whole, _):
        yield Found(search.documents(await scope.part_of(whole)), search)


async def indexes(database: Database) -> list[IndexDefinition]:
    mango = definitions(await database.follow_designs()).mango
    return [IndexDefinition.of(index) for index in (None, *mango)]


async def create_index(database: Database, asked: NewIndex, caller: Caller) -> Created:
    if asked.name == "lib":
        raise BadRequest("an index cannot be named lib")
    designs, fields = await database.follow_designs(), directions(asked.index.fields)

    def describe(fields: Object, partial: Object) -> Object:
        """This is how CouchDB stores an index, so that it replicates both ways."""
        partial = partial and spelled_out(parse_selector(partial, designs.classic))
        return {"fields": fields, "partial_filter_selector": partial}

    described = await asyncio.to_thread(describe, fields, asked.index.partial_filter_selector)
    for index in definitions(designs).mango:
        if list(index.directions.items()) == list(fields.items()) and _is_named(index, asked):
            stored = await asyncio.to_thread(describe, fields, index.partial)
            if jsontext.encode(stored) == jsontext.encode(described):
                return Created("exists", index.design, index.name)
    digest = hashlib.sha256(jsontext.encode(described) + (asked.name or "").encode()).hexdigest()
    doc_id, name = _design_id(asked.ddoc or digest[:40]), asked.name or digest[:40]
    options = {"def": msgspec.to_builtins(asked.index)}
    view = {"map": described, "reduce": "_count", "options": options}
    await write(database, _SetIndex(doc_id, WriteOptions(), name, view), caller)
    return Created("created", doc_id, name)


def _is_named(index: MangoIndex, asked: NewIndex) -> bool:
    """A name that was left out is a hash, and CouchDB's are not ours, so any hash will do."""
    names = (asked.ddoc, index.design), (asked.name, DESIGN + index.name)
    return all(
        _UNNAMED.fullmatch(found) if given is None else found in (given, DESIGN + given)
        for given, found in names
    )


def _design_id(name: str) -> str:
    if name == DESIGN:
        raise BadRequest("the design document needs a name", "illegal_docid")
    return check_id(design_id(name))


async def delete_index(database: Database, design: str, name: str, caller: Caller) -> None:
    await write(database, _SetIndex(_design_id(design), WriteOptions(), name, None), caller)


class _SetIndex(PartialWrite):
    name: str
    view: Object | None

    async def edit(self, history: StoredHistory, limits: Limits) -> Edit:
        top = history.top if history.top and not history.top.deleted else None
        data: Object = top.data if top else {"language": "query"}
        if data.get("language") != "query" or type(data.setdefault("views", {})) is not dict:
            reason = f"{self.id} is not a design document of Mango indexes"
            raise BadRequest(reason, "invalid_ddoc_lang")
        if self.view:
            data["views"][self.name] = self.view
        elif data["views"].pop(self.name, ABSENT) is ABSENT:
            raise NotFound("there is no such index")
        body = encode_body(data, limits, self.id) if data["views"] else b"{}"
        return Edit(top.id if top else None, body, deleted=not data["views"])


@asynccontextmanager
async def view(
    scope: Scope, engine: Engine, design: str, name: str, query: ViewQuery
) -> AsyncIterator[Rows[ViewRow]]:
    database = scope.database
    designs, window = await database.follow_designs(), query.window
    definition = definitions(designs).view(designs[design], name)
    index, update = Index(database, definition), query.update
    reduces = _is_reduced(query, reducible=definition.reducer is not None)
    ranges = await sized(100 * len(query.keys or ()), _ranges, query, definition.collate)
    if query.descending and not (reduces and designs.classic):
        ranges.reverse()
    if update == "false" and designs.classic and definition.autoupdate:
        # CouchDB keeps its indexes warm, and apps that never wait for one count on that.
        update = "lazy"
    if isinstance(definition, MangoView) and update != "false":
        engine.start(Index(database, definition.index))
    async with engine.reading(index, update) as (whole, state):
        contents = await scope.part_of(whole)
        if state is None:
            # It is not begun, or is being dropped and holds rows that mean nothing.
            ranges, state = [], IndexState()
        reader, seq = contents.reader, scope.seq(state.seq)
        if reduces:
            pool, level = database.shared.javascript, query.group_level
            blocks = Levels(database, reader, index.keys, state.rows, scope.version(state))
            grouping = Grouping(reader, index.keys, definition, pool, level, blocks)
            yield Rows(window.over(_reduced(grouping.groups(ranges))), seq=seq)
            return
        rows = views.rows(reader, index.keys, ranges, window.page_size)
        pages = window.over(rows)
        skipped = await pages.begin()
        total = await scope.rows_in(contents, index.keys, state) if state.rows else 0
        edge = rows.origin[query.descending][len(index.keys.rows) :]
        counted = Counted(database, reader, index.keys.rows, total, scope.version(state))
        before = 0 if edge in (b"", AFTER) else await counted.before(edge, query.descending)
        offset = None if before is None else before + skipped
        yield Rows(_rendered(contents, pages, query.docs), total, offset, seq)


async def _reduced(groups: AsyncIterator[list[tuple[Json, bytes]]]) -> AsyncIterator[list[ViewRow]]:
    async for page in groups:
        yield [ViewRow(UNSET, key, Raw(value)) for key, value in page]


def _ranges(query: ViewQuery, collate: Collation) -> list[Range]:
    def between(first: Json, last: Json) -> Range:
        ends = (first, query.first[1]), (last, query.last[1])
        return Range.between(collate, *ends, query.inclusive_end, query.descending)

    if query.keys is not None:
        return [between(key, key) for key in query.keys]
    first, last = query.first[0], query.last[0]
    span = between(first, last)
    if span.start > span.stop and collate(first) != collate(last):
        raise bad_query(BACKWARDS)
    return [span]


def _is_reduced(query: ViewQuery, reducible: bool) -> bool:
    if not (reducible if query.reduce is None else query.reduce):
        if query.group_level:
            raise bad_query("group and group_level need a reduce")
        return False
    if not reducible:
        raise bad_query("this view has no reduce")
    if query.docs:
        raise bad_query("include_docs needs reduce=false")
    if len(query.keys or ()) > 1 and query.group_level != WHOLE_KEY:
        raise bad_query("several keys need group=true, or reduce=false")
    return True


async def _rendered(
    contents: Contents, pages: AsyncIterator[list[Row]], docs: ReadOptions | None
) -> AsyncIterator[list[ViewRow]]:
    async for page in pages:
        rows, size = [], 0
        for _, packed in page:
            row = layout.unpack_index_row(packed)
            rows.append(ViewRow(row.id, Raw(row.key), Raw(row.value)))
            if docs:
                rows[-1].doc = doc = await _document(contents, row, docs)
                if (size := size + len(doc)) > PAGE_BYTES:
                    yield rows
                    rows, size = [], 0
        yield rows


async def _document(contents: Contents, row: IndexRow, options: ReadOptions) -> Raw:
    """The row's own document, or the one that its value links to by `_id`."""
    link: Object = {}
    # Most values name no document, and are not worth decoding.
    if row.value.startswith(b"{") and b'"_' in row.value:
        with suppress(RecursionError):
            link = jsontext.decode(row.value)
    doc_id, rev = link.get("_id"), link.get("_rev")
    try:
        doc_id, rev = doc_id if type(doc_id) is str else row.id, check_rev(rev) if rev else None
        return Raw((await get(contents, doc_id, rev, options, latest=False)).text)
    except (NotFound, BadRequest):
        return Raw(b"null")
