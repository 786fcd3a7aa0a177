"""A Scope: a database to read from, as far as the caller may."""

import time
from collections.abc import AsyncIterator, Hashable
from contextlib import asynccontextmanager

from sofadb.database.caller import OWNER, Caller
from sofadb.database.contents import Contents
from sofadb.database.database import Database
from sofadb.database.layout import Change, IndexKeys, IndexState, State
from sofadb.database.sharing.guard import not_ready
from sofadb.scope import position
from sofadb.scope.part import Part
from sofadb.scope.position import Position
from sofadb.scope.reader import MemberReader
from sofadb.storage.contract import Values, get_all

_TRUSTED_SECONDS = 1.0
"""For so long, a request goes by the sharing that it found on a store that others write too."""


class Scope:
    """The whole database."""

    __slots__ = ("_admitted", "_caller", "contents", "database")

    def __init__(self, database: Database, caller: Caller = OWNER, admitted: float = 0) -> None:
        """`admitted` is the monotonic time at which the database's metadata was read."""
        self.database, self.contents = database, database.contents
        self._caller, self._admitted = caller, admitted

    async def confirm(self) -> None:
        """Raises if sharing has begun while the request waited, as its sender can make it do."""
        if self._caller.manages:
            return
        if self.database.store.shared and time.monotonic() - self._admitted > _TRUSTED_SECONDS:
            await self.database.refresh()
        if self.database.narrows(self._caller):
            raise not_ready()

    async def part_of(self, snapshot: Contents) -> Contents:
        await self.confirm()
        return snapshot

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Contents]:
        async with self.database.snapshot() as contents:
            yield await self.part_of(contents)

    def seq(self, number: int) -> int | str:
        return self.database.seq(number)

    def local(self, doc_id: str) -> bytes:
        """The key to store it under."""
        return self.database.keys.local(doc_id)

    async def counts(self, contents: Contents) -> State:
        return await contents.state()

    async def rows_in(self, contents: Contents, index: IndexKeys, state: IndexState) -> int:
        return state.rows

    def version(self, version: Hashable) -> Hashable:
        """What rows may be `Remembered` by."""
        return version


class MemberScope(Scope):
    """What is shared with one member. Its cost grows with that, and not with the database."""

    __slots__ = ("_markers", "edition", "names")

    def __init__(self, database: Database, caller: Caller, markers: bool) -> None:
        self.database, self._caller, self._markers = database, caller, markers
        self.edition, self.contents = database.metadata.edition, self._narrowed(database.contents)
        self.names = {position.tag(k.digest): k for k in map(database.keys.name, caller.names)}

    def _narrowed(self, contents: Contents) -> Contents:
        reader = MemberReader(contents.reader, contents.keys, self._caller, self._markers)
        return Contents(reader, contents.keys, field=contents.field)

    async def confirm(self) -> None:
        """Each top that is read brings its own audience."""

    async def part_of(self, snapshot: Contents) -> Contents:
        return self._narrowed(snapshot)

    def seq(self, number: int) -> str:
        return position.spell(dict.fromkeys(self.names, number), self.edition)

    def local(self, doc_id: str) -> bytes:
        return self.database.keys.own_locals(self._caller.name) + doc_id.encode()

    async def counts(self, contents: Contents) -> State:
        state = await contents.state()
        async for page in _part(contents).shares(dict.fromkeys(self.names.values(), 0)):
            for _, shares in page:
                kept = [share for share in shares if not share.lost]
                if kept and kept[0].deleted:
                    state.deleted += 1
                elif kept:
                    state.live += 1
                    state.live_bytes += max(share.size for share in kept)
                    state.conflicted += any(share.conflicted for share in kept)
        return state

    async def rows_in(self, contents: Contents, index: IndexKeys, state: IndexState) -> int:
        return sum([len(places) async for places in _part(contents).places(index)])

    def version(self, version: Hashable) -> Hashable:
        """Nothing: rights change while an index stands still."""
        return object()

    async def changes(
        self, contents: Contents, since: Position, descending: bool, size: int
    ) -> AsyncIterator[list[Change]]:
        starts = {self.names[tag]: seq for tag, seq in since.items()}
        async for page in _part(contents).shares(starts, descending, size):
            seqs = iter([seq for seq, _ in page])
            async for tops in contents.tops([shares[0].id for _, shares in page]):
                # A row for one name's loss is no news while another name still has the document.
                yield [
                    Change(
                        seq, doc_id, top.kept.revision.id, top.kept.revision.deleted, top.finished
                    )
                    for (doc_id, top), seq in zip(tops, seqs, strict=False)
                    if top and top.seq == seq
                ]

    async def wait(self, since: Position, also: Values) -> None:
        """Return once there may be a change for the member, or `also` changes."""
        store, keys = self.database.store, [self.names[tag].latest for tag in since]
        latest = await get_all(store, keys)
        pairs = zip(latest, since.values(), strict=True)
        if all(int.from_bytes(value or b"") <= seq for value, seq in pairs):
            await store.changed({**dict(zip(keys, latest, strict=True)), **also})


def _part(contents: Contents) -> Part:
    assert isinstance(contents.reader, MemberReader)
    return contents.reader.part
