"""Reading a database, as it is now or from a snapshot."""

from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence

import msgspec

from sofadb.database import layout
from sofadb.database.checksums import read_verified
from sofadb.database.conflict_field import NO_FIELD, ConflictField
from sofadb.database.entries import EntryRows
from sofadb.database.history import StoredHistory
from sofadb.database.layout import Blob, Change, Digests, Keys, Local, State, Top
from sofadb.errors import Damaged, NotFound
from sofadb.history.classic import with_losers
from sofadb.history.graph import MAIN_LINE, main_line, main_parent
from sofadb.history.revision import BareRevision, Revision, generation
from sofadb.pacing import breathe
from sofadb.storage.contract import (
    PAGE_BYTES,
    PAGE_ROWS,
    KeyRange,
    Reader,
    Row,
    pages,
    prefix_range,
    value_pages,
)

_GENERATIONS_PER_BREATH = 4


class Span(msgspec.Struct, frozen=True):
    """A range of names in code point order. If `descending`, `first` is the greater end."""

    first: str | None = None
    last: str | None = None
    include_first: bool = True
    include_last: bool = True
    descending: bool = False

    def keys(self, prefix: bytes) -> KeyRange:
        ends = [(self.first, self.include_first), (self.last, self.include_last)]
        (low, include_low), (high, include_high) = reversed(ends) if self.descending else ends
        start, stop = prefix_range(prefix)
        if low is not None:
            start = prefix + low.encode() + (b"" if include_low else b"\0")
        if high is not None:
            stop = prefix + high.encode() + (b"\0" if include_high else b"")
        return start, stop

    def pages(self, reader: Reader, prefix: bytes, size: int) -> AsyncIterator[list[Row]]:
        return pages(reader, *self.keys(prefix), self.descending, size)


def state_from(packed: bytes | None) -> State:
    if packed is None:
        raise NotFound("the database was deleted")
    return layout.unpack_state(packed)


