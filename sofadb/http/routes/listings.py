"""Listings by name: databases, documents, and documents with conflicts."""

import sys
from collections.abc import AsyncGenerator, AsyncIterator

import msgspec
from aiohttp import web

from sofadb.database.contents import Contents, Span
from sofadb.database.layout import Top
from sofadb.errors import BadRequest
from sofadb.history.revision import Revision
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.forms import listed, read_form, stream_documents
from sofadb.http.options import Options, bad_query
from sofadb.jsontext import Json, Object
from sofadb.merge.values import ABSENT
from sofadb.query.window import Window
from sofadb.wire.document import flat

BACKWARDS = "no row can match: swap startkey and endkey, or change descending"
_AFTER_ALL = "\U0010ffff" * 2


def read_window(options: Options) -> Window:
    return Window(options.count("skip", 0), options.count("limit", sys.maxsize))


def read_keys(options: Options) -> list[Json] | None:
    keys = options.json("keys")
    if keys is ABSENT:
        return None
    if type(keys) is not list:
        raise BadRequest("keys must be a JSON array")
    return keys


def _read_span(options: Options) -> Span:
    first = _bound(options.json("key", "startkey", "start_key"))
    last = _bound(options.json("key", "endkey", "end_key"))
    inclusive, descending = options.flag("inclusive_end", True), options.flag("descending")
    low, high = (last, first) if descending else (first, last)
    if low is not None and high is not None and low > high:
        raise bad_query(BACKWARDS)
    return Span(first, last, include_last=inclusive, descending=descending)


def _bound(key: Json) -> str | None:
    """Ids are strings, which sort after null, booleans and numbers, and before the rest."""
    if key is ABSENT:
        return None
    if type(key) is str:
        return key
    return _AFTER_ALL if type(key) in (list, dict) else ""


async def all_dbs(call: Call) -> web.StreamResponse:
    window, span = read_window(call.options), _read_span(call.options)
    names = window.over(call.service.catalog.names(span, window.page_size))
    return await answers.stream(call, answers.enclosed(b"[", names, b"]"))


async def all_docs(call: Call) -> web.StreamResponse:
    database = await call.database()
    options = await call.options_with_body()
    window, span, keys = read_window(options), _read_span(options), read_keys(options)
    with_docs, with_seq = options.flag("include_docs"), options.flag("update_seq")
    if keys is not None and (span.first, span.last) != (None, None):
        raise bad_query("keys cannot go with key, startkey or endkey")
    form = read_form(options)

    async def row(contents: Contents, key: Json, top: Top | None) -> Object:
        if top is None:
            return {"key": key, "error": "not_found"}
        revision = top.kept.revision
        value = {"rev": revision.id, "deleted": True} if revision.deleted else {"rev": revision.id}
        found = {"id": key, "key": key, "value": value}
        if with_docs:
            found["doc"] = None if revision.deleted else await listed(contents, key, top, form)
        return found

    async def in_span(contents: Contents) -> AsyncIterator[list[Object]]:
        async for page in contents.documents(span, window.page_size):
            yield [
                await row(contents, key, top) for key, top in page if not top.kept.revision.deleted
            ]

    async def by_key(contents: Contents, keys: list[Json]) -> AsyncIterator[list[Object]]:
        ordered = keys[::-1] if span.descending else keys
        asked = iter(ordered)
        async for page in contents.tops([key if type(key) is str else "" for key in ordered]):
            yield [
                await row(contents, key, top) for (_, top), key in zip(page, asked, strict=False)
            ]

    async def chunks() -> AsyncGenerator[bytes, None]:
        async with database.snapshot() as contents:
            state = await contents.state()
            head = b'{"total_rows":%d,"offset":%d,' % (state.live, window.skip)
            head += b'"update_seq":%d,' % state.seq if with_seq else b""
            rows = window.over(in_span(contents) if keys is None else by_key(contents, keys))
            async for chunk in answers.enclosed(head + b'"rows":[', rows, b"]}"):
                yield chunk

    return await stream_documents(call, database, form, chunks())


async def conflicts(call: Call) -> web.StreamResponse:
    database, options = await call.database(), call.options
    window, span = read_window(options), _read_span(options)
    with_docs = options.flag("include_docs")

    def row(doc_id: str, top: Revision) -> Object:
        found = {"id": doc_id, "rev": top.id, "conflicts": msgspec.Raw(top.conflicts.json)}
        return {**found, "doc": msgspec.Raw(flat(doc_id, top))} if with_docs else found

    async def chunks() -> AsyncGenerator[bytes, None]:
        async with database.snapshot() as contents:
            head = b'{"total_rows":%d,"rows":[' % (await contents.state()).conflicted
            pages = window.over(contents.conflicted(span, window.page_size))
            rows = ([row(*found) for found in page] async for page in pages)
            async for chunk in answers.enclosed(head, rows, b"]}"):
                yield chunk

    return await answers.stream(call, chunks())
