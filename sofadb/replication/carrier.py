"""What the Replicator needs of a courier. There is one for our protocol, and one for CouchDB's."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Protocol, TypeVar

from sofadb.database.exchange import Result
from sofadb.errors import BadRequest, SofaError, TooLarge
from sofadb.replication.peer import Changed

T = TypeVar("T")
R = TypeVar("R")

Remember = Callable[[list[str]], Awaitable[None]]
"""Has the next session send these documents again, should this one break off."""


class Load(Protocol):
    """What is carried of one document."""

    @property
    def id(self) -> str: ...

    def was_news(self, result: Result) -> bool: ...


L = TypeVar("L", bound=Load)


class Carrier(Protocol[L]):
    def collect(self, changes: Sequence[Changed], thorough: bool, /) -> AsyncIterator[list[L]]:
        """What the target lacks, in batches of bounded size."""

    async def deliver(self, loads: list[L], remember: Remember, /) -> list[Result]:
        """A result for each load."""


async def halving(
    items: list[T],
    send: Callable[[list[T]], Awaitable[list[R]]],
    refused: Callable[[T, SofaError], R],
) -> list[R]:
    """When a whole request is refused, halve it until the cause stands alone."""
    try:
        return await send(items) if items else []
    except (TooLarge, BadRequest) as error:
        if len(items) == 1:
            return [refused(items[0], error)]
    half = len(items) // 2
    return await halving(items[:half], send, refused) + await halving(items[half:], send, refused)
