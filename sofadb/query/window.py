"""`skip` and `limit`, applied to rows that come in pages."""

from collections.abc import AsyncGenerator, AsyncIterator
from typing import TypeVar

import msgspec

T = TypeVar("T")

_SMALLEST_PAGE = 16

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
