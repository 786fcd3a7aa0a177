"""Documents with their attachments inline as base64, which is stored as it arrives."""

import asyncio
import json
import sys
from collections import deque
from collections.abc import AsyncIterator
from contextlib import suppress

from sofadb import jsontext
from sofadb.errors import SofaError, TooLarge
from sofadb.history.attachments import FIELD, MARK
from sofadb.http.body.jsonstream import JsonStream, Keys, as_utf8
from sofadb.http.body.refusals import is_about_document
from sofadb.http.call import Call, request_too_large
from sofadb.pacing import INLINE_BYTES, breathe, sized
from sofadb.wire.document import Refusal, SentAttachment, SentDocument, parse_flat
from sofadb.wire.encodings import from_base64

_WHOLE_BYTES = 32 << 20
_WHOLE_BYTES_WITH_FILES = 1 << 20
_SLICE_BYTES = 256 << 10
_NAME_BYTES = 1 << 20
_STUB_BYTES = 64
"""Every stub is longer, and stubs count toward a document's size."""
_TOO_MANY = TooLarge("it is one too many for max_document_bytes", "document_too_large")
_OWN_FIELDS = Keys("_id", "_rev", "_deleted", FIELD)
_DATA = Keys("data")


async def read_document(call: Call) -> SentDocument:
    """The request's one document, with its attachments stored and turned into stubs."""
    body = call.small_text() or await open_body(call)
    if isinstance(body, bytes):
        limits, small = call.database.limits, len(body) <= INLINE_BYTES
        doc = (
            parse_flat(body, limits) if small else await asyncio.to_thread(parse_flat, body, limits)
        )
        if doc.attachments:
            await call.database.upload_inline(doc)
        return doc
    sent = StreamedDocument(call, alone=True)
    await sent.read(body)
    await body.rest(sent.keep)
    return await sent.parse()


async def open_body(call: Call) -> bytes | JsonStream:
    """A body of ordinary size is quicker to decode whole. Any other comes as a stream."""
    limit = call.server.settings.max_request_bytes
    if call.has_arrived and call.request.content.total_bytes <= limit:
        return await call.text()
    chunks, head, size, room = as_utf8(call.chunks(sys.maxsize)), deque[bytes](), 0, _WHOLE_BYTES
    async for chunk in chunks:
        head.append(chunk)
        call.memory.grow_to(size := size + len(chunk))
        if MARK in chunk:
            room = _WHOLE_BYTES_WITH_FILES
        if size > min(room, limit):
            return JsonStream(_resumed(head, chunks))
    return b"".join(head)


def stream_of(text: bytes) -> JsonStream:
    async def slices() -> AsyncIterator[bytes]:
        for start in range(0, len(text), _SLICE_BYTES):
            yield text[start : start + _SLICE_BYTES]
            await breathe()

    return JsonStream(slices())


async def _resumed(head: deque[bytes], rest: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    while head:
        yield head.popleft()
        await breathe()
    async for chunk in rest:
        yield chunk


class StreamedDocument:
    """Keeps a document's text, with a number in place of each attachment's data."""

    def __init__(self, call: Call, alone: bool = False, held: int = 0) -> None:
        """Unless it is `alone`, it is read to its end however large. `held` is for the budget."""
        self.size = 0
        self._memory = call.memory
        self._limit = call.server.settings.max_request_bytes
        self._database = call.database
        self._alone = alone
        self._held = held
        self._text = bytearray()
        self._files: list[str | SofaError] = []
        """A digest, or why there is none."""
        self._names: dict[str, str] = {}
        self._deleted = False

    def keep(self, text: bytes) -> None:
        self.size += len(text)
        if self.size <= self._limit:
            self._memory.grow_to(self._held + self.size)
            self._text += text
        elif self._alone:
            raise request_too_large(self._limit)
        else:
            self._text.clear()

    async def read(self, stream: JsonStream) -> None:
        if await stream.peek(self.keep) != b"{":
            await stream.value(self.keep)
            return
        async for key in stream.members(_OWN_FIELDS, self.keep):
            first = await stream.peek(self.keep)
            if key == "_deleted":
                self._deleted = first == b"t"
            elif key != FIELD and first == b'"':
                await self._read_name(stream, key)
            elif key == FIELD and first == b"{":
                async for _ in stream.members(_DATA, self.keep, depth=2):
                    if await stream.peek(self.keep) == b'"':
                        self.keep(b'"%d"' % len(self._files))
                        await self._store(stream.string())

    async def _read_name(self, stream: JsonStream, key: str) -> None:
        """A refusal must name its document, even one that cannot be parsed."""
        name = bytearray()

        def keep(text: bytes) -> None:
            self.keep(text)
            name.extend(text[: _NAME_BYTES - len(name)])

        await stream.value(keep)
        with suppress(ValueError):
            self._names[key] = json.loads(name.decode())

    async def _store(self, pieces: AsyncIterator[bytes]) -> None:
        if _STUB_BYTES * len(self._files) > self._database.limits.document_bytes:
            self._files.append(_TOO_MANY)
        elif self.size <= self._limit:
            chunks = from_base64(_unescaped(pieces), "it")
            try:
                self._files.append((await self._database.put_blob(chunks, "it"))[0])
            except SofaError as error:
                if not is_about_document(error):
                    raise
                self._files.append(error.with_traceback(None))
        async for _ in pieces:
            pass

    async def parse(self) -> SentDocument:
        if self.size > self._limit:
            raise request_too_large(self._limit)
        database, text = self._database, bytes(self._text)
        self._text.clear()
        doc = await sized(len(text), parse_flat, text, database.limits)
        if doc.attachments:
            for name, sent in doc.attachments.items():
                if sent.data is not None:
                    doc.attachments[name] = await self._stub(name, sent, int(sent.data))
            await database.upload_inline(doc)
        return doc

    async def _stub(self, name: str, sent: SentAttachment, number: int) -> SentAttachment:
        database, file = self._database, self._files[number]
        if isinstance(file, SofaError):
            raise file.at(f"the attachment {name!r:.80}")
        if sent.encoding == "gzip":
            # `encoding` may come after `data`, so the bytes were stored as they came.
            return await database.upload(name, sent, database.read_blob(file))
        return sent.stored_as(file)

    def refusal(self, error: SofaError) -> Refusal:
        return Refusal(self._names.get("_id"), self._names.get("_rev"), self._deleted, error)


async def _unescaped(pieces: AsyncIterator[bytes]) -> AsyncIterator[str]:
    """The content of a string that should be base64. Raises `ValueError` if it cannot be."""
    held = b""
    async for piece in pieces:
        text = held + piece
        # What may be half an escape waits for the next piece.
        cut = text.rfind(b"\\", -5)
        text, held = (text, b"") if cut < 0 else (text[:cut], text[cut:])
        yield jsontext.decode(b'"%b"' % text)
    yield jsontext.decode(b'"%b"' % held)
