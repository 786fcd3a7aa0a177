"""The server itself."""

import os

from aiohttp import web

from sofadb.errors import BadRequest
from sofadb.http import answers
from sofadb.http.answers import Answer
from sofadb.http.call import Call
from sofadb.http.options import read_span, read_window
from sofadb.version import VERSION
from sofadb.wire.exchange import ENTRY_DIGESTS

DIALECT = "3.5.0"
"""The CouchDB release whose API this is. Clients choose features by it."""
MAX_UUIDS = 1000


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


async def uuids(call: Call) -> Answer:
    count = call.options.count("count", 1)
    if count > MAX_UUIDS:
        raise BadRequest(f"count may be {MAX_UUIDS} at most")
    answer = answers.json({"uuids": [os.urandom(16).hex() for _ in range(count)]})
    answer.headers["Cache-Control"] = "no-store"
    return answer


async def all_dbs(call: Call) -> web.StreamResponse:
    window = read_window(call.options)
    names = call.service.databases(read_span(call.options), window)
    return await answers.stream(call, answers.enclosed(b"[", names, b"]"))


async def backup(call: Call) -> web.StreamResponse:
    headers = {"Cache-Control": "no-store"}
    return await answers.stream(
        call, call.service.backup(), "application/octet-stream", 200, headers
    )
