"""The bytes of attachments by digest, which is how our replicator carries them."""

from aiohttp import web

from sofadb.database.writing import attachments
from sofadb.errors import BadRequest
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.routes.attachments import INERT
from sofadb.http.whole import Answer


async def get(call: Call) -> web.StreamResponse:
    contents, digest = (await call.database()).contents, call.options.text("digest")
    if not digest:
        raise BadRequest("digest is required, as in an attachment's stub")
    headers = {"Content-Length": str((await contents.blob(digest)).length), **INERT}
    chunks = contents.attachment(digest)
    return await answers.stream(call, chunks, attachments.DEFAULT_TYPE, headers=headers)


async def post(call: Call) -> Answer:
    database = await call.database()
    digest, length = await database.blobs.put(call.chunks(database.limits.attachment_bytes))
    return answers.json({"digest": digest, "length": length}, 201)
