"""Reading the body of `_bulk_docs`.

PouchDB sends `new_edits` after `docs`, so nothing may be written or refused before the end. It also
never sends a smaller batch, so a large one must wait in a `Spool` instead of being refused.
"""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import IO, TypeVar

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.errors import BadRequest, SofaError, TooLarge, refused
from sofadb.history.attachments import MARK
from sofadb.history.revision import check_rev
from sofadb.http.body import inline
from sofadb.http.body.counting import check_documents, check_values, may_hold_too_many
from sofadb.http.body.jsonstream import BODY, JsonStream, Keys, Unreadable
from sofadb.http.body.refusals import is_about_document
from sofadb.http.call import Call, request_too_large
from sofadb.pacing import INLINE_BYTES, breathe, paced, sized
from sofadb.settings import Settings
from sofadb.wire.document import LOCAL, Refusal, SentDocument, local_version, parse_flat

_DOCS = Keys("docs")
_DOCUMENTS_PER_BREATH = 256
T = TypeVar("T")

_LARGEST_DOCUMENTS = 128
"""The file has room for this many. PouchDB's batch is 100."""
_SHORT_PAGE_BYTES = 4 << 20
_SKIMMING = 8
"""Finding where the documents end is this many times as quick as reading them."""

_decode = msgspec.msgpack.Decoder(list[SentDocument]).decode


class _Bulk(msgspec.Struct):
    docs: list[msgspec.Raw]
    new_edits: bool = True
    all_or_nothing: bool = False


