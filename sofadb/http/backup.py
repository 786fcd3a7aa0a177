"""A backup of the whole server."""

from aiohttp import web

from sofadb.database.upkeep.backup import backup
from sofadb.http import answers
from sofadb.http.call import Call


async def get(call: Call) -> web.StreamResponse:
    chunks = backup(call.service.catalog.store)
    return await answers.stream(
        call, chunks, "application/octet-stream", headers={"Cache-Control": "no-store"}
    )
