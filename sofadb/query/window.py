"""`skip`, `limit` and `offset`, for rows that come in pages."""

from collections.abc import AsyncGenerator, AsyncIterator, Callable
from typing import TypeVar

import msgspec

from sofadb.storage.contract import PAGE_BYTES, Reader, pages

T = TypeVar("T")

_SMALLEST_PAGE = 16
COUNTED_ROWS = 1000
"""The store keeps no ranks, so an offset is found by counting, and only among this many rows."""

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


async def count(
    reader: Reader, start: bytes, stop: bytes, among: int, counts: Callable[[bytes], bool] = bool
) -> int | None:
    """The rows of this range whose value `counts`, or None if finding out could take long."""
    if start >= stop:
        return 0
    if among > COUNTED_ROWS:
        return None
    found = size = 0
    async for rows in pages(reader, start, stop):
        found += sum(counts(value) for _, value in rows)
        if (size := size + sum(len(value) for _, value in rows)) > PAGE_BYTES:
            return None
    return found
