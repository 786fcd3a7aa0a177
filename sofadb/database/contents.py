"""Reading a database, as it is now or from a snapshot."""

from collections.abc import AsyncGenerator, AsyncIterator, Sequence

import msgspec

from sofadb.database import layout
from sofadb.database.layout import Blob, Change, Keys, Local, State, Top
from sofadb.database.past import Past
from sofadb.errors import NotFound
from sofadb.history.revision import Face, Revision
from sofadb.storage.contract import PAGE_ROWS, Reader, Row, pages, prefix_range, value_pages


class Span(msgspec.Struct, frozen=True):
    """A range of names in code point order. If `descending`, `first` is the greater end."""

    first: str | None = None
    last: str | None = None
    include_first: bool = True
    include_last: bool = True
    descending: bool = False

    def pages(self, reader: Reader, prefix: bytes, size: int) -> AsyncIterator[list[Row]]:
        ends = [(self.first, self.include_first), (self.last, self.include_last)]
        (low, include_low), (high, include_high) = reversed(ends) if self.descending else ends
        start, stop = prefix_range(prefix)
        if low is not None:
            start = prefix + low.encode() + (b"" if include_low else b"\0")
        if high is not None:
            stop = prefix + high.encode() + (b"\0" if include_high else b"")
        return pages(reader, start, stop, self.descending, size)


class Contents:
    """Listings come in pages of at most `size` rows, so that memory stays flat."""

    def __init__(self, reader: Reader, keys: Keys) -> None:
        self.reader = reader
        self.keys = keys

    async def state(self) -> State:
        packed = await self.reader.get(self.keys.state)
        if packed is None:
            raise NotFound("the database was deleted")
        return layout.unpack_state(packed)

    async def past(self, doc_id: str) -> Past:
        packed = await self.reader.get(self.keys.top(doc_id))
        return Past(self.reader, self.keys, doc_id, layout.unpack_top(packed) if packed else None)

    def past_of(self, doc_id: str, top: Top | None) -> Past:
        return Past(self.reader, self.keys, doc_id, top)

    async def tops(self, ids: Sequence[str]) -> AsyncIterator[list[tuple[str, Top | None]]]:
        remaining = iter(ids)
        async for page in value_pages(self.reader, [self.keys.top(each) for each in ids]):
            yield [
                (doc_id, layout.unpack_top(packed) if packed else None)
                for packed, doc_id in zip(page, remaining, strict=False)
            ]

    async def face(self, doc_id: str) -> Face | None:
        packed = await self.reader.get(self.keys.top(doc_id))
        return layout.unpack_face(packed) if packed else None

    async def faces(self, ids: Sequence[str]) -> AsyncIterator[list[Face | None]]:
        async for page in value_pages(self.reader, [self.keys.top(each) for each in ids]):
            yield [layout.unpack_face(packed) if packed else None for packed in page]

    async def documents(
        self, span: Span, size: int = PAGE_ROWS
    ) -> AsyncIterator[list[tuple[str, Top]]]:
        """Deleted documents too."""
        cut = len(self.keys.tops)
        async for rows in span.pages(self.reader, self.keys.tops, size):
            yield [(key[cut:].decode(), layout.unpack_top(packed)) for key, packed in rows]

    async def conflicted(
        self, span: Span, size: int = PAGE_ROWS
    ) -> AsyncIterator[list[tuple[str, Revision]]]:
        cut = len(self.keys.conflicts)
        async for rows in span.pages(self.reader, self.keys.conflicts, size):
            async for page in self.tops([key[cut:].decode() for key, _ in rows]):
                yield [(doc_id, top.kept.revision) for doc_id, top in page if top]

    async def changes(
        self, since: int, descending: bool = False, size: int = PAGE_ROWS
    ) -> AsyncIterator[list[Change]]:
        start, stop = self.keys.change(since + 1), self.keys.change(layout.MAX_NUMBER)
        async for rows in pages(self.reader, start, stop, descending, size):
            yield [layout.unpack_change(packed) for _, packed in rows]

    async def local(self, doc_id: str) -> Local | None:
        packed = await self.reader.get(self.keys.local(doc_id))
        return layout.unpack_local(packed) if packed else None

    async def secrets(self, doc_id: str) -> bytes | None:
        return await self.reader.get(self.keys.secrets(doc_id))

    async def blob(self, digest: str) -> Blob:
        blob = await self.past_of("", None).blob(digest)
        if blob is None:
            raise NotFound(f"no attachment with the digest {digest!r:.40} is stored")
        return blob

    async def attachment(
        self, digest: str, start: int = 0, stop: int | None = None
    ) -> AsyncGenerator[bytes, None]:
        blob = await self.blob(digest)
        if not blob.file:
            yield blob.data[start:stop]
            return
        end = blob.length if stop is None else stop
        async for chunk in self.reader.read_file(self.keys.file(blob.file), start, end):
            yield chunk
