"""What the Replicator needs of a sender. There is one for our protocol, and one for CouchDB's."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Protocol, TypeVar

from sofadb.errors import Damaged, SofaError
from sofadb.replication.peer import Changed
from sofadb.wire.exchange import Result, refusal

Remember = Callable[[list[str]], Awaitable[None]]
"""Has the next session send these documents again, should this one break off."""


class Outgoing(Protocol):
    """What is carried of one document."""

    @property
    def id(self) -> str: ...

    def was_news(self, result: Result) -> bool: ...


T = TypeVar("T", bound=Outgoing)


class Sender(Protocol[T]):
    def collect(self, changes: Sequence[Changed], thorough: bool, /) -> AsyncIterator[list[T]]:
        """What the target lacks, in batches of bounded size."""

    async def deliver(self, documents: list[T], remember: Remember, /) -> list[Result]:
        """A result for each document."""


def is_damage(error: SofaError) -> bool:
    """Another server's comes as `Unavailable`, with its code."""
    return error.error == Damaged.error


def undeliverable(doc_id: str, error: SofaError) -> Result:
    """Like `refusal`, but damage also fails only its document, which is then tried again."""
    if is_damage(error):
        return Result(doc_id, error.error, error=error.error, reason=error.reason)
    return refusal(doc_id, error)
