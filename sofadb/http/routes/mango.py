"""Mango: finding documents, and the indexes that make it fast."""

import time
from collections.abc import AsyncGenerator
from urllib.parse import parse_qsl

from msgspec.structs import asdict

from sofadb import jsontext
from sofadb.errors import BadRequest, SofaError
from sofadb.http import answers
from sofadb.http.answers import Answer, Reply
from sofadb.http.call import Call
from sofadb.http.options import Options, read_window, refuse_partition
from sofadb.jsontext import Object
from sofadb.service import Found, IndexDefinition, NewIndex, Query


async def _query(call: Call) -> Query:
    refuse_partition(call.options)
    return Query.parse(await call.json(Object))


async def find(call: Call) -> Reply:
    query, began = await _query(call), time.monotonic()

    async def chunks() -> AsyncGenerator[bytes, None]:
        yield b'{"docs":['
        async with call.database.find(query, call.body_bytes) as found:
            async for chunk in answers.array(found.pages):
                yield chunk
        yield b"]," + jsontext.encode(_ending(found, began))[1:] + b"\n"

    return await answers.gathered(call, chunks())


def _ending(found: Found, began: float) -> Object:
    search = found.search
    ending: Object = {"bookmark": search.bookmark}
    if search.warning:
        ending["warning"] = search.warning
    if search.query.execution_stats:
        # Asked for a quorum, CouchDB counts the documents that it reads under another name.
        by_quorum = search.docs_examined if search.query.r > 1 else 0
        ending["execution_stats"] = {
            "total_keys_examined": search.keys_examined,
            "total_docs_examined": search.docs_examined - by_quorum,
            "total_quorum_docs_examined": by_quorum,
            "results_returned": search.returned,
            "execution_time_ms": round(1000 * (time.monotonic() - began), 3),
        }
    return ending


async def explain(call: Call) -> Answer:
    query = await _query(call)
    search = await call.database.explain(query, call.body_bytes)
    options = asdict(query) | {"bookmark": search.bookmark, "sort": search.sort}
    options["use_index"] = query.use_index or []
    return answers.json(
        {
            "dbname": call.database.name,
            "index": IndexDefinition.of(search.plan.index),
            "partitioned": False,
            "selector": options.pop("selector"),
            "opts": options,
            "limit": query.limit,
            "skip": query.skip,
            "fields": query.fields or "all_fields",
            "mrargs": search.as_view_query(),
            "covering": False,
            "reads_whole_index": not search.plan.narrowness,
        }
    )


async def indexes(call: Call) -> Answer:
    # Clients of this route part its options with semicolons too.
    pairs = parse_qsl(call.request.rel_url.raw_query_string.replace(";", "&"))
    try:
        window = read_window(Options(dict(pairs)))
    except BadRequest as error:
        if call.database.is_classic:
            raise SofaError(error.reason, "invalid_list_index_params") from None
        raise
    found = await call.database.indexes()
    return answers.json({"total_rows": len(found), "indexes": found[window.skip :][: window.limit]})


async def create_index(call: Call) -> Answer:
    return answers.json(await call.database.create_index(NewIndex.parse(await call.json(Object))))


async def delete_index(call: Call) -> Answer:
    await call.database.delete_index(call.parts["design"], call.parts["name"])
    return answers.ok()


async def drop_unused(call: Call) -> Answer:
    await call.database.drop_unused_indexes()
    return answers.ok(202)
