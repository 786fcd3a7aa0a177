"""Listings of documents: all of them, those with conflicts, and a view's rows."""

from collections.abc import AsyncGenerator
from typing import NamedTuple

from sofadb.errors import bad_query
from sofadb.http import answers
from sofadb.http.answers import Reply
from sofadb.http.call import Call
from sofadb.http.options import (
    Options,
    read_end_ids,
    read_ends,
    read_keys,
    read_options,
    read_span,
    read_window,
    refuse_partition,
)
from sofadb.jsontext import Json
from sofadb.merge.values import ABSENT
from sofadb.service import WHOLE_KEY, Door, ReadOptions, ViewQuery

_STALE = {"ok": "false", "update_after": "lazy"}
_WITHOUT_EFFECT = ("stable", "sorted", "att_encoding_info")
_ABOUT_UPDATES = frozenset(["stale", "update", "partition", *_WITHOUT_EFFECT])


class Listing(NamedTuple):
    """What one query's options ask for. Nothing is read until the first chunk is."""

    read: ReadOptions
    chunks: AsyncGenerator[bytes, None]


async def all_docs(call: Call) -> Reply:
    options = await call.options_with_body()
    return await answers.documents(call, *list_documents(call.database, options))


async def view(call: Call) -> Reply:
    options = await call.options_with_body()
    listing = list_view(call.database, call.doc_id, call.parts["view"], options)
    return await answers.documents(call, *listing)


async def conflicts(call: Call) -> Reply:
    window, span = read_window(call.options), read_span(call.options)
    rows = call.database.conflicted(span, window, call.options.flag("include_docs"))
    return await answers.gathered(call, answers.listing(rows))


def list_documents(database: Door, options: Options) -> Listing:
    _read_update(options)
    if options.flag("reduce") or _read_group_level(options):
        raise bad_query("reduce, group and group_level need a view with a reduce")
    window, span = read_window(options), read_span(options, database.is_classic)
    keys, read = _read_lone_keys(options), read_options(options)
    rows = database.documents(span, window, read if options.flag("include_docs") else None, keys)
    return Listing(read, answers.listing(rows, options.flag("update_seq")))


def list_view(database: Door, design: str, name: str, options: Options) -> Listing:
    read = read_options(options)
    first, last = zip(read_ends(options), read_end_ids(options), strict=True)
    query = ViewQuery(
        window=read_window(options),
        keys=_read_lone_keys(options),
        first=first,
        last=last,
        inclusive_end=options.flag("inclusive_end", True),
        descending=options.flag("descending"),
        reduce=None if options.text("reduce") is None else options.flag("reduce"),
        group_level=_read_group_level(options),
        docs=read if options.flag("include_docs") else None,
        update=_read_update(options),
    )
    rows = database.view(design, name, query)
    return Listing(read, answers.listing(rows, options.flag("update_seq")))


def _read_lone_keys(options: Options) -> list[Json] | None:
    keys = read_keys(options)
    if keys and (ends := read_ends(options)) != (ABSENT, ABSENT) and list(ends) != keys * 2:
        raise bad_query("keys cannot go with key, startkey or endkey")
    return keys


def _read_group_level(options: Options) -> int:
    level = options.count("group_level", WHOLE_KEY if options.flag("group") else 0)
    if level and not options.flag("group", True):
        raise bad_query("group_level cannot go with group=false")
    return level


def _read_update(options: Options) -> str:
    """Whether to wait for the index. The options that cannot change an answer are checked too."""
    if options.given.isdisjoint(_ABOUT_UPDATES):
        return "true"
    refuse_partition(options)
    for name in _WITHOUT_EFFECT:
        options.flag(name)
    stale = _STALE.get(options.choice("stale", "false", *_STALE))
    return stale or options.choice("update", "true", "false", "lazy")
