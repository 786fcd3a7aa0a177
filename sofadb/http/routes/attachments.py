"""One attachment at a time, as its own bytes: by name, or for our replicator by digest."""

import re

from aiohttp import web

from sofadb.errors import BadRequest, RangeNotSatisfiable
from sofadb.http import answers
from sofadb.http.answers import Answer
from sofadb.http.call import Call
from sofadb.service import Attach
from sofadb.wire.document import DEFAULT_TYPE, SentAttachment, check_attachment_name
from sofadb.wire.mime import header_type

_RANGE = re.compile(r"bytes=([0-9]{0,18})-([0-9]{0,18})")
# The sandbox gives a stored page an origin of its own, and no scripts.
_INERT = {"Content-Security-Policy": "sandbox", "X-Content-Type-Options": "nosniff"}


async def get(call: Call) -> web.StreamResponse:
    database = call.database
    stub = await database.attachment(call.doc_id, call.parts["name"], call.options.rev())
    tag = f'"{stub.digest.removeprefix("md5-")}"'
    headers = {"ETag": tag, "Accept-Ranges": "bytes", "Cache-Control": "must-revalidate", **_INERT}
    if tag in call.request.headers.get("If-None-Match", ""):
        return web.Response(status=304, headers=headers)
    length = stub.length
    wanted = _range(call, tag, length)
    start, stop = wanted or (0, length)
    headers["Content-Length"] = str(stop - start)
    if wanted:
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{length}"
    chunks = database.read_blob(stub.digest, start, stop)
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
    database, doc_id, name = call.database, call.doc_id, call.parts["name"]
    rev, options = call.named_rev(), call.write_options()
    check_attachment_name(name)
    database.caller.check_may_write(doc_id)
    kind = call.request.headers.get("Content-Type")
    sent = SentAttachment(header_type(kind) if kind else None)
    chunks = call.chunks(database.limits.attachment_bytes, "max_attachment_bytes")
    stored = await database.upload(name, sent, chunks)
    return answers.written(call, await database.write(Attach(doc_id, options, rev, name, stored)))


async def delete(call: Call) -> Answer:
    doc_id, rev = call.doc_id, call.named_rev()
    check_attachment_name(name := call.parts["name"])
    request = Attach(doc_id, call.write_options(), rev, name, None)
    return answers.written(call, await call.database.write(request), 200)


async def get_blob(call: Call) -> web.StreamResponse:
    if not (digest := call.options.text("digest")):
        raise BadRequest("digest is required, as in an attachment's stub")
    headers = {"Content-Length": str(await call.database.blob_length(digest)), **_INERT}
    return await answers.stream(call, call.database.read_blob(digest), DEFAULT_TYPE, 200, headers)


async def post_blob(call: Call) -> Answer:
    chunks = call.chunks(call.database.limits.attachment_bytes, "max_attachment_bytes")
    digest, length = await call.database.put_blob(chunks, "the attachment")
    return answers.json({"digest": digest, "length": length}, 201)
