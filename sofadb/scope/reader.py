"""The store as a member sees it. A family of keys that is not named here is empty."""

from collections.abc import AsyncIterator, Sequence

from msgspec.structs import replace

from sofadb.couch.ids import marker_for
from sofadb.database import layout
from sofadb.database.caller import Caller
from sofadb.database.layout import (
    END,
    Kept,
    Keys,
    State,
    Top,
)
from sofadb.database.sharing.guard import knows_blob
from sofadb.history.conflicts import NO_CONFLICTS
from sofadb.history.revision import Revision
from sofadb.scope.part import Part
from sofadb.storage.contract import PAGE_BYTES, Reader, Row, pages, value_pages
from sofadb.wire.document import DESIGN


class MemberReader:
    def __init__(self, reader: Reader, keys: Keys, caller: Caller, markers: bool) -> None:
        """With `markers`, a document that was unshared is there, as the marker that says so."""
        self._reader, self._keys, self._caller, self._markers = reader, keys, caller, markers
        self._names = caller.names
        self._locals = keys.own_locals(caller.name)
        self._last: tuple[str, Top | None] = "", None
        self.part = Part(reader, keys, self._names)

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
            async for ids in self.part.ids(first, last, size, reverse):
                async for key, stored in self._values([family + each for each in ids]):
                    if shown := self._shown(key[len(family) :].decode(), stored):
                        yield key, shown
        elif family == keys.conflicts:
            async for rows in pages(reader, start, stop, reverse):
                listed = [key[len(family) :].decode() for key, _ in rows]
                for doc_id in await self.part.chosen(listed, self._has_all):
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
            async for row in self.part.index_rows(index, start, stop, size, reverse):
                yield row


def is_top_alone(top: Top) -> bool:
    """Whether it is all that a member gets of its document. A stored one has been committed."""
    return top.commits == 0


def _stripped(revision: Revision) -> Revision:
    """Its place in the graph, and no more."""
    partial = revision.partial or revision.join
    return replace(
        revision, body=None, conflicts=NO_CONFLICTS, join=False, key="", user="", partial=partial
    )
