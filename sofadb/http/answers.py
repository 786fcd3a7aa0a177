"""Rendering: JSON answers, streamed answers, and the one place where errors become HTTP."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable
from contextlib import AbstractAsyncContextManager, aclosing
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from typing import Any
from urllib.parse import quote

import msgspec
from aiohttp import HttpVersion10, HttpVersion11, web
from msgspec import UNSET, UnsetType

from sofadb import jsontext
from sofadb.errors import MethodNotAllowed, RangeNotSatisfiable, SofaError
from sofadb.http import cors
from sofadb.http.call import Call
from sofadb.jsontext import Json, Object
from sofadb.service import ReadOptions, Rows, Written
from sofadb.wire.document import Refusal

log = logging.getLogger(__name__)

JSON = "application/json"
LARGE_BYTES = 256 << 10
_IDLE_SECONDS = 0.5
_COPIES = 3
"""A page is held as it was read, as rows, and as text."""


class Answer(msgspec.Struct, gc=False):
    """JSON that is whole in memory, and usually goes out in one write.

    aiohttp's own responses weigh chunking, compression and cookies each time, which costs more
    than reading a document does.
    """

    body: bytes
    status: int
    headers: dict[str, str]
    """They are written as they are, so no value may hold a caller's unescaped text."""

    def response(self) -> web.Response:
        """For aiohttp to send."""
        return web.Response(
            body=self.body, status=self.status, headers=self.headers, content_type=JSON
        )

    async def send(self, request: web.BaseRequest) -> web.StreamResponse:
        """Returns what is left for aiohttp to send."""
        if request.method == "HEAD" or not request.keep_alive or request.version != HttpVersion11:
            return self.response()
        head = _opening(self.status, int(time.time()))
        for name, value in self.headers.items():
            head += f"{name}: {value}\r\n"
        head += f"Content-Length: {len(self.body)}\r\n\r\n"
        try:
            await request.writer.write(head.encode() + self.body)
        except ConnectionError:
            # aiohttp meets the same error, and knows what to do about a client that has left.
            return self.response()
        return _SENT


Reply = Answer | web.StreamResponse


@lru_cache(16)
def _opening(status: int, second: int) -> str:
    phrase, date = HTTPStatus(status).phrase, formatdate(second, usegmt=True)
    return f"HTTP/1.1 {status} {phrase}\r\nDate: {date}\r\nContent-Type: {JSON}\r\n"


class _Sent(web.StreamResponse):
    """Leaves aiohttp nothing to write. It holds no state, so all requests share one."""

    keep_alive = True

    async def prepare(self, request: web.BaseRequest) -> None:
        pass

    async def write_eof(self, data: bytes = b"") -> None:
        pass


_SENT = _Sent()


def encoded(body: bytes, status: int = 200, rev: str | None = None) -> Answer:
    headers = {"ETag": etag(rev), "Cache-Control": "must-revalidate"} if rev else {}
    return Answer(body + b"\n", status, headers)


def json(value: Json, status: int = 200, rev: str | None = None) -> Answer:
    return encoded(jsontext.encode(value), status, rev)


def ok(status: int = 200) -> Answer:
    return json({"ok": True}, status)


def written(call: Call, result: Written, status: int = 201) -> Answer:
    classic = call.database.is_classic
    answer = json(
        row_of(result, classic, call.wants_documents), status, result.rev if result.top else None
    )
    if classic and status == 201:
        answer.headers["Location"] = location(call, result.id)
    return answer


def row_of(result: Written | Refusal, classic: bool, with_doc: bool) -> Object:
    if isinstance(result, Refusal):
        return {"id": result.id, **result.error.describe(classic)}
    if classic or result.top is None:
        row = {"ok": True, "id": result.id, "rev": result.rev}
    else:
        row = {"ok": True, "id": result.id, "status": result.status, "rev": result.rev}
    if result.status == "merged" or (with_doc and result.top):
        row["doc"] = msgspec.Raw(result.doc)
    return row


def etag(rev: str) -> str:
    """A peer's revision id may be any text, which a header may not."""
    return f'"{rev if rev.isascii() and rev.replace("-", "").isalnum() else quote(rev)}"'


def escaped(text: str, safe: str = "") -> str:
    """Percent-encoded. Most ids need none of that, which is quicker to see than to ask `quote`."""
    return text if text.encode().replace(b"-", b"").isalnum() else quote(text, safe)


def location(call: Call, doc_id: str) -> str:
    prefix = call.server.proxies.prefix(call.request)
    return f"{prefix}/{escaped(call.database.name)}/{escaped(doc_id)}"


def is_fresh(request: web.BaseRequest, rev: str) -> bool:
    header = request.headers.get("If-None-Match")
    if header is None:
        return False
    return not {"*", etag(rev)}.isdisjoint(
        tag.strip().removeprefix("W/") for tag in header.split(",")
    )


def not_modified(rev: str) -> web.Response:
    return web.Response(status=304, headers={"ETag": etag(rev)})


def failure(error: SofaError, classic: bool = False) -> Answer:
    answer = json(error.describe(classic), error.status)
    if isinstance(error, MethodNotAllowed):
        answer.headers["Allow"] = ", ".join(error.details["allowed"])
    if "retry_after" in error.details:
        answer.headers["Retry-After"] = str(error.details["retry_after"])
    if isinstance(error, RangeNotSatisfiable):
        answer.headers["Content-Range"] = f"bytes */{error.details['length']}"
    return answer


