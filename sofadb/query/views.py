"""Reading a view: its rows in a range, or their reductions by group."""

from collections.abc import AsyncIterator

import msgspec

from sofadb import jsontext
from sofadb.database import layout
from sofadb.database.layout import Block, IndexKeys, IndexRow
from sofadb.jsontext import Json
from sofadb.merge.values import ABSENT
from sofadb.pacing import breathe
from sofadb.query.blocks import Levels, Stretch
from sofadb.query.collation import AFTER, Collation
from sofadb.query.definitions import Definition
from sofadb.query.reducers import Batch
from sofadb.sandbox.javascript import JavaScriptSandbox
from sofadb.storage.contract import PAGE_ROWS, Pages, Reader, pages

WHOLE_KEY = 2**62
"""The group level of `group=true`."""
_FIRST_PAGE = 64
_SPANS_PER_BREATH = 64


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


def rows(reader: Reader, keys: IndexKeys, spans: list[Range], size: int) -> Pages:
    """Packed. All the spans have one direction."""
    ranges = [(keys.rows + span.start, keys.rows + span.stop) for span in spans]
    return Pages(reader, ranges, bool(spans) and spans[0].descending, size)


class _Part(msgspec.Struct, gc=False):
    """Reductions of some rows of one group."""

    mark: bytes
    """The group's key, collated."""
    key: Json
    reductions: list[bytes]


class Grouping:
    def __init__(
        self,
        reader: Reader,
        keys: IndexKeys,
        view: Definition,
        pool: JavaScriptSandbox,
        level: int,
        blocks: Levels,
    ) -> None:
        """`level` is the group level."""
        assert view.reducer
        self._reader, self._keys, self._reducer, self._pool = reader, keys, view.reducer, pool
        self._collate, self._level, self._blocks = view.collate, level, blocks
        # The smallest blocks would cost a read, and a call of the reduce, for each group's edges.
        self._lowest = 2 if level else 1

    async def groups(self, spans: list[Range]) -> AsyncIterator[list[tuple[Json, bytes]]]:
        """Each group's key and reduction. No group reaches from one span into the next."""
        for count, span in enumerate(spans, 1):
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
            if count % _SPANS_PER_BREATH == 0:
                await breathe()

    async def _finished(self, part: _Part) -> tuple[Json, bytes]:
        return part.key, self._reducer.finish(await self._combined(part.reductions))

    async def _combined(self, reductions: list[bytes]) -> bytes:
        if len(reductions) == 1:
            return reductions[0]
        return (await self._reducer.run(self._pool, [reductions]))[0]

    async def _parts(self, span: Range) -> AsyncIterator[list[_Part]]:
        """From the largest blocks that lie within the span and one group, and else from rows."""
        reader, keys, descending, size = self._reader, self._keys, span.descending, _FIRST_PAGE
        fits = self._is_one_group if self._level else None
        ahead: list[tuple[int, Stretch]] = [(self._blocks.highest, (span.start, span.stop))]
        while ahead:
            level, stretch = ahead.pop()
            if isinstance(stretch, list):
                yield self._of_blocks(stretch)
            elif level < self._lowest:
                start, stop = keys.rows + stretch[0], keys.rows + stretch[1]
                async for page in pages(reader, start, stop, descending, size):
                    yield await self._of_rows([layout.unpack_index_row(row) for _, row in page])
            else:
                found, rest = await self._blocks.cover(level, stretch, descending, size, fits)
                if rest:
                    ahead.append((level, rest))
                    size = min(4 * size, PAGE_ROWS)
                    await breathe()
                ahead += [(level - 1, each) for each in reversed(found)]

    def _is_one_group(self, block: Block) -> bool:
        return self._group(block.first)[0] == self._group(block.last)[0]

    def _of_blocks(self, found: list[Block]) -> list[_Part]:
        if not self._level:
            return [_Part(b"", None, [block.reduction for block in found])]
        return [_Part(*self._group(block.first), [block.reduction]) for block in found]

    async def _of_rows(self, page: list[IndexRow]) -> list[_Part]:
        if not self._level:
            return [_Part(b"", None, await self._reducer.run(self._pool, [page]))]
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
        key = jsontext.decode(text)
        key = key[: self._level] if type(key) is list else key
        return self._collate(key), key
