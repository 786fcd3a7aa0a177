"""`skip`, `limit` and `offset`, for rows that come in pages."""

import weakref
from bisect import bisect_left
from collections import deque
from collections.abc import AsyncIterator, Callable, Hashable
from typing import Generic, NamedTuple, Self, TypeVar

import msgspec
from msgspec.structs import replace

from sofadb.database.contents import Span
from sofadb.database.database import Database
from sofadb.query.remembered import Remembered
from sofadb.storage.contract import PAGE_BYTES, PAGE_ROWS, Reader, pages, prefix_range

T = TypeVar("T")

COUNTED_ROWS = 1000
_COUNTED_BYTES = 2 * PAGE_BYTES
_REMEMBERED = 16
_counted = Remembered[list[bytes] | None](_REMEMBERED)
_skips: weakref.WeakKeyDictionary[Database, deque[tuple[Hashable, tuple[int, str]]]]
_skips = weakref.WeakKeyDictionary()

BACKWARDS = "no row can match: swap startkey and endkey, or change descending"


class Window(msgspec.Struct, frozen=True):
    skip: int
    limit: int

    @property
    def page_size(self) -> int:
        return max(self.skip + self.limit, 1)

    def over(self, pages: AsyncIterator[list[T]]) -> "Windowed[T]":
        return Windowed(pages, self.skip, self.limit)


class Windowed(Generic[T]):
    """The pages of a window. It asks for none beyond the limit."""

    __slots__ = ("_held", "_left", "_pages", "_skip")

    def __init__(self, pages: AsyncIterator[list[T]], skip: int, limit: int) -> None:
        self._pages, self._skip, self._left = pages, skip, limit
        self._held: list[T] = []

    async def begin(self) -> int:
        """Read as far as the first row. Returns how many there were to skip."""
        skip = self._skip
        while not self._held and (page := await anext(self._pages, None)) is not None:
            self._held, self._skip = page[self._skip :], max(0, self._skip - len(page))
        return skip - self._skip

    @property
    def first(self) -> T | None:
        """The row that `begin` has reached."""
        return self._held[0] if self._held else None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> list[T]:
        if self._left and not self._held:
            await self.begin()
        rows, self._held = self._held[: self._left], []
        if not rows:
            raise StopAsyncIteration
        self._left -= len(rows)
        return rows


class Skips:
    """Where the latest long skips in a database ended. To pass a top costs as much as to read it.

    So a client that pages by `skip` goes on from its last page, while nothing is written.
    """

    def __init__(self, database: Database, version: Hashable, span: Span) -> None:
        self._ends = _skips.setdefault(database, deque(maxlen=_REMEMBERED))
        self._listing, self._span = (version, span), span

    def nearest(self, skip: int) -> tuple[int, Span]:
        """How many rows need not be passed again, and the span without them."""
        ends = [end for listing, end in self._ends if listing == self._listing and end[0] <= skip]
        rank, first = max(ends, default=(0, ""))
        return rank, replace(self._span, first=first, include_first=True) if rank else self._span

    def note(self, rank: int, doc_id: str) -> None:
        if rank >= PAGE_ROWS:
            self._ends.append((self._listing, (rank, doc_id)))


class Counted(NamedTuple):
    """The rows under a prefix, in one snapshot. The store keeps no ranks, so they are counted.

    That is done only if they are few, and their keys are remembered until they change.
    """

    database: Database
    reader: Reader
    prefix: bytes
    rows: int
    version: Hashable
    """Changes whenever the rows do."""
    counts: Callable[[bytes], bool] = bool
    """Whether the row with this value is listed."""

    async def before(self, edge: bytes, descending: bool) -> int | None:
        """The rows below `edge`, or from it upwards. None if finding out could take long."""
        if self.rows > COUNTED_ROWS:
            return None
        keys = await _counted.get(self.database, self.prefix, self.version, self._keys)
        if keys is None:
            return None
        below = bisect_left(keys, self.prefix + edge)
        return len(keys) - below if descending else below

    async def _keys(self) -> list[bytes] | None:
        keys, size = [], 0
        async for rows in pages(self.reader, *prefix_range(self.prefix)):
            if (size := size + sum(len(key) + len(value) for key, value in rows)) > _COUNTED_BYTES:
                return None
            keys += [key for key, value in rows if self.counts(value)]
        return keys
