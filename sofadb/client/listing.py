"""A Listing: results that are fetched a page at a time, as they are needed."""

from collections import deque
from collections.abc import AsyncGenerator, Generator
from typing import Any, Generic, Self, TypeVar

T = TypeVar("T")


class Listing(Generic[T]):
    """Results in order. Go through them with `async for`, or `await` them all as a list.

    Nothing is read until then. Each page is of its own moment, so you may write meanwhile.
    """

    def __init__(self, what: str, pages: AsyncGenerator[list[T], None]) -> None:
        self._what, self._pages, self._page = what, pages, deque[T]()

    def __repr__(self) -> str:
        return f"<{self._what}: use `async for`, or `await` for a list>"

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        while not self._page:
            self._page.extend(await anext(self._pages))
        return self._page.popleft()

    def __await__(self) -> Generator[Any, None, list[T]]:
        async def whole() -> list[T]:
            return [each async for each in self]

        return whole().__await__()

    async def aclose(self) -> None:
        """Stop early. Only an attachment's chunks hold anything open."""
        self._page.clear()
        await self._pages.aclose()
