"""Documents that wait for the end of their request: in memory, or when they are many, in a file."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import IO, TypeVar

import msgspec

from sofadb.errors import TooLarge, refused
from sofadb.settings import Settings
from sofadb.wire.document import SentDocument

T = TypeVar("T")

_LARGEST_DOCUMENTS = 128
"""The file has room for this many. PouchDB's batch is 100."""
_SHORT_PAGE_BYTES = 4 << 20

_decode = msgspec.msgpack.Decoder(list[SentDocument]).decode


class Spool:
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
                raise TooLarge(f"the documents of one request may come to {self._limit} bytes")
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
