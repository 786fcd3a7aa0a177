"""One attachment at a time, as its own bytes."""

import re

from aiohttp import web

from sofadb.couch.outbound import find
from sofadb.database.writing import attachments
from sofadb.errors import NotFound, RangeNotSatisfiable
from sofadb.history.attachments import stubs_of
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.http.terms import answer_write, carrying, named_rev
from sofadb.http.whole import Answer
from sofadb.pacing import sized
from sofadb.wire.document import SentAttachment, check_attachment_name
from sofadb.wire.mime import header_type

_RANGE = re.compile(r"bytes=([0-9]{0,18})-([0-9]{0,18})")
# The sandbox gives a stored page an origin of its own, and no scripts.
INERT = {"Content-Security-Policy": "sandbox", "X-Content-Type-Options": "nosniff"}


async def get(call: Call) -> web.StreamResponse:
    database = await call.database()
    revision = await find(await database.contents.history(call.doc_id), call.options.rev())
    stub = (await sized(revision.size, stubs_of, revision)).get(call.parts["name"])
    if stub is None:
        raise NotFound("the document has no such attachment")
    tag = f'"{stub.digest.removeprefix("md5-")}"'
    headers = {"ETag": tag, "Accept-Ranges": "bytes", "Cache-Control": "must-revalidate", **INERT}
    if tag in call.request.headers.get("If-None-Match", ""):
        return web.Response(status=304, headers=headers)
    length = (await database.contents.blob(stub.digest)).length
    wanted = _range(call, tag, length)
    start, stop = wanted or (0, length)
    headers["Content-Length"] = str(stop - start)
    if wanted:
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{length}"
    chunks = database.contents.attachment(stub.digest, start, stop)
    kind = header_type(stub.content_type)
    return await answers.stream(call, chunks, kind, 206 if wanted else 200, headers)


def _range(call: Call, tag: str, length: int) -> tuple[int, int] | None:
    """One range of bytes. HTTP lets a server answer any other kind with the whole."""
    headers = call.request.headers
    found = _RANGE.fullmatch(headers.get("Range", "").strip())
    if not found or not any(found.groups()) or headers.get("If-Range", tag) != tag:
        return None
    first, last = found.groups()
    start = int(first) if first else max(0, length - int(last))
    stop = min(length, int(last) + 1) if first and last else length
    if start >= stop:
        raise RangeNotSatisfiable(f"the attachment has {length} bytes", length=length)
    return start, stop


async def put(call: Call) -> Answer:
    database, doc_id, name = await call.database(), call.doc_id, call.parts["name"]
    rev, terms, limit = named_rev(call), carrying(call), database.limits.attachment_bytes
    check_attachment_name(name)
    call.caller.check_may_write(doc_id)
    kind = call.request.headers.get("Content-Type")
    sent = SentAttachment(header_type(kind) if kind else None)
    stored = await attachments.upload(database.blobs, name, sent, call.chunks(limit), limit)
    step = await database.write(
        doc_id, attachments.change_one(name, stored, rev), terms, call.caller
    )
    return answer_write(doc_id, step)


async def delete(call: Call) -> Answer:
    database, doc_id = await call.database(), call.doc_id
    intent = attachments.change_one(call.parts["name"], None, named_rev(call))
    step = await database.write(doc_id, intent, carrying(call), call.caller)
    return answer_write(doc_id, step, 200)
