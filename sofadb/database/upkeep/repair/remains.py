"""What the parts of a repair share: the old store, the new one, and how a loss is told."""

from collections.abc import AsyncIterator, Callable, Sequence
from typing import TypeVar

import msgspec

from sofadb.database.layout import Keys
from sofadb.database.upkeep.check.rules import UNREADABLE
from sofadb.database.writing.committer import Committer, Move, Update
from sofadb.errors import Damaged
from sofadb.storage.contract import (
    PAGE_BYTES,
    PAGE_ROWS,
    DamagedPage,
    Row,
    Store,
    Values,
    pages,
    prefix_range,
)
from sofadb.storage.leveldb.salvage import Salvage

T = TypeVar("T")


class Loss(msgspec.Struct, frozen=True):
    what: str
    database: str = ""
    doc_id: str = ""
    revision: bytes = b""
    """The flat form of a revision that can be read, but that the new replica cannot hold."""


class Remains:
    """A `Reader` that steps over damage. In its place there may be an older value, or none."""

    def __init__(self, salvage: Salvage) -> None:
        self.salvage = salvage
        self.read_file = salvage.read_file
        self.flaws = 0
        """How many reads have met damage."""

    async def get(self, key: bytes) -> bytes | None:
        try:
            return await self.salvage.get(key)
        except Damaged:
            rows = await self.scan(key, key + b"\0", 1)
            return rows[0][1] if rows else None

    async def get_many(self, keys: Sequence[bytes]) -> list[bytes | None]:
        return [await self.get(keys[0])]

    async def scan(self, start: bytes, stop: bytes, limit: int, reverse: bool = False) -> list[Row]:
        try:
            return await self.salvage.scan(start, stop, limit, reverse)
        except DamagedPage as page:
            self.flaws += 1
            return list(page.rows)

    async def rows(self, prefix: bytes) -> AsyncIterator[Row]:
        """With the prefix taken off their keys."""
        async for rows in pages(self, *prefix_range(prefix)):
            for key, value in rows:
                yield key.removeprefix(prefix), value

    async def is_doubtful(self, key: bytes) -> bool:
        """Whether a later write to this key may be lost."""
        try:
            await self.salvage.get(key)
        except Damaged:
            return True
        return self.salvage.has_lost_write(key)


class Output:
    """One database of the new store. Writes gather, so that a page of them shares one sync."""

    def __init__(self, store: Store, keys: Keys) -> None:
        self.store = store
        self.keys = keys
        self.committer = Committer(store)
        self._updates: list[Update] = []
        self._size = 0

    async def add(self, writes: Values, move: Move | None = None) -> None:
        self._updates.append(Update(self.keys, writes, {}, move))
        self._size += sum(len(value or b"") for value in writes.values())
        self._size += move.top.size if move and move.top else 0
        if self._size > PAGE_BYTES or len(self._updates) >= PAGE_ROWS:
            await self.flush()

    async def flush(self) -> None:
        updates, self._updates, self._size = self._updates, [], 0
        if updates:
            await self.committer.commit(updates)


def decoded(unpack: Callable[[bytes], T], packed: bytes | None) -> T | None:
    """None if the value is absent or makes no sense."""
    try:
        return unpack(packed) if packed else None
    except UNREADABLE:
        return None
