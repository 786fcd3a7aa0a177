"""Mango: finding documents, and the indexes that make it fast."""

import asyncio
import hashlib
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import AbstractAsyncContextManager
from typing import Annotated, Literal

import msgspec
from aiohttp import web

from sofadb import jsontext
from sofadb.database.contents import Contents
from sofadb.database.database import Database
from sofadb.database.history import StoredHistory
from sofadb.errors import BadRequest, NotFound
from sofadb.history.write import Edit, WriteOptions
from sofadb.http import answers
from sofadb.http.body.jsonstream import BODY
from sofadb.http.call import Call
from sofadb.http.whole import Answer
from sofadb.jsontext import Object
from sofadb.merge.entries import lookup
from sofadb.merge.values import ABSENT
from sofadb.pacing import sized
from sofadb.query.definitions import MangoIndex, definitions
from sofadb.query.find import Find, Query, SortField, design_id, directions
from sofadb.query.index import Index
from sofadb.query.selector import parse_selector
from sofadb.wire.document import check_id, encode_body

_HELD_BYTES = 32 << 10
"""A smaller answer goes out in one piece."""
_BY_ID = {"ddoc": None, "name": "_all_docs", "type": "special", "def": {"fields": [{"_id": "asc"}]}}


class _Fields(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    fields: Annotated[list[SortField], msgspec.Meta(min_length=1)]
    partial_filter_selector: Object = {}


class _NewIndex(msgspec.Struct):
    index: _Fields
    ddoc: str | None = None
    name: str | None = None
    type: Literal["json"] = "json"


async def find(call: Call) -> web.StreamResponse:
    database, text, began = await call.database(), await call.counted_text(), time.monotonic()
    search = await _plan(database, text)
    query = search.query

    def reading() -> AbstractAsyncContextManager[Contents]:
        if search.plan.index is None:
            return database.snapshot()
        update = "true" if query.update and not query.stale else "lazy"
        return call.service.engine.reading(Index(database, search.plan.index), update)

    async def chunks() -> AsyncGenerator[bytes, None]:
        unsent = b'{"docs":['
        async with reading() as contents:
            async for chunk in answers.array(search.documents(contents)):
                unsent += chunk
                if len(unsent) > _HELD_BYTES:
                    yield unsent
                    unsent = b""
        yield unsent + b"]," + jsontext.encode(_ending(search, began))[1:] + b"\n"

    return await answers.stream(call, chunks())


async def _plan(database: Database, text: bytes) -> Find:
    designs = await database.follow_designs()
    return await sized(len(text), lambda: Find(jsontext.parse_as(Query, text, BODY), designs))


def _ending(search: Find, began: float) -> Object:
    ending: Object = {"bookmark": search.bookmark}
    if search.warning:
        ending["warning"] = search.warning
    if search.query.execution_stats:
        ending["execution_stats"] = {
            "total_keys_examined": search.keys_examined,
            "total_docs_examined": search.docs_examined,
            "results_returned": search.returned,
            "execution_time_ms": round(1000 * (time.monotonic() - began), 3),
        }
    return ending


async def explain(call: Call) -> Answer:
    database = await call.database()
    search = await _plan(database, await call.counted_text())
    query = search.query
    return answers.json(
        {
            "dbname": database.name,
            "index": _describe(search.plan.index) if search.plan.index else _BY_ID,
            "selector": query.selector,
            "opts": {
                "use_index": query.use_index,
                "bookmark": search.bookmark,
                "sort": search.sort,
            },
            "limit": query.limit,
            "skip": query.skip,
            "fields": query.fields or "all_fields",
            "reads_whole_index": not search.plan.narrowness,
        }
    )


def _describe(index: MangoIndex) -> Object:
    described: Object = {"fields": [{field: way} for field, way in index.directions.items()]}
    if index.partial:
        described["partial_filter_selector"] = index.partial
    return {
        "ddoc": index.design,
        "name": index.name,
        "type": "json",
        "partitioned": False,
        "def": described,
    }


async def indexes(call: Call) -> Answer:
    designs = await (await call.database()).follow_designs()
    found = [_BY_ID, *map(_describe, definitions(designs).mango)]
    return answers.json({"total_rows": len(found), "indexes": found})


async def create_index(call: Call) -> Answer:
    database, asked = await call.database(), await call.json(_NewIndex)
    partial = asked.index.partial_filter_selector
    await asyncio.to_thread(parse_selector, partial)
    # This is how CouchDB stores an index, so that it replicates both ways.
    described = {"fields": directions(asked.index.fields), "partial_filter_selector": partial}
    view = {
        "map": described,
        "reduce": "_count",
        "options": {"def": msgspec.to_builtins(asked.index)},
    }
    digest = hashlib.sha256(jsontext.encode(described)).hexdigest()[:40]
    doc_id, name = check_id(design_id(asked.ddoc or digest)), asked.name or digest
    if name == "lib":
        raise BadRequest("an index cannot be named lib")
    designs = {design.id: design for design in await database.follow_designs()}
    stored = lookup(designs[doc_id].data, ("views", name, "map")) if doc_id in designs else ABSENT
    if stored is not ABSENT and jsontext.encode(stored) == jsontext.encode(described):
        return answers.json({"result": "exists", "id": doc_id, "name": name})
    await _edit_views(call, database, doc_id, lambda views: views | {name: view})
    return answers.json({"result": "created", "id": doc_id, "name": name})


async def delete_index(call: Call) -> Answer:
    doc_id, _, name = call.parts["name"].partition("/json/")

    def without(views: Object) -> Object:
        if name not in views:
            raise NotFound("there is no such index")
        return {key: view for key, view in views.items() if key != name}

    await _edit_views(call, await call.database(), check_id(design_id(doc_id)), without)
    return answers.json({"ok": True})


async def _edit_views(
    call: Call, database: Database, doc_id: str, change: Callable[[Object], Object]
) -> None:
    async def plan(history: StoredHistory) -> Edit:
        top = history.top if history.top and not history.top.deleted else None
        data: Object = top.data if top else {"language": "query", "views": {}}
        if data.get("language") != "query" or type(data.get("views")) is not dict:
            raise BadRequest(
                f"{doc_id} is not a design document of Mango indexes", "invalid_ddoc_lang"
            )
        data["views"] = change(data["views"])
        body = encode_body(data, database.limits, doc_id) if data["views"] else b"{}"
        return Edit(top.id if top else None, body, deleted=not data["views"])

    await database.write(doc_id, plan, WriteOptions(keep_conflicts=True), call.caller)