class Batch:
    """The request's documents, checked, and with their attachments stored."""

    def __init__(self, call: Call) -> None:
        self.new_edits = call.options.flag("new_edits", True)
        self.refused: list[Refusal] = []
        """Empty with `new_edits`, where one malformed document refuses the request."""
        self._call = call
        self._database = call.database
        self._settings = settings = call.server.settings
        self._spool = Spool(settings)
        self._frame = bytearray()
        """The text around the documents."""
        self._size = 0
        """Of the documents' text, without their attachments' data."""
        self._held = 0
        """The size of the frame and the refusals, which stay in memory."""
        self._fault: SofaError | None = None
        """The first reason to refuse the request, should it turn out to have `new_edits`."""

    def pages(self) -> AsyncIterator[list[SentDocument]]:
        return self._spool.pages()

    async def aclose(self) -> None:
        await self._spool.close()

    async def read(self) -> None:
        body = await inline.open_body(self._call)
        if isinstance(body, bytes):
            try:
                await self._read_whole(body)
                return
            except SofaError as error:
                if not is_about_document(error):
                    raise
            # The stream tells one document's fault from another's, and from the request's.
            body = inline.stream_of(body)
        await self._read_stream(body)

    async def _read_whole(self, text: bytes) -> None:
        bulk, limits = await self._parse_frame(text), self._database.limits
        check_documents(len(bulk.docs), self._settings)
        docs = await paced(bulk.docs, lambda _, each: self._checked(parse_flat(each, limits)))
        for doc in docs:
            if doc.attachments:
                await self._database.upload_inline(doc)
        self._spool.add_small(docs)

    async def _parse_frame(self, text: bytes) -> _Bulk:
        if may_hold_too_many(text, self._settings):
            await sized(len(text), check_values, text, self._settings)
        bulk = await sized(len(text) // _SKIMMING, jsontext.parse_as, _Bulk, text, BODY)
        if bulk.all_or_nothing:
            raise BadRequest("all_or_nothing is not supported")
        self.new_edits &= bulk.new_edits
        return bulk

    async def _read_stream(self, stream: JsonStream) -> None:
        count = 0
        if await stream.peek(self._keep) == b"{":
            async for _ in stream.members(_DOCS, self._keep):
                if count:
                    raise Unreadable(f"{BODY} has docs twice")
                if await stream.peek(self._keep) == b"[":
                    self._keep(b"[]")
                    count = await self._read_docs(stream)
        await stream.rest(self._keep)
        await self._parse_frame(bytes(self._frame))
        self._frame.clear()
        if not self.new_edits:
            return
        if self._size + self._held > self._settings.max_request_bytes:
            raise request_too_large(self._settings.max_request_bytes)
        if self._fault:
            raise self._fault

    async def _read_docs(self, stream: JsonStream) -> int:
        count = 0
        async for first in stream.items(self._keep):
            if first != b"{":
                raise Unreadable(f"docs[{count}]: the document must be a JSON object")
            check_documents(count + 1, self._settings)
            if doc := self._read_small(stream) or await self._read_any(stream, count):
                await self._spool.add(doc)
            if (count := count + 1) % _DOCUMENTS_PER_BREATH == 0:
                self._call.memory.grow_to(self._held + self._spool.held)
                await breathe()
        return count

    def _read_small(self, stream: JsonStream) -> SentDocument | None:
        """The quick way with the usual document. None leaves it unread."""
        text = stream.container()
        if text is None or len(text) > INLINE_BYTES or MARK in text:
            return None
        try:
            doc = self._checked(parse_flat(text, self._database.limits))
        except SofaError:
            return None
        if doc.attachments:
            return None
        self._size += len(stream.take(len(text)))
        return doc

    async def _read_any(self, stream: JsonStream, index: int) -> SentDocument | None:
        sent = inline.StreamedDocument(self._call, held=self._held + self._spool.held)
        await sent.read(stream)
        self._size += sent.size
        try:
            return self._checked(await sent.parse())
        except SofaError as error:
            if not is_about_document(error):
                raise
            # This copy has no traceback, which would keep the document in memory.
            placed = error.at(f"docs[{index}]")
        self._fault = self._fault or placed
        self.refused.append(refusal := sent.refusal(placed))
        self._hold(len(refusal.id or "") + len(refusal.rev or ""))
        return None

    def _keep(self, text: bytes) -> None:
        self._hold(len(text))
        self._frame += text

    def _hold(self, size: int) -> None:
        self._held += size
        if self._held > self._settings.max_request_bytes:
            raise request_too_large(self._settings.max_request_bytes)
        self._call.memory.grow_to(self._held + self._spool.held)

    def _checked(self, doc: SentDocument) -> SentDocument:
        if doc.id and doc.id.startswith(LOCAL):
            local_version(replace(doc, deleted=False), self._database.is_classic)
        elif doc.rev is not None:
            check_rev(doc.rev)
        return doc


class Spool:
    """Documents that wait for the end of their request: in memory, or if many, in a file."""

    def __init__(self, settings: Settings) -> None:
        self.held = 0
        """About the memory that the open page needs while it is written."""
        self._page: list[SentDocument] = []
        self._sizes: list[int] = []
        self._file: IO[bytes] | None = None
        # The system's temporary directory is often in memory.
        self._directory = None if settings.store else settings.data
        self._page_bytes = settings.max_request_bytes
        self._limit = max(
            _LARGEST_DOCUMENTS * settings.max_document_bytes, 2 * settings.max_request_bytes
        )

    def add_small(self, docs: list[SentDocument]) -> None:
        """For all the documents of a request that fits in memory."""
        self._page += docs

    async def add(self, doc: SentDocument) -> None:
        # A document's leaves say more together than apart, so a page stretches to hold them.
        if self.held > self._page_bytes and (
            doc.id is None or doc.id != self._page[-1].id or self.held > 2 * self._page_bytes
        ):
            await _on_disk(self._write)
            if sum(self._sizes) > self._limit:
                raise TooLarge(
                    f"the documents of one request may come to {self._limit} bytes, which follows "
                    "from max_request_bytes and max_document_bytes: send fewer at a time"
                )
        self._page.append(doc)
        self.held += len(doc.body) + len(doc.id or "") + 500 * len(doc.attachments or ())
        if doc.revisions:
            self.held += len(doc.revisions) + 64 * doc.revisions.count(b",")

    async def pages(self) -> AsyncIterator[list[SentDocument]]:
        if self._file is None:
            yield self._page
            return
        await _on_disk(self._write)
        self._file.seek(0)
        for size in self._sizes:
            yield await _on_disk(partial(_read, self._file, size))

    async def close(self) -> None:
        self._page = []
        if self._file:
            # After a failed write, closing fails in the same way, and still frees the file.
            with suppress(OSError):
                await asyncio.to_thread(self._file.close)

    def _write(self) -> None:
        if self._file is None:
            # It has no name, so a crash leaves nothing behind.
            self._file = tempfile.TemporaryFile(dir=self._directory)  # noqa: SIM115
        for docs in _short_pages(self._page):
            self._sizes.append(self._file.write(msgspec.msgpack.encode(docs)))
        self._file.flush()
        self._page, self.held = [], 0


def _short_pages(docs: list[SentDocument]) -> Iterator[list[SentDocument]]:
    """Writing a page takes several times its size. A document's leaves stay together."""
    page: list[SentDocument] = []
    size = 0
    for doc in docs:
        if size > _SHORT_PAGE_BYTES and (doc.id is None or doc.id != page[-1].id):
            yield page
            page, size = [], 0
        page.append(doc)
        size += len(doc.body)
    yield page


def _read(file: IO[bytes], size: int) -> list[SentDocument]:
    return _decode(file.read(size))


async def _on_disk(work: Callable[[], T]) -> T:
    try:
        return await asyncio.to_thread(work)
    except OSError as error:
        raise refused(error.errno) from error
