"""What the Replicator needs of a courier. There is one for our protocol, and one for CouchDB's."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Protocol, TypeVar

from sofadb.database.exchange import Result
from sofadb.replication.peer import Changed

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
