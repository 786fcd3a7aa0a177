"""Documents with their attachments as MIME parts, read and written as streams."""

import os
from collections.abc import AsyncGenerator, AsyncIterator
from typing import Any

from aiohttp import BodyPartReader, MultipartReader
from aiohttp.http_exceptions import HttpProcessingError
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.couch.outbound import ReadOptions, render, wanted_attachments
from sofadb.database.contents import Contents
from sofadb.database.database import Database
from sofadb.database.history import StoredHistory
from sofadb.database.writing.attachments import upload
from sofadb.errors import TooLarge
from sofadb.history.revision import Revision
from sofadb.http.body.jsonstream import Unreadable
from sofadb.http.call import Call
from sofadb.pacing import sized
from sofadb.wire.document import SentDocument, parse_flat
from sofadb.wire.mime import disposition, related_parts

_READ_BYTES = 64 << 10
# aiohttp's reader reports malformed input in all of these ways.
_MALFORMED = (ValueError, KeyError, AssertionError, RuntimeError, HttpProcessingError)

_Typed = tuple[str, AsyncGenerator[bytes, None]]
"""A content type, and the body."""


class _FlatReader(MultipartReader):
    """A part is an attachment's bytes, even if its own type is multipart, as a saved page's is."""

    def _get_part_reader(self, headers: Any) -> BodyPartReader:
        return BodyPartReader(self._boundary, headers, self._content)


async def read_document(call: Call, database: Database) -> SentDocument:
    """The JSON part, with the attachments that follow it stored and turned into stubs."""
    call.invite_body()
    try:
        return await _read(_FlatReader(call.request.headers, call.request.content), call, database)
    except _MALFORMED as error:
        raise Unreadable(f"the multipart body is malformed: {error!s:.200}") from None


async def _read(reader: MultipartReader, call: Call, database: Database) -> SentDocument:
    limits, text = database.limits, bytearray()
    async for chunk in _chunks(call, await _next_part(call, reader, "the document")):
        text += chunk
        call.memory.grow_to(len(text))
        if len(text) > call.service.settings.max_request_bytes:
            raise TooLarge("the document's part is larger than max_request_bytes")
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
        attachments[name] = await upload(
            database.blobs, name, sent, _chunks(call, part), limits.attachment_bytes
        )
    if await call.patiently(reader.next()) is not None:
        raise Unreadable("the multipart body has more parts than attachments with follows: true")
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


async def related(
    contents: Contents, history: StoredHistory, revision: Revision, form: ReadOptions
) -> _Typed:
    form, boundary = replace(form, attachments=True, multipart=True), os.urandom(16).hex()
    wanted = await wanted_attachments(history, revision, form)
    parts = related_parts(
        boundary,
        await render(history, revision, form),
        wanted,
        lambda name: contents.attachment(wanted[name].digest),
    )
    return f'multipart/related; boundary="{boundary}"', parts


def mixed(
    contents: Contents,
    history: StoredHistory,
    found: AsyncIterator[Revision | str],
    form: ReadOptions,
) -> _Typed:
    """One part for each revision. This form always carries the attachments."""
    boundary, form = os.urandom(16).hex(), replace(form, attachments=True, multipart=True)

    def heading(kind: str) -> bytes:
        return f"--{boundary}\r\nContent-Type: {kind}\r\n\r\n".encode()

    async def chunks() -> AsyncGenerator[bytes, None]:
        async for each in found:
            if isinstance(each, str):
                yield heading('application/json; error="true"') + jsontext.encode({"missing": each})
            elif await wanted_attachments(history, each, form):
                kind, parts = await related(contents, history, each, form)
                yield heading(kind)
                async for chunk in parts:
                    yield chunk
            else:
                yield heading("application/json") + await render(history, each, form)
            yield b"\r\n"
        yield f"--{boundary}--".encode()

    return f'multipart/mixed; boundary="{boundary}"', chunks()
