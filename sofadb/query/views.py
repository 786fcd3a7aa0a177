"""Reading a view: its rows in a range, or their reductions by group."""

from collections.abc import AsyncIterator

import msgspec

from sofadb import jsontext
from sofadb.database import layout
from sofadb.database.layout import Block, IndexKeys, IndexRow
from sofadb.javascript.pool import Pool
from sofadb.jsontext import Json
from sofadb.merge.values import ABSENT
from sofadb.query import blocks
from sofadb.query.collation import AFTER, collate
from sofadb.query.reducers import Batch, Reducer
from sofadb.storage.contract import PAGE_ROWS, Reader, pages

WHOLE_KEY = 2**62
"""The group level of `group=true`."""


class Range(msgspec.Struct, frozen=True):
    """The places from `start` up to, but not including, `stop`."""

    start: bytes = b""
    stop: bytes = AFTER
    descending: bool = False

    @classmethod
    def between(
        cls,
        first: tuple[Json, str | None],
        last: tuple[Json, str | None],
        inclusive: bool,
        descending: bool,
    ) -> "Range":
        """Each end is a key or `ABSENT`, and perhaps a document id to go with it."""

        def edge(end: tuple[Json, str | None], past: bool, open_end: bytes) -> bytes:
            key, doc_id = end
            if key is ABSENT:
                return open_end
            return (
                collate(key) + (b"" if doc_id is None else doc_id.encode() + b"\0") + AFTER * past
            )

        if descending:
            return cls(edge(last, not inclusive, b""), edge(first, True, AFTER), True)
        return cls(edge(first, False, b""), edge(last, inclusive, AFTER))


async def rows(
    reader: Reader, keys: IndexKeys, span: Range, size: int = PAGE_ROWS
) -> AsyncIterator[list[IndexRow]]:
    async for page in pages(
        reader, keys.rows + span.start, keys.rows + span.stop, span.descending, size
    ):
        yield [layout.unpack_index_row(value) for _, value in page]


class Grouping:
    def __init__(
        self, reader: Reader, keys: IndexKeys, reducer: Reducer, pool: Pool, level: int
    ) -> None:
        self._reader, self._keys, self._reducer, self._pool = reader, keys, reducer, pool
        self._level = level

    async def groups(self, span: Range) -> AsyncIterator[list[tuple[Json, bytes]]]:
        """Each group's key and reduction."""
        current: tuple[bytes, Json, list[bytes]] | None = None
        async for parts in self._parts(span):
            closed = []
            for mark, key, reduction in parts:
                if current and current[0] == mark:
                    current[2].append(reduction)
                else:
                    closed += [current] if current else []
                    current = mark, key, [reduction]
            if current and len(current[2]) >= PAGE_ROWS:
                current[2][:] = await self._reducer.run(self._pool, [current[2]])
            if closed:
                yield [(key, await self._combined(each)) for _, key, each in closed]
        if current:
            yield [(current[1], await self._combined(current[2]))]

    async def _combined(self, reductions: list[bytes]) -> bytes:
        if len(reductions) == 1:
            return reductions[0]
        return (await self._reducer.run(self._pool, [reductions]))[0]

    async def _parts(self, span: Range) -> AsyncIterator[list[tuple[bytes, Json, bytes]]]:
        """Partial reductions in order, each with its group's collated key and key."""
        stretches = await blocks.directory(self._reader, self._keys)
        for start, stop, stored in reversed(stretches) if span.descending else stretches:
            inside = Range(max(start, span.start), min(stop, span.stop), span.descending)
            if inside.start >= inside.stop:
                continue
            if stored != blocks.SPOILED and (inside.start, inside.stop) == (start, stop):
                block: Block = layout.unpack_block(stored)
                mark, key = self._group(block.first)
                if mark == self._group(block.last)[0]:
                    yield [(mark, key, block.reduction)]
                    continue
            async for page in rows(self._reader, self._keys, inside):
                yield await self._reduced(page)

    async def _reduced(self, page: list[IndexRow]) -> list[tuple[bytes, Json, bytes]]:
        found: dict[bytes, tuple[Json, list[IndexRow]]] = {}
        for row in page:
            mark, key = self._group(row.key)
            found.setdefault(mark, (key, []))[1].append(row)
        batches: list[Batch] = [batch for _, batch in found.values()]
        reductions = await self._reducer.run(self._pool, batches)
        return [(mark, found[mark][0], each) for mark, each in zip(found, reductions, strict=True)]

    def _group(self, text: bytes) -> tuple[bytes, Json]:
        if self._level == 0:
            return b"", None
        key = jsontext.decode(text)
        key = key[: self._level] if type(key) is list else key
        return collate(key), key
