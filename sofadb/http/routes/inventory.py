"""Listings of design and local documents, several listings at once, and a design's indexes."""

from collections.abc import AsyncGenerator, Callable
from contextlib import AbstractAsyncContextManager, aclosing
from functools import partial

import msgspec

from sofadb.errors import Conflict, NotFound, bad_query
from sofadb.history.write import WriteOptions
from sofadb.http import answers
from sofadb.http.answers import Answer, Reply
from sofadb.http.call import Call
from sofadb.http.options import Options, read_keys, read_options, read_span, read_window
from sofadb.http.routes.listings import Listing, list_documents, list_view
from sofadb.jsontext import Object
from sofadb.pacing import unhurried
from sofadb.service import Delete, Rows
from sofadb.wire.document import DESIGN, check_id


class _Queries(msgspec.Struct):
    queries: list[Object]


class _Doomed(msgspec.Struct):
    docids: list[str]


async def design_docs(call: Call) -> Reply:
    listing = _listing(call, call.database.design_documents, await call.options_with_body())
    return await answers.documents(call, *listing)


async def local_docs(call: Call) -> Reply:
    listing = _listing(call, call.database.local_documents, await call.options_with_body())
    return await answers.documents(call, *listing)


def _listing(
    call: Call, verb: Callable[..., AbstractAsyncContextManager[Rows[Object]]], options: Options
) -> Listing:
    span, keys = read_span(options, call.database.is_classic), read_keys(options)
    read = read_options(options)
    if keys and (span.first, span.last) != (None, None):
        raise bad_query("keys cannot go with key, startkey or endkey")
    rows = verb(span, read_window(options), read if options.flag("include_docs") else None, keys)
    return Listing(read, answers.listing(rows, options.flag("update_seq")))


async def all_docs_queries(call: Call) -> Reply:
    return await _each(call, partial(list_documents, call.database))


async def design_docs_queries(call: Call) -> Reply:
    return await _each(call, partial(_listing, call, call.database.design_documents))


async def local_docs_queries(call: Call) -> Reply:
    return await _each(call, partial(_listing, call, call.database.local_documents))


async def view_queries(call: Call) -> Reply:
    return await _each(call, partial(list_view, call.database, call.doc_id, call.parts["view"]))


async def _each(call: Call, listing: Callable[[Options], Listing]) -> Reply:
    """A query's own options override those in the URL. All are parsed before any is run."""
    shared = call.options.query
    listings = [
        listing(Options({name: shared[name] for name in shared if name not in own}, own))
        async for own in unhurried((await call.json(_Queries)).queries)
    ]

    async def chunks() -> AsyncGenerator[bytes, None]:
        yield b'{"results":['
        async for place, (read, plain) in unhurried(enumerate(listings)):
            if place:
                yield b","
            async with aclosing(answers.filled(call, read, plain)) as filled:
                async for chunk in filled:
                    yield chunk
        yield b"]}\n"

    return await answers.gathered(call, chunks())


async def design_info(call: Call) -> Answer:
    info = await call.database.index_info(call.doc_id)
    return answers.json({"name": call.doc_id.removeprefix(DESIGN), "view_index": info})


async def compact_design(call: Call) -> Answer:
    await call.database.compact_indexes(DESIGN + call.parts["design"])
    return answers.ok(202)


async def delete_designs(call: Call) -> Answer:
    """It deletes only design documents of Mango indexes."""
    database, asked = call.database, await call.json(_Doomed)
    ids = [check_id(DESIGN + each.removeprefix(DESIGN)) async for each in unhurried(asked.docids)]
    of_indexes = {index.ddoc for index in await database.indexes()}
    outcome: dict[str, list[Object]] = {"success": [], "fail": []}
    async for doc_id in unhurried(ids):
        try:
            if doc_id not in of_indexes:
                raise NotFound("missing")
            rev = (await database.get(doc_id)).rev
            await database.write(Delete(doc_id, WriteOptions(strict=True), rev))
            outcome["success"].append({"id": doc_id, "ok": True})
        except (NotFound, Conflict) as error:
            outcome["fail"].append({"id": doc_id, "error": error.error})
    return answers.json(outcome)
