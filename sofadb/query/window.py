"""`skip`, `limit` and `offset`, for rows that come in pages."""

import weakref
from bisect import bisect_left
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Hashable
from typing import NamedTuple, TypeVar

import msgspec

from sofadb.database.database import Database
from sofadb.storage.contract import PAGE_BYTES, Reader, pages, prefix_range

T = TypeVar("T")

_SMALLEST_PAGE = 16
COUNTED_ROWS = 1000
_COUNTED_BYTES = 2 * PAGE_BYTES
_REMEMBERED = 16
_known: dict[Hashable, tuple[Hashable, list[bytes] | None]] = {}

BACKWARDS = "no row can match: swap startkey and endkey, or change descending"


class Window(msgspec.Struct, frozen=True):
    skip: int
    limit: int

    @property
    def page_size(self) -> int:
        return max(self.skip + self.limit, _SMALLEST_PAGE)

    async def over(self, pages: AsyncIterator[list[T]]) -> AsyncGenerator[list[T], None]:
        """Asks for no page beyond the limit."""
        skip, left = self.skip, self.limit
        while left and (page := await anext(pages, None)) is not None:
            rows = page[skip : skip + left]
            skip, left = max(0, skip - len(page)), left - len(rows)
            yield rows

    async def begin(self, pages: AsyncIterator[list[T]]) -> tuple[int, AsyncIterator[list[T]]]:
        """Read as far as the first row. Returns how many there were to skip, and the rest."""
        skipped = 0
        while (page := await anext(pages, None)) is not None and skipped + len(page) <= self.skip:
            skipped += len(page)
        if page is None:
            return skipped, pages
        return self.skip, Window(self.skip - skipped, self.limit).over(_resumed([page], pages))


async def _resumed(held: list[list[T]], rest: AsyncIterator[list[T]]) -> AsyncIterator[list[T]]:
    yield held.pop()
    async for page in rest:
        yield page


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
        name = weakref.ref(self.database), self.prefix
        version, keys = _known.pop(name, (None, None))
        if version != self.version:
            keys = await self._keys()
        _known[name] = self.version, keys
        if len(_known) > _REMEMBERED:
            del _known[next(iter(_known))]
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