class Contents:
    """Listings come in pages of at most `size` rows, so that memory stays flat."""

    def __init__(
        self, reader: Reader, keys: Keys, revs_limit: int = 0, field: ConflictField = NO_FIELD
    ) -> None:
        self.field = field
        self.revs_limit = revs_limit
        """0 unless the database is classic."""
        self.reader = reader
        self.keys = keys

    async def state(self) -> State:
        return state_from(await self.reader.get(self.keys.state))

    async def history(self, doc_id: str) -> StoredHistory:
        while packed := await self.reader.get(self.keys.top(doc_id)):
            top: Top | None = layout.unpack_top(packed)
            if top and top.lacks_entries:
                top = await EntryRows(self.reader, self.keys, doc_id).expanded_top(top)
            if top:
                return self.history_of(doc_id, top)
        return self.history_of(doc_id, None)

    def history_of(self, doc_id: str, top: Top | None) -> StoredHistory:
        return StoredHistory(self.reader, self.keys, doc_id, top, self.revs_limit, self.field)

    async def tops(self, ids: Sequence[str]) -> AsyncGenerator[list[tuple[str, Top | None]], None]:
        done = 0
        async for values in value_pages(self.reader, [self.keys.top(each) for each in ids]):
            async for page in self.unpacked(ids[done : done + len(values)], values):
                yield page
            done += len(values)

    async def unpacked(
        self, ids: Sequence[str], values: Sequence[bytes | None]
    ) -> AsyncGenerator[list[tuple[str, Top | None]], None]:
        """Stored tops with their entries, which may make one page of them into several."""
        page, size = [], 0
        for doc_id, packed in zip(ids, values, strict=True):
            top = layout.unpack_top(packed) if packed else None
            if top and top.lacks_entries:
                top = (await self.history(doc_id)).stored
                size += top.kept.revision.size if top else 0
            page.append((doc_id, top))
            if size > PAGE_BYTES:
                yield page
                page, size = [], 0
                await breathe()
        if page:
            yield page

    async def main_lines(self, tops: Mapping[str, Top]) -> dict[str, list[str]]:
        """Each document's `main_line`. Rows are read a generation at a time, for all together."""
        lines, steps, limit = {}, [], self.revs_limit or MAIN_LINE
        for doc_id, top in tops.items():
            revision = top.kept.revision
            lines[doc_id] = [revision.id]
            if top.stem:
                lines[doc_id] = await main_line(self.history_of(doc_id, top), revision, limit)
            elif revision.parents:
                steps.append((doc_id, main_parent(revision)))
        for length in range(2, limit + 1):
            ids, keys = [], []
            for doc_id, parent in steps:
                if parent:
                    lines[doc_id].append(parent)
                    if length < limit and generation(parent) > 1:
                        ids.append(doc_id)
                        keys.append(self.keys.revision(doc_id, parent))
            if not keys:
                break
            asked = iter(ids)
            steps = [
                (doc_id, main_parent(layout.unpack_bare_kept(packed)))
                async for values in value_pages(self.reader, keys)
                for packed, doc_id in zip(values, asked, strict=False)
                if packed
            ]
            if length % _GENERATIONS_PER_BREATH == 0:
                await breathe()
        return lines

    async def bare_top(self, doc_id: str) -> BareRevision | None:
        packed = await self.reader.get(self.keys.top(doc_id))
        face = layout.unpack_bare(packed) if packed else None
        return (
            (await self.history(doc_id)).top if face and type(face.conflicts) is Digests else face
        )

    async def bare_tops(self, ids: Sequence[str]) -> AsyncIterator[list[BareRevision | None]]:
        done = 0
        async for values in value_pages(self.reader, [self.keys.top(each) for each in ids]):
            faces = [layout.unpack_bare(packed) if packed else None for packed in values]
            if any(type(face.conflicts) is Digests for face in faces if face):
                async for page in self.unpacked(ids[done : done + len(values)], values):
                    yield [top.kept.revision if top else None for _, top in page]
            else:
                yield faces
            done += len(values)

    async def documents(
        self, span: Span, size: int = PAGE_ROWS
    ) -> AsyncIterator[list[tuple[str, Top]]]:
        """Deleted documents too."""
        cut = len(self.keys.tops)
        async for rows in span.pages(self.reader, self.keys.tops, size):
            ids = [key[cut:].decode() for key, _ in rows]
            async for page in self.unpacked(ids, [packed for _, packed in rows]):
                yield [(doc_id, top) for doc_id, top in page if top]

    async def conflicted(
        self, span: Span, size: int = PAGE_ROWS
    ) -> AsyncIterator[list[tuple[str, Revision]]]:
        cut = len(self.keys.conflicts)
        async for rows in span.pages(self.reader, self.keys.conflicts, size):
            async for page in self.tops([key[cut:].decode() for key, _ in rows]):
                yield [
                    (doc_id, await with_losers(self.history_of(doc_id, top)))
                    for doc_id, top in page
                    if top
                ]

    async def changes(
        self, since: int, descending: bool = False, size: int = PAGE_ROWS
    ) -> AsyncIterator[list[Change]]:
        start, stop = self.keys.change(since + 1), self.keys.change(layout.MAX_NUMBER)
        async for rows in pages(self.reader, start, stop, descending, size):
            yield [layout.unpack_change(packed) for _, packed in rows]

    async def local(self, doc_id: str) -> Local | None:
        packed = await self.reader.get(self.keys.local(doc_id))
        return layout.unpack_local(packed) if packed else None

    async def blob(self, digest: str) -> Blob:
        blob = await self.history_of("", None).blob(digest)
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
        name, end = self.keys.file(blob.file), blob.length if stop is None else stop
        try:
            async for chunk in read_verified(self.reader, name, blob, start, end):
                yield chunk
        except NotFound:
            # A sweep removes the blob before its file.
            if await self.blob(digest) != blob:
                raise
            raise Damaged.because(f"the attachment file {name} is missing") from None