async def stream(
    call: Call,
    chunks: AsyncGenerator[bytes, None],
    content_type: str = JSON,
    status: int = 200,
    headers: dict[str, str] | None = None,
    first: bytes | None = None,
) -> web.StreamResponse:
    """Send `chunks` as fast as the client reads. Until the first, an error is still an answer.

    `first` is one that has been made already.
    """
    response = web.StreamResponse(
        status=status, headers={"Content-Type": content_type, **(headers or {})}
    )
    request = call.request
    response.headers.update(cors.headers(call.server.settings, request))
    if response.content_length is None:
        # nginx would hold back a feed's rows until its buffer was full.
        response.headers["X-Accel-Buffering"] = "no"
        if request.version == HttpVersion10:
            # HTTP/1.0 has no chunks, so only the end of the connection can end the answer.
            response.force_close()
    async with aclosing(chunks):
        reading = _is_reading(call, status)
        if first is None:
            if reading:
                await call.server.budget.take_turn()
            first = await anext(chunks, b"")
        (call.memory.grow_to if reading else call.memory.force)(_COPIES * len(first))
        try:
            await response.prepare(request)
            if request.method != "HEAD":
                await _send(call, response, first)
                if reading:
                    await _send_within_budget(call, response, chunks)
                else:
                    async for chunk in chunks:
                        await _send(call, response, chunk)
        except Exception as error:
            if not isinstance(error, ConnectionError | SofaError):
                log.exception("an answer failed half way")
            # A cut connection is the only way left to say that the answer is not whole.
            if request.transport:
                request.transport.abort()
    return response


def _is_reading(call: Call, status: int) -> bool:
    """A write's answer cannot be refused, or kept waiting."""
    return call.request.method == "GET" or (call.request.method == "POST" and status == 200)


async def gathered(call: Call, chunks: AsyncGenerator[bytes, None], status: int = 200) -> Reply:
    """For JSON that waits for no news: one answer if it is small, and else a stream."""
    if call.server.budget.is_short and _is_reading(call, status):
        await call.server.budget.take_turn()
    held, size = [], 0
    async for chunk in chunks:
        held.append(chunk)
        if (size := size + len(chunk)) > LARGE_BYTES:
            first = b"".join(held)
            del held, chunk
            return await stream(call, chunks, JSON, status, first=first)
    return Answer(b"".join(held), status, {})


def filled(
    call: Call, read: ReadOptions, chunks: AsyncGenerator[bytes, None]
) -> AsyncGenerator[bytes, None]:
    """Chunks that hold whole documents, with their attachments if those were asked for."""
    return call.database.with_attachments(chunks) if read.attachments else chunks


def documents(
    call: Call, read: ReadOptions, chunks: AsyncGenerator[bytes, None]
) -> Awaitable[Reply]:
    return gathered(call, filled(call, read, chunks))


async def _send_within_budget(
    call: Call, response: web.StreamResponse, chunks: AsyncIterator[bytes]
) -> None:
    """An answer keeps the memory that it began with. A page far beyond that must fit, or ends it.

    One that has had nothing to send for a while, as a feed that has caught up, gives it all back.
    """
    memory, admitted = call.memory, call.memory.held
    if not admitted:
        await call.server.budget.take_turn()
    while True:
        idle = asyncio.get_running_loop().call_later(_IDLE_SECONDS, memory.release)
        try:
            chunk = await anext(chunks, None)
        finally:
            idle.cancel()
        if chunk is None:
            return
        size, admitted = _COPIES * len(chunk), min(admitted, memory.held)
        (memory.grow_to if size > 2 * admitted else memory.force)(size)
        await _send(call, response, chunk)
        # A full page is likely to have another behind it, which is made before it counts.
        if len(chunk) < LARGE_BYTES:
            memory.release(keep=admitted)
        del chunk


async def _send(call: Call, response: web.StreamResponse, chunk: bytes) -> None:
    for start in range(0, len(chunk), LARGE_BYTES):
        await call.patiently(response.write(chunk[start : start + LARGE_BYTES]))


async def paced_out(call: Call, answer: Answer) -> web.StreamResponse:
    """A large answer is sent like a stream, so that a slow reader counts and can be cut off."""
    headers = {**answer.headers, "Content-Length": str(len(answer.body))}
    return await stream(call, _nothing(), JSON, answer.status, headers, answer.body)


async def _nothing() -> AsyncGenerator[bytes, None]:
    return
    yield


async def array(pages: AsyncIterator[list[Json]]) -> AsyncIterator[bytes]:
    """The items of a JSON array, without its brackets, a page at a time."""
    separator = b""
    async for page in pages:
        if page:
            yield separator + memoryview(jsontext.encode(page))[1:-1]
            separator = b",\n"


async def enclosed(
    opening: bytes, pages: AsyncIterator[list[Json]], closing: bytes
) -> AsyncGenerator[bytes, None]:
    """`array` between two texts. Nothing is sent until the first page has been made."""
    async for chunk in array(pages):
        yield opening + chunk
        opening = b""
    yield opening + closing + b"\n"


class _Head(msgspec.Struct, gc=False):
    total_rows: int | UnsetType
    offset: int | UnsetType | None
    update_seq: int | str | UnsetType
    rows: tuple[()] = ()


async def listing(
    opened: AbstractAsyncContextManager[Rows[Any]], with_seq: bool = False
) -> AsyncGenerator[bytes, None]:
    async with opened as rows:
        head = _Head(
            UNSET if rows.total is None else rows.total,
            rows.offset,
            rows.seq if with_seq else UNSET,
        )
        opening = jsontext.encode(head).removesuffix(b"]}")
        async for chunk in array(rows.pages):
            yield opening + chunk
            opening = b""
        yield opening + b"]}\n"


async def once(text: bytes) -> AsyncGenerator[bytes, None]:
    yield text + b"\n"
