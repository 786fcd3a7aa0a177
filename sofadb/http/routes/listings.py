"""Listings of documents: all of them, those with conflicts, and a view's rows."""

from collections.abc import AsyncGenerator
from typing import NamedTuple

from aiohttp import web

from sofadb.errors import bad_query
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.options import Options, read_keys, read_options, read_span, read_window
from sofadb.merge.values import ABSENT
from sofadb.service import WHOLE_KEY, Door, ReadOptions, ViewQuery

_STALE = {"ok": "false", "update_after": "lazy"}


class Listing(NamedTuple):
    """What one query's options ask for. Nothing is read until the first chunk is."""

    read: ReadOptions
    chunks: AsyncGenerator[bytes, None]


async def all_docs(call: Call) -> web.StreamResponse:
    options = await call.options_with_body()
    return await answers.documents(call, *list_documents(call.database, options))


async def view(call: Call) -> web.StreamResponse:
    options = await call.options_with_body()
    listing = list_view(call.database, call.doc_id, call.parts["view"], options)
    return await answers.documents(call, *listing)


async def conflicts(call: Call) -> web.StreamResponse:
    window, span = read_window(call.options), read_span(call.options)
    rows = call.database.conflicted(span, window, call.options.flag("include_docs"))
    return await answers.stream(call, answers.listing(rows))


def list_documents(database: Door, options: Options) -> Listing:
    window, span, keys = read_window(options), read_span(options), read_keys(options)
    with_docs, with_seq = options.flag("include_docs"), options.flag("update_seq")
    if keys is not None and (span.first, span.last) != (None, None):
        raise bad_query("keys cannot go with key, startkey or endkey")
    read = read_options(options)
    rows = database.documents(span, window, read if with_docs else None, keys)
    return Listing(read, answers.listing(rows, with_seq))


def list_view(database: Door, design: str, name: str, options: Options) -> Listing:
    read, key = read_options(options), options.json("key")
    first, last = options.json("startkey", "start_key"), options.json("endkey", "end_key")
    # As in CouchDB, `key` leaves no room for the ids.
    keys = read_keys(options) if key is ABSENT else [key]
    if key is ABSENT and keys is not None and (first is not ABSENT or last is not ABSENT):
        raise bad_query("keys cannot go with startkey or endkey")
    stale = _STALE.get(options.choice("stale", "false", *_STALE))
    query = ViewQuery(
        window=read_window(options),
        keys=keys,
        first=(first, options.text("startkey_docid") or options.text("start_key_doc_id")),
        last=(last, options.text("endkey_docid") or options.text("end_key_doc_id")),
        inclusive_end=options.flag("inclusive_end", True),
        descending=options.flag("descending"),
        reduce=None if options.text("reduce") is None else options.flag("reduce"),
        group_level=options.count("group_level", WHOLE_KEY if options.flag("group") else 0),
        docs=read if options.flag("include_docs") else None,
        update=stale or options.choice("update", "true", "false", "lazy"),
    )
    rows = database.view(design, name, query)
    return Listing(read, answers.listing(rows, options.flag("update_seq")))
