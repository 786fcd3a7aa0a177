"""Reading a view: its rows in a range, or their reductions by group."""

from collections.abc import AsyncIterator

import msgspec

from sofadb import jsontext
from sofadb.database import layout
from sofadb.database.layout import IndexKeys, IndexRow
from sofadb.jsontext import Json
from sofadb.merge.values import ABSENT
from sofadb.query import blocks
from sofadb.query.collation import AFTER, Collation
from sofadb.query.definitions import Definition
from sofadb.query.reducers import Batch
from sofadb.sandbox.javascript import JavaScriptSandbox
from sofadb.storage.contract import PAGE_ROWS, Reader, pages

WHOLE_KEY = 2**62
"""The group level of `group=true`."""


class Range(msgspec.Struct, frozen=True, gc=False):
    """The places from `start` up to, but not including, `stop`."""

    start: bytes = b""
    stop: bytes = AFTER
    descending: bool = False

    @classmethod
    def between(
        cls,
        collate: Collation,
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
            place = collate(key) if doc_id is None else collate(key) + doc_id.encode() + b"\0"
            return place + AFTER if past else place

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


class _Part(msgspec.Struct):
    """Reductions of some rows of one group."""

    mark: bytes
    """The group's key, collated."""
    key: Json
    reductions: list[bytes]


class Grouping:
    def __init__(
        self, reader: Reader, keys: IndexKeys, view: Definition, pool: JavaScriptSandbox, level: int
    ) -> None:
        assert view.reducer
        self._reader, self._keys, self._reducer, self._pool = reader, keys, view.reducer, pool
        self._collate, self._level = view.collate, level

    async def groups(self, span: Range) -> AsyncIterator[list[tuple[Json, bytes]]]:
        """Each group's key and reduction."""
        current: _Part | None = None
        async for parts in self._parts(span):
            closed = []
            for part in parts:
                if current and current.mark == part.mark:
                    current.reductions += part.reductions
                    continue
                if current:
                    closed.append(current)
                current = part
            if current and len(current.reductions) >= PAGE_ROWS:
                current.reductions = [await self._combined(current.reductions)]
            if closed:
                yield [await self._finished(part) for part in closed]
        if current:
            yield [await self._finished(current)]

    async def _finished(self, part: _Part) -> tuple[Json, bytes]:
        return part.key, self._reducer.finish(await self._combined(part.reductions))

    async def _combined(self, reductions: list[bytes]) -> bytes:
        if len(reductions) == 1:
            return reductions[0]
        return (await self._reducer.run(self._pool, [reductions]))[0]

    async def _parts(self, span: Range) -> AsyncIterator[list[_Part]]:
        stretches = blocks.stretches(
            self._reader, self._keys, span.start, span.stop, span.descending
        )
        async for start, stop, stored in stretches:
            if stored != blocks.SPOILED:
                block = layout.unpack_block(stored)
                mark, key = self._group(block.first)
                if mark == self._group(block.last)[0]:
                    yield [_Part(mark, key, [block.reduction])]
                    continue
            async for page in rows(self._reader, self._keys, Range(start, stop, span.descending)):
                yield await self._reduced(page)

    async def _reduced(self, page: list[IndexRow]) -> list[_Part]:
        found: dict[bytes, tuple[Json, list[IndexRow]]] = {}
        for row in page:
            mark, key = self._group(row.key)
            found.setdefault(mark, (key, []))[1].append(row)
        batches: list[Batch] = [batch for _, batch in found.values()]
        reductions = await self._reducer.run(self._pool, batches)
        return [
            _Part(mark, key, [reduction])
            for (mark, (key, _)), reduction in zip(found.items(), reductions, strict=True)
        ]

    def _group(self, text: bytes) -> tuple[bytes, Json]:
        if self._level == 0:
            return b"", None
        key = jsontext.decode(text)
        key = key[: self._level] if type(key) is list else key
        return self._collate(key), key
