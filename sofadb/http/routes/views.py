"""Querying a map/reduce view."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import suppress

from aiohttp import web
from msgspec import Raw

from sofadb import jsontext
from sofadb.couch.outbound import ReadOptions, find, render
from sofadb.database.contents import Contents
from sofadb.database.layout import IndexRow
from sofadb.errors import BadRequest, NotFound
from sofadb.history.revision import check_rev
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.forms import read_form, stream_documents
from sofadb.http.options import Options, bad_query
from sofadb.http.routes.listings import BACKWARDS, read_keys, read_window
from sofadb.http.whole import Answer
from sofadb.jsontext import Object
from sofadb.merge.values import ABSENT
from sofadb.pacing import sized, unhurried
from sofadb.query import views
from sofadb.query.definitions import definitions
from sofadb.query.index import Index, stored_state
from sofadb.query.views import WHOLE_KEY, Grouping, Range
from sofadb.storage.contract import PAGE_BYTES

_STALE = {"ok": "false", "update_after": "lazy"}


async def view(call: Call) -> web.StreamResponse:
    database, options = await call.database(), await call.options_with_body()
    designs = await database.follow_designs()
    definition = definitions(designs).view(designs[call.doc_id], call.parts["view"])
    index, reducer = Index(database, definition), definition.reducer
    window, form = read_window(options), read_form(options)
    ranges = await sized(call.memory.held, _ranges, options)
    doc_form = form if options.flag("include_docs") else None
    with_seq = options.flag("update_seq")
    level = _group_level(options, reducible=reducer is not None)
    stale = _STALE.get(options.choice("stale", "false", *_STALE))
    update = stale or options.choice("update", "true", "false", "lazy")

    async def mapped(contents: Contents) -> AsyncIterator[list[IndexRow]]:
        async for span in unhurried(ranges):
            async for page in views.rows(contents.reader, index.keys, span, window.page_size):
                yield page

    async def reduced(contents: Contents, level: int) -> AsyncIterator[list[Object]]:
        assert reducer
        grouping = Grouping(contents.reader, index.keys, reducer, database.javascript, level)
        async for span in unhurried(ranges):
            async for page in grouping.groups(span):
                yield [{"key": key, "value": Raw(value)} for key, value in page]

    async def chunks() -> AsyncGenerator[bytes, None]:
        async with call.service.engine.reading(index, update) as contents:
            state = await stored_state(contents.reader, index.keys)
            if state is None:
                # It is not begun, or is being dropped and holds rows that mean nothing.
                ranges.clear()
            head: Object = {"update_seq": state.seq if state else 0} if with_seq else {}
            if level is None:
                head |= {"total_rows": state.rows if state else 0, "offset": window.skip}
                rows = _rendered(contents, window.over(mapped(contents)), doc_form)
            else:
                rows = window.over(reduced(contents, level))
            opening = jsontext.encode({**head, "rows": []}).removesuffix(b"]}")
            async for chunk in answers.enclosed(opening, rows, b"]}"):
                yield chunk

    return await stream_documents(call, database, form, chunks())


def _ranges(options: Options) -> list[Range]:
    descending, key = options.flag("descending"), options.json("key")
    first, last = options.json("startkey", "start_key"), options.json("endkey", "end_key")
    if key is not ABSENT:
        # As in CouchDB, `key` leaves no room for the ids.
        return [Range.between((key, None), (key, None), True, descending)]
    if (keys := read_keys(options)) is not None:
        if first is not ABSENT or last is not ABSENT:
            raise bad_query("keys cannot go with startkey or endkey")
        ordered = keys[::-1] if descending else keys
        return [Range.between((each, None), (each, None), True, descending) for each in ordered]
    first_id = options.text("startkey_docid") or options.text("start_key_doc_id")
    last_id = options.text("endkey_docid") or options.text("end_key_doc_id")
    span = Range.between(
        (first, first_id), (last, last_id), options.flag("inclusive_end", True), descending
    )
    if span.start > span.stop:
        raise bad_query(BACKWARDS)
    return [span]


def _group_level(options: Options, reducible: bool) -> int | None:
    """None if the rows are not to be reduced."""
    level = options.count("group_level", WHOLE_KEY if options.flag("group") else 0)
    if not options.flag("reduce", reducible):
        if level:
            raise bad_query("group and group_level need a reduce")
        return None
    if not reducible:
        raise bad_query("this view has no reduce")
    if options.flag("include_docs"):
        raise bad_query("include_docs needs reduce=false")
    keys = options.json("keys")
    if type(keys) is list and len(keys) > 1 and level != WHOLE_KEY:
        raise bad_query("several keys need group=true, or reduce=false")
    return level


async def _rendered(
    contents: Contents, pages: AsyncIterator[list[IndexRow]], form: ReadOptions | None
) -> AsyncIterator[list[Object]]:
    async for page in pages:
        rows, size = [], 0
        for row in page:
            rows.append({"id": row.id, "key": Raw(row.key), "value": Raw(row.value)})
            if form:
                rows[-1]["doc"] = doc = await _document(contents, row, form)
                if (size := size + len(doc)) > PAGE_BYTES:
                    yield rows
                    rows, size = [], 0
        yield rows


async def _document(contents: Contents, row: IndexRow, form: ReadOptions) -> Raw:
    """The row's own document, or the one that its value links to by `_id`."""
    link = _link(row.value)
    doc_id, rev = link.get("_id", row.id), link.get("_rev")
    try:
        history = await contents.history(doc_id if type(doc_id) is str else row.id)
        return Raw(await render(history, await find(history, rev and check_rev(rev)), form))
    except (NotFound, BadRequest):
        return Raw(b"null")


def _link(value: bytes) -> Object:
    """Most values name no document, and are not worth decoding."""
    if value.startswith(b"{") and b'"_' in value:
        with suppress(RecursionError):
            link: Object = jsontext.decode(value)
            return link
    return {}


async def cleanup(call: Call) -> Answer:
    await call.service.engine.tidy(await call.database())
    return answers.json({"ok": True}, 202)


async def active_builds(call: Call) -> list[Object]:
    tasks = []
    for build in list(call.service.engine.builds.values()):
        database, definition = build.index.database, build.index.definition
        with suppress(NotFound):
            total = max((await database.contents.state()).seq, build.seq)
            tasks.append(
                {
                    "type": "indexer",
                    "database": database.name,
                    "design_document": definition.design,
                    "view": definition.name,
                    "changes_done": build.seq,
                    "total_changes": total,
                    "progress": 100 * build.seq // max(total, 1),
                    "started_on": build.started // 1000,
                }
            )
    return tasks
