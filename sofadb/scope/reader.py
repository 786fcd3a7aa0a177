"""The store as a member sees it. A family of keys that is not named here is empty."""

from bisect import bisect_left
from collections.abc import AsyncIterator, Callable, Mapping, Sequence

from msgspec.structs import replace

from sofadb.couch.ids import marker_for
from sofadb.database import layout
from sofadb.database.caller import Caller
from sofadb.database.layout import (
    END,
    IndexKeys,
    Kept,
    Keys,
    NameKeys,
    Share,
    State,
    Top,
)
from sofadb.database.sharing.guard import knows_blob
from sofadb.history.conflicts import NO_CONFLICTS
from sofadb.history.revision import Revision
from sofadb.pacing import breathe
from sofadb.scope.union import union
from sofadb.storage.contract import PAGE_BYTES, PAGE_ROWS, Reader, Row, get_all, pages, value_pages
from sofadb.wire.document import DESIGN

_LISTED_PLACES = 20_000
"""Up to this many, a member's rows of an index are listed and sorted rather than searched for."""


class MemberReader:
    def __init__(self, reader: Reader, keys: Keys, caller: Caller, markers: bool) -> None:
        """With `markers`, a document that was unshared is there, as the marker that says so."""
        self._reader, self._keys, self._caller, self._markers = reader, keys, caller, markers
        self._names = caller.names
        self._locals = keys.own_locals(caller.name)
        self._last: tuple[str, Top | None] = "", None
        self._places: dict[bytes, list[bytes] | None] = {}

    async def get(self, key: bytes) -> bytes | None:
        keys, reader = self._keys, self._reader
        family, rest = keys.split(key)
        if family == keys.tops:
            return self._shown(rest.decode(), await reader.get(key))
        if family == keys.histories:
            return await self._history_row(key, rest)
        if family == keys.locals:
            return await reader.get(self._locals + rest)
        if family == keys.blobs and await knows_blob(reader, keys, self._caller, rest.decode()):
            return await reader.get(key)
        if family == keys.state and (packed := await reader.get(key)):
            state = layout.unpack_state(packed)
            return layout.pack(State(state.seq, purges=state.purges))
        if family == keys.indexes and (packed := await reader.get(key)):
            return layout.pack(replace(layout.unpack_index_state(packed), rows=0))
        return None

    async def get_many(self, keys: Sequence[bytes]) -> list[bytes | None]:
        """Where a page ends must not depend on the size of what is hidden."""
        found: list[bytes | None] = []
        size, tops = 0, self._keys.tops
        async for key, value in self._values(keys):
            is_top = key.startswith(tops)
            found.append(self._shown(key[len(tops) :].decode(), value) if is_top else value)
            if (size := size + len(found[-1] or b"")) > PAGE_BYTES:
                break
        return found

    async def _values(self, keys: Sequence[bytes]) -> AsyncIterator[tuple[bytes, bytes | None]]:
        """Tops as they are stored, and anything else as it is shown."""
        if all(key.startswith(self._keys.tops) for key in keys):
            asked = iter(keys)
            async for values in value_pages(self._reader, keys):
                for value in values:
                    yield next(asked), value
        else:
            for key in keys:
                yield (
                    key,
                    await (self._reader if key.startswith(self._keys.tops) else self).get(key),
                )

    async def scan(self, start: bytes, stop: bytes, limit: int, reverse: bool = False) -> list[Row]:
        rows: list[Row] = []
        size = 0
        async for row in self._rows(start, stop, limit, reverse):
            rows.append(row)
            if len(rows) == limit or (size := size + len(row[1])) > PAGE_BYTES:
                break
        return rows

    def read_file(self, name: str, start: int, stop: int) -> AsyncIterator[bytes]:
        """Only a blob tells its name."""
        return self._reader.read_file(name, start, stop)

    async def ids(
        self, start: bytes, stop: bytes, size: int, reverse: bool
    ) -> AsyncIterator[list[bytes]]:
        """Of the member's live documents."""
        ranges = [(self._keys.name(name).documents, start, stop) for name in self._names]
        async for page in union(self._reader, ranges, reverse, size):
            yield [doc_id for doc_id, _ in page]

    async def shares(
        self, since: Mapping[NameKeys, int], reverse: bool = False, size: int = PAGE_ROWS
    ) -> AsyncIterator[list[tuple[int, list[Share]]]]:
        """The feeds of the member's names, each after a number of its own, as one."""
        ranges = [(name.changes, (seq + 1).to_bytes(8), END) for name, seq in since.items()]
        async for page in union(self._reader, ranges, reverse, size):
            yield [
                (int.from_bytes(seq), list(map(layout.unpack_share, rows))) for seq, rows in page
            ]

    async def places(self, index: IndexKeys) -> AsyncIterator[list[bytes]]:
        """Of the member's rows in an index, in no order."""
        async for ids in self.ids(b"", END, PAGE_ROWS, False):
            current = await self._current(index, [each.decode() for each in ids])
            backs = await get_all(self._reader, list(map(index.back, current)))
            yield [place for back in backs if back for place in layout.unpack_places(back)]

    def _shown(self, doc_id: str, packed: bytes | None) -> bytes | None:
        top = layout.unpack_top(packed) if packed else None
        self._last = doc_id, top
        if top is None or top.audience is None:
            return None
        if self._has_all(doc_id, top):
            return packed
        if top.audience.rights.lets_read(self._names):
            # Its heads do not come with it, so to a replica it is no join.
            revision = replace(_stripped(top.kept.revision), body=top.kept.revision.body)
            return layout.pack(Top(Kept(revision, 1, 0), top.seq, 1, 0, finished=top.finished))
        if lost := self._unshared(top):
            marker = Revision(marker_for(lost.rev), (lost.rev,), b"{}", deleted=True)
            return layout.pack(Top(Kept(marker, 1, 0), lost.seq, 1, 0, finished=lost.finished))
        return None

    def _has_all(self, doc_id: str, top: Top) -> bool:
        writes = top.audience is not None and top.audience.rights.lets_write(self._names)
        return writes or doc_id.startswith(DESIGN)

    def _unshared(self, top: Top) -> layout.Unshared | None:
        latest = reversed(top.audience.unshared) if top.audience and self._markers else ()
        return next((each for each in latest if not self._names.isdisjoint(each.names)), None)

    async def _stored(self, doc_id: str) -> Top | None:
        if self._last[0] != doc_id:
            await self.get(self._keys.top(doc_id))
        return self._last[1]

    async def _history_row(self, key: bytes, rest: bytes) -> bytes | None:
        """Without the write right, only the ids that a line of ancestors is made from."""
        doc_id, part, name = layout.split_history(rest)
        if (top := await self._stored(doc_id)) is None or top.audience is None:
            return None
        if self._has_all(doc_id, top):
            return await self._reader.get(key)
        reads, lost = top.audience.rights.lets_read(self._names), self._unshared(top)
        if part != "revision" or not (reads or lost):
            return None
        packed = await self._reader.get(key)
        is_top = top.kept.revision.id.encode() == name
        if (kept := top.kept if is_top else layout.unpack_kept(packed) if packed else None) is None:
            return None
        if not reads and lost and kept.arrival > lost.arrivals and kept.revision.id != lost.rev:
            return None
        return layout.pack(Kept(_stripped(kept.revision), 0, 0))

    async def _rows(
        self, start: bytes, stop: bytes, size: int, reverse: bool
    ) -> AsyncIterator[Row]:
        keys, reader = self._keys, self._reader
        family, first = keys.split(start)
        last = stop[len(family) :] if stop.startswith(family) else END
        if family == keys.tops:
            async for ids in self.ids(first, last, size, reverse):
                async for key, stored in self._values([family + each for each in ids]):
                    if shown := self._shown(key[len(family) :].decode(), stored):
                        yield key, shown
        elif family == keys.conflicts:
            async for rows in pages(reader, start, stop, reverse):
                ids = [key[len(family) :] for key, _ in rows]
                for doc_id in await self._chosen([each.decode() for each in ids], self._has_all):
                    yield keys.conflict(doc_id), b""
        elif family == keys.locals:
            own = self._locals
            async for rows in pages(reader, own + first, own + last, reverse, size):
                for key, value in rows:
                    yield family + key[len(own) :], value
        elif family == keys.histories:
            doc_id = layout.split_history(first)[0]
            if (top := await self._stored(doc_id)) and self._has_all(doc_id, top):
                for row in await reader.scan(start, stop, size, reverse):
                    yield row
        elif family == keys.index_parts and layout.split_index(first)[1] == "row":
            index = keys.index(layout.split_index(first)[0])
            async for row in self._index_rows(index, start, stop, size, reverse):
                yield row

    async def _index_rows(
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

        return await self._chosen(ids, may_read)

    async def _chosen(self, ids: list[str], test: Callable[[str, Top], bool]) -> list[str]:
        asked, chosen = iter(ids), []
        async for values in value_pages(self._reader, list(map(self._keys.top, ids))):
            for packed, doc_id in zip(values, asked, strict=False):
                if packed and test(doc_id, layout.unpack_top(packed)):
                    chosen.append(doc_id)
        return chosen


def is_top_alone(top: Top) -> bool:
    """Whether it is all that a member gets of its document. A stored one has been committed."""
    return top.commits == 0


def _stripped(revision: Revision) -> Revision:
    """Its place in the graph, and no more."""
    partial = revision.partial or revision.join
    return replace(revision, body=None, conflicts=NO_CONFLICTS, join=False, key="", partial=partial)
