"""Documents with their attachments as MIME parts, read and written as streams."""

import os
from collections.abc import AsyncGenerator, AsyncIterator
from typing import Any

from aiohttp import BodyPartReader, MultipartReader
from aiohttp.http_exceptions import HttpProcessingError
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.http.body.jsonstream import Unreadable
from sofadb.http.call import Call, request_too_large
from sofadb.pacing import sized
from sofadb.service import Document, Door
from sofadb.wire.document import SentDocument, parse_flat
from sofadb.wire.mime import disposition, related_parts

_READ_BYTES = 64 << 10
# aiohttp's reader reports malformed input in all of these ways.
_MALFORMED = (ValueError, KeyError, AssertionError, RuntimeError, HttpProcessingError)

_Typed = tuple[AsyncGenerator[bytes, None], str]
"""A body, and its content type."""


class _FlatReader(MultipartReader):
    """A part is an attachment's bytes, even if its own type is multipart, as a saved page's is."""

    def _get_part_reader(self, headers: Any) -> BodyPartReader:
        return BodyPartReader(self._boundary, headers, self._content)


async def read_document(call: Call) -> SentDocument:
    """The JSON part, with the attachments that follow it stored and turned into stubs."""
    call.invite_body()
    try:
        return await _read(_FlatReader(call.request.headers, call.request.content), call)
    except _MALFORMED:
        raise Unreadable(
            "the multipart body cannot be read: name its boundary in Content-Type, start each "
            "part with --BOUNDARY, headers and an empty line, and end with --BOUNDARY--"
        ) from None


async def _read(reader: MultipartReader, call: Call) -> SentDocument:
    limits, text = call.database.limits, bytearray()
    async for chunk in _chunks(call, await _next_part(call, reader, "the document")):
        text += chunk
        call.memory.grow_to(len(text))
        if len(text) > call.server.settings.max_request_bytes:
            raise request_too_large(call.server.settings.max_request_bytes)
    doc = await sized(len(text), parse_flat, jsontext.to_utf8(bytes(text), "the document"), limits)
    attachments = doc.attachments or {}
    following = [name for name, sent in attachments.items() if sent.follows]
    while following:
        part = await _next_part(call, reader, f"the attachment {following[0]!r:.80}")
        name = _name_of(part, following)
        following.remove(name)
        sent = attachments[name]
        if part.headers.get("Content-Encoding", "").lower() == "gzip":
            sent = replace(sent, encoding="gzip")
        attachments[name] = await call.database.upload(name, sent, _chunks(call, part))
    if await call.patiently(reader.next()) is not None:
        raise Unreadable("the multipart body has more parts than attachments with follows: true")
    await call.database.upload_inline(doc)
    return doc


def _name_of(part: BodyPartReader, following: list[str]) -> str:
    """CouchDB goes by order alone. The exact header comes first, as parsing it alters names."""
    if part.headers.get("Content-Disposition") == disposition(following[0]):
        return following[0]
    return part.filename if part.filename in following else following[0]


async def _next_part(call: Call, reader: MultipartReader, what: str) -> BodyPartReader:
    part = await call.patiently(reader.next())
    if not isinstance(part, BodyPartReader):
        raise Unreadable(f"the multipart body has no part for {what}")
    return part


async def _chunks(call: Call, part: BodyPartReader) -> AsyncIterator[bytes]:
    while not part.at_eof():
        yield await call.patiently(part.read_chunk(_READ_BYTES))


def related(database: Door, doc: Document) -> _Typed:
    boundary, stubs = os.urandom(16).hex(), doc.attachments or {}
    parts = related_parts(
        boundary, doc.text, stubs, lambda name: database.read_blob(stubs[name].digest)
    )
    return parts, f'multipart/related; boundary="{boundary}"'


def mixed(database: Door, found: AsyncIterator[Document | str]) -> _Typed:
    """One part for each revision."""
    boundary = os.urandom(16).hex()

    def heading(kind: str) -> bytes:
        return f"--{boundary}\r\nContent-Type: {kind}\r\n\r\n".encode()

    async def chunks() -> AsyncGenerator[bytes, None]:
        async for each in found:
            if isinstance(each, str):
                yield heading('application/json; error="true"') + jsontext.encode({"missing": each})
            elif each.attachments:
                parts, kind = related(database, each)
                yield heading(kind)
                async for chunk in parts:
                    yield chunk
            else:
                yield heading("application/json") + each.text
            yield b"\r\n"
        yield f"--{boundary}--".encode()

    return chunks(), f'multipart/mixed; boundary="{boundary}"'
