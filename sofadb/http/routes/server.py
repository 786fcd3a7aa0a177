"""The server itself, and its databases as a whole."""

import os
from collections.abc import AsyncGenerator, AsyncIterator

import msgspec
from aiohttp import web

from sofadb import jsontext
from sofadb.errors import BadRequest, NotFound, bad_query
from sofadb.http import answers
from sofadb.http.answers import Answer
from sofadb.http.call import Call
from sofadb.http.options import is_count, read_span, read_window
from sofadb.jsontext import Object
from sofadb.pacing import unhurried
from sofadb.service import Update, Updates
from sofadb.version import VERSION
from sofadb.wire.exchange import ENTRY_DIGESTS

DIALECT = "3.5.0"
"""The CouchDB release whose API this is. Clients choose features by it."""
MAX_UUIDS = 1000
_QUIET_MILLISECONDS = 60_000


class _Keys(msgspec.Struct):
    keys: list[str]


async def welcome(call: Call) -> Answer:
    return answers.json(
        {
            "couchdb": "Welcome",
            "version": DIALECT,
            "vendor": {"name": "SofaDB", "version": VERSION},
            "uuid": call.service.uuid,
            "node": call.server.settings.node_name,
            "features": ["merge", ENTRY_DIGESTS],
        }
    )


async def up(call: Call) -> Answer:
    """A load balancer asks this, so it fails when the store does."""
    await call.service.ping()
    return answers.json({"status": "ok"})


async def favicon(call: Call) -> web.Response:
    return web.Response(status=302, headers={"Location": "_utils/logo.svg"})


async def uuids(call: Call) -> Answer:
    count = call.options.count("count", 1)
    if count > MAX_UUIDS:
        raise BadRequest(f"count may be {MAX_UUIDS} at most")
    answer = answers.json({"uuids": [os.urandom(16).hex() for _ in range(count)]})
    answer.headers["Cache-Control"] = "no-store"
    return answer


async def all_dbs(call: Call) -> web.StreamResponse:
    return await answers.stream(call, answers.enclosed(b"[", _names(call), b"]"))


def _names(call: Call) -> AsyncIterator[list[str]]:
    if "keys" in call.options.query:
        raise bad_query("keys is not supported here: post them to /_dbs_info")
    return call.service.databases(read_span(call.options), read_window(call.options))


async def dbs_info(call: Call) -> web.StreamResponse:
    rows = (
        [await _info(call, name) async for name in unhurried(page)] async for page in _names(call)
    )
    return await answers.stream(call, answers.enclosed(b"[", rows, b"]"))


async def named_dbs_info(call: Call) -> web.StreamResponse:
    rows = ([await _info(call, name)] async for name in unhurried((await call.json(_Keys)).keys))
    return await answers.stream(call, answers.enclosed(b"[", rows, b"]"))


async def _info(call: Call, name: str) -> Object:
    try:
        return {"key": name, "info": await (await call.service.database(name)).info()}
    except NotFound as error:
        return {"key": name, "error": error.error}


async def db_updates(call: Call) -> web.StreamResponse:
    options = call.options
    kind = options.choice("feed", "normal", "longpoll", "continuous", "eventsource")
    since = call.request.headers.get("Last-Event-ID") or options.text("since") or "0"
    if since != "now" and not is_count(since):
        raise BadRequest(f"since must be now, or a seq from _db_updates, not {since!r:.80}")
    beat = options.text("heartbeat") or "false"
    beats = beat != "false"
    quiet = options.count("timeout", _QUIET_MILLISECONDS)
    if beats:
        quiet = _QUIET_MILLISECONDS if beat == "true" else max(options.count("heartbeat", 0), 10)
    updates = await call.service.updates(
        None if since == "now" else int(since),
        read_window(options).limit,
        options.flag("descending"),
    )
    pages = _follow(call, updates, kind, quiet / 1000, beats)

    async def whole() -> AsyncGenerator[bytes, None]:
        yield b'{"results":['
        separator = b""
        async for page in pages:
            yield separator + jsontext.encode(page)[1:-1] if page else b"\n"
            separator = b",\n" if page else separator
        yield b'],\n"last_seq":"%d"}\n' % updates.since

    async def lines() -> AsyncGenerator[bytes, None]:
        yield b""
        async for page in pages:
            yield b"\n".join(map(jsontext.encode, page)) + b"\n"
        yield b'{"last_seq":"%d"}\n' % updates.since

    async def events() -> AsyncGenerator[bytes, None]:
        yield b""
        async for page in pages:
            sent = (b"data: %b\nid: %b\n\n" % (jsontext.encode(e), e.seq.encode()) for e in page)
            yield b"".join(sent) or b"event: heartbeat\ndata: \n\n"

    if kind == "eventsource":
        return await answers.stream(call, events(), "text/event-stream")
    return await answers.stream(call, lines() if kind == "continuous" else whole())


async def _follow(
    call: Call, updates: Updates, kind: str, seconds: float, beats: bool
) -> AsyncIterator[list[Update]]:
    """Pages as they come. After `seconds` of quiet it ends, or gives an empty one as a beat."""
    limit = updates.left
    while True:
        async for page in updates.rows():
            yield page
        answered = kind == "normal" or (kind == "longpoll" and updates.left < limit)
        if answered or not updates.left or updates.descending:
            return
        woken = await call.server.idle(updates.wait(), min(seconds, call.login.seconds_left))
        if call.server.stopping or call.login.seconds_left <= 0 or not (woken or beats):
            return
        if not woken:
            yield []


async def backup(call: Call) -> web.StreamResponse:
    headers = {"Cache-Control": "no-store"}
    return await answers.stream(
        call, call.service.backup(), "application/octet-stream", 200, headers
    )
