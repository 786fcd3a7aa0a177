"""What a document holds beyond its top's data: its record, its history and its conflicts."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator

from aiohttp import web

from sofadb import jsontext
from sofadb.database import layout
from sofadb.database.history import StoredHistory
from sofadb.database.writing.requests import readable
from sofadb.errors import NotFound
from sofadb.history.graph import MAIN_LINE, ancestry
from sofadb.history.revision import Revision
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.options import bad_option
from sofadb.http.whole import Answer
from sofadb.jsontext import Object
from sofadb.merge.entries import Entry, alternative
from sofadb.pacing import sized
from sofadb.service.revisions import difference
from sofadb.wire.record import plain_record

HISTORY_PAGE = 100


async def record(call: Call) -> Answer:
    database = await call.database()
    history = await database.contents.history(call.doc_id)
    top = _top(history)
    revs = []
    async for revision in ancestry(history, top):
        revs.append(revision.id)
        if len(revs) == MAIN_LINE:
            break
    return answers.json(plain_record(history.id, top, revs))


async def history(call: Call) -> web.StreamResponse:
    database, doc_id, options = await call.database(), call.doc_id, call.options
    limit, with_diff = options.count("limit", HISTORY_PAGE), options.flag("diff")
    bookmark = options.count("bookmark", None)
    if limit == 0:
        raise bad_option("limit", "1 or more", limit)
    following = None

    async def rows(history: StoredHistory) -> AsyncIterator[list[Object]]:
        nonlocal following
        left, before = limit, bookmark
        if before is None:
            yield [await _describe(history, _top(history), with_diff)]
            assert history.stored
            # Stop short of the top, which a write between two pages would move into the history.
            arrivals = history.stored.arrivals
            left, before = left - 1, arrivals + (history.stored.kept.arrival != arrivals)
        async for kept in history.by_arrival(min(before, layout.MAX_NUMBER), reverse=True):
            if not left:
                following = str(before)
                return
            yield [await _describe(history, kept.revision, with_diff)]
            left, before = left - 1, kept.arrival

    async def chunks() -> AsyncGenerator[bytes, None]:
        async with database.snapshot() as contents:
            history = await contents.history(doc_id)
            _top(history)
            yield b'{"revisions":['
            async for chunk in answers.array(rows(history)):
                yield chunk
            yield b'],"bookmark":%b}\n' % jsontext.encode(following)

    return await answers.stream(call, chunks())


async def _describe(history: StoredHistory, revision: Revision, with_diff: bool) -> Object:
    row: Object = {
        "rev": revision.id,
        "parents": revision.parents,
        "timestamp": revision.timestamp,
        "node": revision.node,
        "kind": "join" if revision.join else "edit",
        "deleted": revision.deleted,
        "life": revision.life,
        "available": revision.body is not None,
    }
    if with_diff:
        row["diff"] = await _diff(history, revision)
    return row


async def _diff(history: StoredHistory, revision: Revision) -> list[Object] | None:
    """What changed since the first parent, if both bodies are kept."""
    parent = await history.get(revision.parents[0]) if revision.parents else Revision("", (), b"{}")
    if parent is None or parent.body is None or revision.body is None:
        return None
    size = parent.size + revision.size
    return await asyncio.to_thread(lambda: difference(parent.data, revision.data, size))


async def conflicts(call: Call) -> web.StreamResponse:
    database = await call.database()
    top = await readable(await database.contents.history(call.doc_id), None)
    data, entries = await sized(top.size, lambda: (top.data, top.entries))

    def row(entry: Entry) -> Object:
        return {"rev": entry.rev, "patch": entry.patch, "doc": alternative(entry, data)}

    rows = ([await sized(top.size, row, entry)] for entry in entries)
    head = b'{"rev":%b,"conflicts":[' % jsontext.encode(top.id)
    return await answers.stream(call, answers.enclosed(head, rows, b"]}"))


def _top(history: StoredHistory) -> Revision:
    if history.top is None:
        raise NotFound("missing")
    return history.top
