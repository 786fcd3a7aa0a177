"""Finding a member's documents, changes and index rows, at a cost that grows with those alone."""

from bisect import bisect_left
from collections.abc import AsyncIterator, Callable, Iterable, Mapping

from sofadb.database import layout
from sofadb.database.layout import END, IndexKeys, Keys, NameKeys, Share, Top
from sofadb.pacing import breathe
from sofadb.storage.contract import PAGE_ROWS, Reader, Row, get_all, pages, value_pages

_LISTED_PLACES = 20_000
"""Up to this many, a member's rows of an index are listed and sorted rather than searched for."""
_Range = tuple[bytes, bytes, bytes]
"""A prefix, and the start and stop of what follows it."""


class Part:
    """It says which rows are theirs. What is shown of each is for the `MemberReader` to say."""

    def __init__(self, reader: Reader, keys: Keys, names: frozenset[str]) -> None:
        self._reader, self._keys, self._names = reader, keys, names
        self._places: dict[bytes, list[bytes] | None] = {}

    async def ids(
        self, start: bytes, stop: bytes, size: int, reverse: bool
    ) -> AsyncIterator[list[bytes]]:
        """Of the member's live documents."""
        ranges = [(self._keys.name(name).documents, start, stop) for name in self._names]
        async for page in _union(self._reader, ranges, reverse, size):
            yield [doc_id for doc_id, _ in page]

    async def shares(
        self, since: Mapping[NameKeys, int], reverse: bool = False, size: int = PAGE_ROWS
    ) -> AsyncIterator[list[tuple[int, list[Share]]]]:
        """The feeds of the member's names, each after a number of its own, as one."""
        ranges = [(name.changes, (seq + 1).to_bytes(8), END) for name, seq in since.items()]
        async for page in _union(self._reader, ranges, reverse, size):
            yield [
                (int.from_bytes(seq), list(map(layout.unpack_share, rows))) for seq, rows in page
            ]

    async def places(self, index: IndexKeys) -> AsyncIterator[list[bytes]]:
        """Of the member's rows in an index, in no order."""
        async for ids in self.ids(b"", END, PAGE_ROWS, False):
            current = await self._current(index, [each.decode() for each in ids])
            backs = await get_all(self._reader, list(map(index.back, current)))
            yield [place for back in backs if back for place in layout.unpack_places(back)]

    async def index_rows(
        self, index: IndexKeys, start: bytes, stop: bytes, size: int, reverse: bool
    ) -> AsyncIterator[Row]:
        """A short range is searched. For a longer one, the member's own rows are fewer."""
        while (places := self._places.get(index.rows)) is None:
            if not (rows := await self._reader.scan(start, stop, size, reverse)):
                return
            ids = [layout.unpack_index_row(value).id for _, value in rows]
            current = set(await self._current(index, list(dict.fromkeys(ids))))
            for row, doc_id in zip(rows, ids, strict=True):
                if doc_id in current:
                    yield row
            start, stop = (start, rows[-1][0]) if reverse else (rows[-1][0] + b"\0", stop)
            if len(rows) == PAGE_ROWS and index.rows not in self._places:
                self._places[index.rows] = await self._listed(index)
            size = min(4 * size, PAGE_ROWS)
            await breathe()
        wanted = places[bisect_left(places, start) : bisect_left(places, stop)]
        asked = iter(wanted := wanted[::-1] if reverse else wanted)
        async for values in value_pages(self._reader, wanted):
            for value in values:
                yield next(asked), value or b""

    async def _listed(self, index: IndexKeys) -> list[bytes] | None:
        listed: list[bytes] = []
        async for places in self.places(index):
            listed += (index.rows + place for place in places)
            if len(listed) > _LISTED_PLACES:
                return None
        return sorted(listed)

    async def _current(self, index: IndexKeys, ids: list[str]) -> list[str]:
        """An index that is behind may hold a revision from before the document was shared."""
        packed = await self._reader.get(index.state)
        seq = layout.unpack_index_state(packed).seq if packed else 0

        def may_read(doc_id: str, top: Top) -> bool:
            audience = top.audience
            return bool(
                audience and audience.since <= seq and audience.rights.lets_read(self._names)
            )

        return await self.chosen(ids, may_read)

    async def chosen(self, ids: list[str], test: Callable[[str, Top], bool]) -> list[str]:
        asked, chosen = iter(ids), []
        async for values in value_pages(self._reader, list(map(self._keys.top, ids))):
            for packed, doc_id in zip(values, asked, strict=False):
                if packed and test(doc_id, layout.unpack_top(packed)):
                    chosen.append(doc_id)
        return chosen


async def _union(
    reader: Reader, ranges: Iterable[_Range], reverse: bool, size: int
) -> AsyncIterator[list[tuple[bytes, list[bytes]]]]:
    """Each key without its prefix, once and in order, with its values from all the ranges."""
    sources = {
        prefix: pages(reader, prefix + start, prefix + stop, reverse, size)
        for prefix, start, stop in ranges
    }
    waiting: dict[bytes, list[Row]] = {}
    while True:
        for prefix, source in list(sources.items()):
            if waiting.get(prefix):
                continue
            if rows := await anext(source, None):
                waiting[prefix] = sorted((key[len(prefix) :], value) for key, value in rows)
            else:
                del sources[prefix]
        if not sources:
            return
        # Past the end of any one page, that range may still have keys to come.
        edges = [waiting[prefix][0 if reverse else -1][0] for prefix in sources]
        edge, found = max(edges) if reverse else min(edges), dict[bytes, list[bytes]]()
        for prefix in sources:
            rows = waiting[prefix]
            ready = [row for row in rows if (row[0] >= edge if reverse else row[0] <= edge)]
            waiting[prefix] = rows[: len(rows) - len(ready)] if reverse else rows[len(ready) :]
            for key, value in ready:
                found.setdefault(key, []).append(value)
        yield sorted(found.items(), reverse=reverse)
